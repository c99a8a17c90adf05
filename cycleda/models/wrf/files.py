"""Reading and writing WRF's netCDF files. Arrays keep WRF's order, from the ground up, without the time axis."""

import shutil
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path

import netCDF4
import numpy as np
import xarray as xr

from cycleda.base.errors import InputError
from cycleda.gridded.netcdf_files import require_whole
from cycleda.grids.base import Floats

TIME_FORMAT = "%Y-%m-%d_%H:%M:%S"


@contextmanager
def open_file(path: Path) -> Iterator[netCDF4.Dataset]:
    """Open a WRF file for reading, without masking or scaling. Raise an InputError if it is unreadable or cut off."""
    try:
        require_whole(path)
        file = netCDF4.Dataset(path)
    except OSError as error:
        raise InputError(
            f"{path}: it cannot be read as netCDF ({error.strerror or error}). Give a whole file."
        ) from None
    with file:
        file.set_auto_maskandscale(False)
        yield file


def read_times(file: netCDF4.Dataset, name: str = "Times") -> list[datetime]:
    """Return the UTC times in a character variable, such as Times."""
    try:
        return [datetime.strptime(row.tobytes().decode(), TIME_FORMAT).replace(tzinfo=UTC) for row in file[name][:]]
    except (IndexError, ValueError):
        raise InputError(f"{file.filepath()}: it has no readable {name}. Give a file that real.exe wrote.") from None


def encode_time(time: datetime) -> np.ndarray:
    """Return a time as the characters of WRF's Times variable."""
    return np.frombuffer(time.strftime(TIME_FORMAT).encode(), "S1")


def read(file: netCDF4.Dataset, names: Iterable[str]) -> dict[str, xr.Variable]:
    """Read those of the named variables that the file has, at its first time."""
    found = {name: file[name] for name in names if name in file.variables}
    return {name: xr.Variable(one.dimensions[1:], np.asarray(one[0])) for name, one in found.items()}


def write_input(template: Path, target: Path, values: Mapping[str, xr.Variable], time: datetime) -> None:
    """Copy a wrfinput, with these values and this time.

    Its simulation starts at that time too, whatever real.exe said, or WRF would not initialize its physics as for a
    cold start. A variable that is new, as another microphysics may bring, is added.
    """
    shutil.copyfile(template, target)
    with netCDF4.Dataset(target, "r+") as file:
        file.set_auto_maskandscale(False)
        for name, variable in values.items():
            if name not in file.variables:
                if any(dim not in file.dimensions for dim in variable.dims):
                    continue
                added = file.createVariable(name, variable.dtype, ("Time", *map(str, variable.dims)))
                added.setncatts(_attributes(variable.values, variable.dims))
            file[name][0] = variable.values
        file["Times"][0], stamp = encode_time(time), time.strftime(TIME_FORMAT)
        day = {"JULYR": np.int32(time.year), "JULDAY": np.int32(time.timetuple().tm_yday)}
        hour = np.float32(time.hour + time.minute / 60)
        file.setncatts({"START_DATE": stamp, "SIMULATION_START_DATE": stamp, "GMT": hour} | day)


def _attributes(values: Floats, dims: tuple) -> dict[str, object]:
    """WRF refuses a variable without them."""
    order = "XYZ"[: len(dims)].ljust(3)
    stagger = next((axis for axis, dim in zip("XYZ", dims[::-1], strict=False) if dim.endswith("_stag")), "")
    kind = np.int32(104 if values.dtype.kind == "f" else 106)
    return {"FieldType": kind, "MemoryOrder": order, "description": "", "units": "", "stagger": stagger}
