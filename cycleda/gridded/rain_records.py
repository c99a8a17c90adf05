"""A file's precipitation as a long series in its own calendar, read many times at once.

`open_fields` keeps an object for each field and needs dates of the standard calendar, which does not suit an archive
of decades. This view of the same files has the same unpacking, positions, units and missing codes.
"""

from dataclasses import dataclass
from pathlib import Path

import cftime
import numpy as np
import xarray as xr

from cycleda.base.errors import InputError, did_you_mean
from cycleda.base.units import SECONDS, find_conversion, find_mm_factor
from cycleda.gridded.cf_axes import find_mesh
from cycleda.gridded.cf_times import find_bounds, find_stated_length, get_time_units, round_single_precision
from cycleda.gridded.missing_codes import mask_codes
from cycleda.gridded.netcdf_files import SIGNATURES, get_text, open_netcdf, read_values
from cycleda.gridded.opening import open_fields
from cycleda.gridded.pieces import Mesh
from cycleda.gridded.quantities import mask_rain_codes
from cycleda.gridded.wrf import is_wrf
from cycleda.grids.base import Floats

DAY = SECONDS["d"]

_RAIN_NAMES = ("pr", "tp", "precip", "prcp", "precipitation", "rr", "rain", "prate", "apcp", "mtpr", "avg_tprate")
_CALENDAR_ALIASES = {"gregorian": "standard", "proleptic_gregorian": "standard", "365_day": "noleap"}
_UNIX_EPOCH = 2_440_588 * DAY
_MAX_SECONDS = 1e12  # some 30,000 years


@dataclass(frozen=True)
class RainRecords:
    """One file's fields of precipitation.

    Times are seconds in the file's calendar, counted so that `time // DAY` is cftime's ordinal of the date.

    Attributes:
        times: [record].
        bounds: The start and end [record, 2] of each period, or NaN where the file does not state them.
        units: As the file or the caller spells them.
        is_rate: Whether the values are rates, which are read in mm a day.
        others: The names of the file's other fields.
        variable: The values, not yet read.
        dims: Its dimensions of time, rows and columns.
    """

    path: Path
    mesh: Mesh
    calendar: str
    times: Floats
    bounds: Floats
    units: str
    is_rate: bool
    others: list[str]
    variable: xr.Variable
    dims: tuple[str, ...]

    def preload(self) -> None:
        """Read all the values into memory, or raise InputError if the file is damaged."""
        self.variable.data = read_values(self.variable, self.path, np.float32)

    def read(self, first: int, last: int) -> Floats:
        """Read the records from `first` to `last` as float32 [record, cell], in mm or mm a day.

        A model's slightly negative rain is none, and a code such as -999 is NaN.
        """
        part = self.variable.isel({self.dims[0]: slice(first, last + 1)})
        order = [part.dims.index(dim) for dim in ("expver", *self.dims) if dim in part.dims]
        stored, to_mm = read_values(part, self.path, np.float32).transpose(order), find_mm_factor(self.units) or 1.0
        stored = mask_codes(stored, "precip", (to_mm, 0.0), f"{self.path}: its precipitation")
        with np.errstate(over="ignore"):
            values = np.multiply(np.fmax.reduce(stored) if stored.ndim > 3 else stored, to_mm, order="C")
        return np.maximum(mask_rain_codes(values, 1.0), 0, out=values).reshape(last + 1 - first, -1)


def open_rain_records(path: Path, variable: str | None, units: str | None, key: str) -> RainRecords:
    """Open the precipitation of a netCDF, GRIB or WRF file.

    Args:
        path: The file.
        variable: Its name in a netCDF file. By default, the one that is named like precipitation, or the only field.
        units: Those to take in place of the file's.
        key: The section of the settings that has `variable` and `units`, for messages.

    Raises:
        InputError: The file is unreadable, or its precipitation cannot be told or lacks times, positions or units.
    """
    if not is_netcdf(path) or is_wrf(file := open_netcdf(path)):
        return _view_fields(path, units)
    fields = find_gridded_variables(file, path)
    name = _choose_rain_variable(file, list(fields), variable, path, key)
    values, (mesh, horizontal) = file.variables[name], fields[name]
    clocks = {
        str(label): other
        for label, other in file.variables.items()
        if set(other.dims) <= set(values.dims) and " since " in get_text(other, "units").lower()
    }
    axes = [label for label, other in clocks.items() if other.ndim == 1] or list(clocks)
    if not axes or not (axis := clocks[clock := "valid_time" if "valid_time" in clocks else axes[0]]).size:
        raise InputError(f"{path}: '{name}' has no times with units such as 'days since 1950-01-01'. Add them.")
    if axis.ndim != 1:
        return _view_fields(path, units)
    dims = (str(axis.dims[0]), *horizontal)
    others = {str(dim): size for dim, size in values.sizes.items() if dim not in (*dims, "expver")}
    if extra := [dim for dim, size in others.items() if size > 1]:
        raise InputError(f"{path}: '{name}' has the further dimension '{extra[0]}'. Keep one entry of it.")
    if find_mm_factor(units := units or get_text(values, "units")) is None:
        problem = f"the units '{units}' of '{name}' are not those of rain" if units else f"'{name}' has no units"
        raise InputError(f"{path}: {problem}. Set {key}.units, such as to mm, m or kg m-2 s-1.")
    calendar, times = get_text(axis, "calendar").lower() or "standard", _decode_seconds(axis, path)
    bounds = times[:, None] + ([0, length] if (length := find_stated_length(axis)) else [np.nan, np.nan])
    if (stated := find_bounds(file, clock)) is not None:
        bounds = np.sort(_decode_seconds(stated, path), axis=1)
    is_rate, rest = find_conversion(units, "water depth") is None, [other for other in fields if other != name]
    values, calendar = values.isel(dict.fromkeys(others, 0)), _CALENDAR_ALIASES.get(calendar, calendar)
    return RainRecords(path, mesh, calendar, times, bounds, units, is_rate, rest, values, dims)


def is_netcdf(path: Path) -> bool:
    """Say whether a file begins as netCDF does. Raise InputError if it cannot be read."""
    try:
        with path.open("rb") as stream:
            return stream.read(8).startswith(SIGNATURES)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Name the files, with * if there are many.") from None


def find_gridded_variables(file: xr.Dataset, path: Path) -> dict[str, tuple[Mesh, tuple[str, str]]]:
    """Find the variables that lie on a horizontal grid, each with that grid and its two dimensions."""
    listed = {name for variable in file.variables.values() for name in get_text(variable, "coordinates").split()}
    candidates = {
        str(name): variable.variable
        for name, variable in file.data_vars.items()
        if variable.ndim >= 2 and name not in listed and not get_text(variable.variable, "units").startswith("degree")
    }
    return {name: found for name, variable in candidates.items() if (found := find_mesh(file, variable, path))}


def extract_mesh(fields: xr.Dataset) -> Mesh:
    """Return the horizontal grid of what `open_fields` returns."""
    return Mesh(np.asarray(fields["latitude"], float), np.asarray(fields["longitude"], float), "")


def to_seconds(times: np.ndarray) -> Floats:
    """Convert datetime64 values to the seconds of `RainRecords`, with NaN for NaT."""
    return (times.astype("datetime64[s]") - np.datetime64(0, "s")) / np.timedelta64(1, "s") + _UNIX_EPOCH


def _view_fields(path: Path, units: str | None) -> RainRecords:
    fields = open_fields(path)
    name = next((name for name in ("precip", "precip_rate") if name in fields and fields[name].ndim == 3), None)
    if name is None or fields["time"].isnull().any() or "time" in fields["latitude"].dims:
        raise InputError(f"{path}: it does not hold one field of precipitation for each time, on a fixed grid.")
    mesh, times, is_rate = extract_mesh(fields), to_seconds(fields["time"].values), name == "precip_rate"
    bounds = np.full((len(times), 2), np.nan)
    if not is_rate:
        bounds = np.stack([times - fields["precip_period"].values / np.timedelta64(1, "s"), times], axis=1)
    elif "cell_methods" in fields[name].attrs:
        bounds = np.stack([to_seconds(fields[side].values) for side in ("mean_start", "mean_end")], axis=1)
    units, others = units or fields[name].attrs["units"], [str(other) for other in fields.data_vars if other != name]
    values = fields.variables[name]
    return RainRecords(path, mesh, "standard", times, bounds, units, is_rate, others, values, ("time", *mesh.dims))


def _choose_rain_variable(file: xr.Dataset, names: list[str], wanted: str | None, path: Path, key: str) -> str:
    if not names:
        raise InputError(f"{path}: no variable in it has a latitude and longitude. Add them, or a CF grid_mapping.")
    if wanted is not None:
        if wanted not in names:
            raise InputError(f"{path}: it has no field '{wanted}' for {key}.variable. {did_you_mean(wanted, names)}")
        return wanted
    likely = [name for name in names if name.lower() in _RAIN_NAMES] or [
        name for name in names if "precipitation" in get_text(file.variables[name], "standard_name")
    ]
    if len(likely or names) > 1:
        raise InputError(f"{path}: it holds {', '.join(names[:20])}. Name the precipitation as {key}.variable.")
    return (likely or names)[0]


def _decode_seconds(numbers: xr.Variable, path: Path) -> Floats:
    """It makes no date object for each time, which would be slow for decades of hours."""
    calendar = get_text(numbers, "calendar").lower() or "standard"
    problem = f"{path}: its times ('{get_text(numbers, 'units')}', calendar {calendar}) are not dates"
    try:
        origin, following = cftime.num2date([0, 1], *get_time_units(numbers))
    except (ValueError, OverflowError, AttributeError, TypeError) as error:
        raise InputError(f"{problem}: {error}.") from None
    start = origin.toordinal() * DAY + 3600 * origin.hour + 60 * origin.minute + origin.second
    unit = (following - origin).total_seconds()
    if numbers.dtype.kind not in "iuf" or not (np.abs(numbers.values.astype(float)) < _MAX_SECONDS / unit).all():
        raise InputError(f"{problem}: some are missing or out of range. Mend them.")
    return round_single_precision(start + np.round(unit * numbers.values.astype(float)), numbers, unit)
