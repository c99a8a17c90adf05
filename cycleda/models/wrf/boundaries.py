"""Lateral boundaries: each record holds strips of mass-weighted values at its start, and their tendencies."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import lru_cache
from pathlib import Path

import netCDF4
import numpy as np

from cycleda.base.errors import InputError
from cycleda.base.files import file_stamp
from cycleda.grids.base import Floats
from cycleda.models.wrf import files
from cycleda.models.wrf.domain import Domain, Native

Strips = dict[str, Floats]
"""By the names of the start values, such as U_BXS."""

_THIS, _NEXT = (f"md___{which}bdytimee_x_t_d_o_m_a_i_n_m_e_t_a_data_" for which in ("this", "next"))
_VARIABLES = ("U", "V", "T", "PH", "MU", "QVAPOR")
_SIDES = ("XS", "XE", "YS", "YE")
_ROUNDING = 1e-6  # of a side's largest value


@dataclass(frozen=True)
class Interval:
    """The period that one record of a wrfbdy file covers."""

    path: Path
    record: int
    start: datetime
    end: datetime


def read_intervals(path: Path, domain: Domain) -> list[Interval]:
    """List the records of a wrfbdy. Raise an InputError if it is incomplete or of another domain."""
    return _intervals(path, domain, *file_stamp(path))


@lru_cache(maxsize=16)
def _intervals(path: Path, domain: Domain, *stamp: int) -> list[Interval]:
    with files.open_file(path) as file:
        names = [f"{name}_B{kind}{side}" for name in _VARIABLES for kind in ("", "T") for side in _SIDES]
        if absent := [name for name in (_THIS, _NEXT, *names) if name not in file.variables]:
            raise InputError(f"{path}: it lacks {absent[0]}. Give a whole wrfbdy, as real.exe writes it.")
        theirs = {name: len(file.dimensions[name]) for name in ("west_east", "south_north", "bottom_top")}
        keys = ("DX", "CEN_LAT", "CEN_LON", "STAND_LON", "USE_THETA_M", "HYBRID_OPT")
        theirs |= {name: file.getncattr(name) for name in keys if name in file.ncattrs()}
        for name, value in theirs.items():
            if not np.isclose(value, ours := (domain.sizes | domain.attributes).get(name, value)):
                raise InputError(
                    f"{path}: its {name} is {value:g}, but {ours:g} in {domain.path}. Give the files of one domain."
                )
        spans = zip(files.read_times(file, _THIS), files.read_times(file, _NEXT), strict=True)
        return [Interval(path, record, *span) for record, span in enumerate(spans)]


def read_width(path: Path) -> int:
    """Return the number of rows in a wrfbdy's boundary zone."""
    with files.open_file(path) as file:
        return len(file.dimensions["bdy_width"])


def strips(domain: Domain, native: Native, width: int) -> Strips:
    """Compute a state's mass-coupled boundary values [width, level, along the side], from the outermost row in."""
    mass = native["MU"] + domain["MUB"]
    wide, tall = np.pad(mass, ((0, 0), (1, 1)), "edge"), np.pad(mass, ((1, 1), (0, 0)), "edge")

    def weight(mu: Floats, where: str = "H") -> Floats:
        return domain[f"C1{where}"] * mu + domain[f"C2{where}"]

    coupled = {
        "U": native["U"] * weight((wide[:, 1:] + wide[:, :-1]) / 2) / domain["MAPFAC_UY"],
        "V": native["V"] * weight((tall[1:] + tall[:-1]) / 2) / domain["MAPFAC_VX"],
        "T": native[domain.theta] * weight(mass),
        "QVAPOR": native["QVAPOR"] * weight(mass),
        "PH": native["PH"] * weight(mass, "F"),
        "MU": native["MU"].astype(float),
    }
    return {
        f"{name}_B{side}": np.moveaxis(values, -1 if side[0] == "X" else -2, 0)[:: 1 if side[1] == "S" else -1][:width]
        for name, values in coupled.items()
        for side in _SIDES
    }


def write_boundaries(
    target: Path, intervals: Sequence[Interval], start: datetime, first: Strips, offset: Callable[[datetime], Strips]
) -> None:
    """Write the intervals as one wrfbdy that joins a forecast's starting state without a jump.

    Args:
        target: The file to write.
        intervals: Successive records, of which the first contains `start`.
        start: The time at which the file begins.
        first: The boundary values at that time.
        offset: Gives what to add to the boundary values at the end of an interval.
    """
    with files.open_file(intervals[0].path) as source:
        file = _copy_structure(source, target)
    with file:
        shifts: Strips = {}
        for record, interval in enumerate(intervals):
            with files.open_file(interval.path) as source:
                values = {name: source[name][interval.record] for name in file.variables}
            begin = max(start, interval.start)
            values["Times"] = values[_THIS] = files.encode_time(begin)
            seconds, late = (interval.end - begin).total_seconds(), (begin - interval.start).total_seconds()
            at_end = offset(interval.end)
            for name in [name for name in values if name[-4:] in (f"_B{side}" for side in _SIDES)]:
                tendency = f"{name[:-2]}T{name[-2:]}"
                given = values[name] + late * values[tendency].astype(float)
                shift = _beyond_rounding(first[name], given) if not record and name in first else shifts.get(name, 0)
                values[name] = given + shift
                values[tendency] = values[tendency] + (at_end.get(name, 0) - shift) / seconds
            for name, one in values.items():
                file[name][record] = one
            shifts = at_end
        file.START_DATE = start.strftime(files.TIME_FORMAT)


def _beyond_rounding(wanted: Floats, given: Floats) -> Floats:
    return np.where(np.abs(wanted - given) > _ROUNDING * np.abs(given).max(), wanted - given, 0)


def _copy_structure(source: netCDF4.Dataset, target: Path) -> netCDF4.Dataset:
    file = netCDF4.Dataset(target, "w", format=source.file_format)
    file.setncatts({name: source.getncattr(name) for name in source.ncattrs()})
    for name, dimension in source.dimensions.items():
        file.createDimension(name, None if name == "Time" else len(dimension))
    for name, variable in source.variables.items():
        copy = file.createVariable(name, variable.dtype, variable.dimensions)
        copy.setncatts({key: variable.getncattr(key) for key in variable.ncattrs() if key != "_FillValue"})
    return file
