"""netCDF files that follow CF, closely or loosely: ERA5 old and new, THREDDS, cfgrib, NCEP reanalyses, CMIP."""

import re
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

from cycleda.base.errors import warn
from cycleda.gridded import wgrib2
from cycleda.gridded.cf_axes import VerticalAxis, find_mesh, find_vertical_axis
from cycleda.gridded.cf_times import TimeAxes, find_time_axes
from cycleda.gridded.missing_codes import mask_codes
from cycleda.gridded.netcdf_files import get_text
from cycleda.gridded.pieces import MODEL_LEVEL, Contents, Mesh, Piece, Read, combine_reads, convert_read
from cycleda.gridded.quantities import (
    AT_GROUND,
    ATTRIBUTES,
    CONSTANT,
    NEAR_GROUND,
    ON_LEVELS,
    SHORT_NAMES,
    find_si_conversion,
)
from cycleda.gridded.slabs import SlabReader
from cycleda.gridded.statistics import MEAN, POINT, SUM, find_statistic
from cycleda.grids.base import Floats

_OTHER_RAIN = dict.fromkeys(
    ("precipitation", "prcp", "rr", "rain", "rainfall", "mtpr", "avg_tprate", "prect"), "precip"
)
_NAMES = {name: name for name in ATTRIBUTES} | _OTHER_RAIN | wgrib2.NAMES | SHORT_NAMES | {
    "d2m": "td2m", "r2": "rh2m", "sh2": "q2m",  # cfgrib
    "air": "t", "uwnd": "u", "vwnd": "v", "shum": "q", "rhum": "rh", "hgt": "z", "slp": "mslp",  # NCEP reanalyses
    "ta": "t", "ua": "u", "va": "v", "hus": "q", "hur": "rh", "zg": "z", "psl": "mslp", "pr": "precip",  # CMIP
    "tas": "t2m", "huss": "q2m", "hurs": "rh2m", "uas": "u10", "vas": "v10",
    "phis": "orography", "pressfc": "ps", "hgtsfc": "orography",  # CAM and FV3
}  # fmt: skip
_THREDDS = {
    "temperature": "t", "u-component_of_wind": "u", "v-component_of_wind": "v", "specific_humidity": "q",
    "relative_humidity": "rh", "geopotential_height": "z", "geopotential": "z", "pressure": "p",
    "dewpoint_temperature": "td", "vertical_velocity_pressure": "omega", "pressure_reduced_to_msl": "mslp",
    "total_precipitation": "precip", "precipitable_water": "tpw",
}  # fmt: skip
_THREDDS_NAME = r"(.+?)_(isobaric|hybrid|height_above_ground|surface|msl|entire_atmosphere\w*?)(_\w+_accumulation)?"
_GRID_WINDS = {"x_wind": "u", "y_wind": "v", "grid_eastward_wind": "u", "grid_northward_wind": "v"}
_STANDARD_NAMES = {given["standard_name"]: name for name, given in reversed(ATTRIBUTES.items())} | _GRID_WINDS | {
    "geopotential": "z", "surface_geopotential": "orography", "air_pressure_at_sea_level": "mslp",
    "dew_point_temperature": "td", "lwe_thickness_of_precipitation_amount": "precip",
    "lwe_precipitation_rate": "precip", "rainfall_rate": "precip", "rainfall_flux": "precip",
    "rainfall_amount": "precip", "thickness_of_rainfall_amount": "precip", "land_binary_mask": "land",
}  # fmt: skip
# The old ERA5 layout drops a lone pressure level, so z is the orography only in the company of surface fields.
_SINGLE_LEVELS = {"sp", "msl", "t2m", "d2m", "u10", "v10", "skt", "sst", "lsm", "tp", "tcwv"}
_MEMBERS = ("number", "member", "realization", "ens", "ensemble", "ensemble_member")


class _UnusableVariable(Exception):
    """Why a variable is left out."""


@dataclass
class _AxisCache:
    """What the variables of a file share, worked out once for each set of dimensions."""

    file: xr.Dataset
    path: Path

    def __post_init__(self) -> None:
        self._meshes: dict[tuple[object, ...], tuple[Mesh, tuple[str, str]] | None] = {}
        self._dates: dict[tuple[object, ...], TimeAxes] = {}

    def mesh(self, variable: xr.Variable) -> tuple[Mesh, tuple[str, str]] | None:
        if variable.dims not in self._meshes:
            self._meshes[variable.dims] = find_mesh(self.file, variable, self.path)
        return self._meshes[variable.dims]

    def dates(self, variable: xr.Variable) -> TimeAxes:
        if variable.dims not in self._dates:
            self._dates[variable.dims] = find_time_axes(self.file, variable, self.path)
        return self._dates[variable.dims]

    def list_periods(self) -> list[tuple[datetime, datetime, datetime]]:
        """List each time that has bounds, with them, of the variables that were asked about."""
        entries = (entry for dates in self._dates.values() for entry in dates.entries.values())
        return [(time, *bounds) for time, _, bounds in entries if time and bounds]


def read_cf(file: xr.Dataset, path: Path) -> Contents:
    """List the fields of a netCDF file, recognised by their names and CF attributes.

    Args:
        file: As `open_netcdf` gives it. It must stay open while the pieces are read.
        path: Its path, for messages.
    """
    contents, axes = Contents("netCDF"), _AxisCache(file, path)
    taken: dict[tuple[object, ...], str] = {}
    candidates = [(str(label), file.variables[label]) for label in file.data_vars if file.variables[label].ndim >= 2]
    for label, variable in sorted(candidates, key=lambda item: _is_second_choice(*item)):
        if (
            get_text(variable, "units").startswith("degree") and label.lower().startswith(("lat", "lon"))
        ) or label.endswith(("bnds", "bounds")):
            continue
        try:
            pieces = _make_pieces(label, variable, axes)
        except _UnusableVariable as reason:
            contents.left_out.append(f"{label} ({reason})" if str(reason) else label)
            continue
        keys = {(p.name, p.vertical, p.period, p.levels if wgrib2.parse_name(label) else ()) for p in pieces}
        rivals = {taken.setdefault(key, label) for key in keys} - {label}
        if rivals:
            contents.left_out.append(f"{label} ({min(rivals)} is used)")
        else:
            contents.pieces += pieces
            contents.left_out += _list_unread_heights(label, variable, axes)
    _warn_of_unexplained_bounds(contents.pieces, axes)
    contents.left_out += [f"{name} (a group)" for name in file.encoding.get("groups", ())]
    return contents


def _warn_of_unexplained_bounds(pieces: list[Piece], axes: _AxisCache) -> None:
    """Time bounds that serve no variable, or that lie to both sides of the time, are the sign of an unmarked mean."""
    statistics = [find_statistic(variable) for variable in axes.file.data_vars.variables.values()]
    has_owner = any(statistics) or any(piece.name.startswith("precip") for piece in pieces)
    instants = {piece.name for piece in pieces if not piece.mean_over and not piece.name.startswith("precip")}
    if not (names := sorted(instants - set(CONSTANT))) or POINT in statistics:
        return
    if any(start < end and (start < time < end or not has_owner) for time, start, end in axes.list_periods()):
        warn(
            f"{axes.path}: it has time bounds, but no cell_methods for {', '.join(names)}, whose values are taken "
            "as instants. Set cell_methods to 'time: mean' or 'time: point'."
        )


def _is_second_choice(label: str, variable: xr.Variable) -> bool:
    standard = get_text(variable, "standard_name")
    is_loosely_named = label.lower() in _OTHER_RAIN and standard not in _STANDARD_NAMES
    return standard in _GRID_WINDS or is_loosely_named or label.startswith(("MSLET", "MSLMA"))


def _list_unread_heights(label: str, variable: xr.Variable, axes: _AxisCache) -> list[str]:
    vertical, quantity = find_vertical_axis(axes.file, variable, axes.path), identify_quantity(label, variable)[0]
    heights = vertical.levels if vertical.kind == "height" and len(vertical.levels) > 1 else ()
    return [f"{label} (at {height:g} m)" for height in heights if quantity not in NEAR_GROUND.get(round(height), {})]


def identify_quantity(label: str, variable: xr.Variable) -> tuple[str | None, bool]:
    """Say what a variable holds, if that is known, and whether its name puts it at the surface."""
    if named := wgrib2.parse_name(label):
        return named[:2]
    standard, word = get_text(variable, "standard_name"), label.lower()
    if (parts := re.fullmatch(_THREDDS_NAME, word)) and parts[1] in _THREDDS:
        return _THREDDS[parts[1]], parts[2] == "surface"
    at_surface = get_text(variable, "GRIB_typeOfLevel") == "surface"
    by_name = _NAMES.get("precip" if re.fullmatch(r"precip_\d+(h|min)", word) else word)
    if by_name == "omega" and find_si_conversion(get_text(variable, "units"), "m s-1"):
        by_name = "w"
    if by_name and (by_name not in ON_LEVELS or standard in ("", "unknown")):
        return by_name, at_surface
    return _STANDARD_NAMES.get(standard), at_surface


def _make_pieces(label: str, variable: xr.Variable, axes: _AxisCache) -> list[Piece]:
    quantity, at_surface = identify_quantity(label, variable)
    if quantity is None:
        raise _UnusableVariable
    if (statistic := find_statistic(variable)) not in (None, POINT, MEAN) and not (
        quantity.startswith("precip") and re.match(f"{SUM}|accum", statistic)
    ):
        raise _UnusableVariable(f"a {statistic} over time")
    if (found := axes.mesh(variable)) is None:
        raise _UnusableVariable("no latitude and longitude")
    (mesh, horizontal), dates = found, axes.dates(variable)
    named = wgrib2.parse_name(label)
    vertical = named[2] if named else find_vertical_axis(axes.file, variable, axes.path)
    members = next((str(dim) for dim in variable.dims if str(dim).lower().rstrip("0123456789") in _MEMBERS), None)
    known = (*horizontal, *dates.dims, vertical.dim, members, "expver")
    if strange := [str(dim) for dim, size in variable.sizes.items() if dim not in known and size > 1]:
        raise _UnusableVariable(f"unknown dimension {strange[0]}")
    names = _name_levels(quantity, at_surface, axes.file, variable, vertical)
    numbers = _member_numbers(axes.file, members)
    grid_relative = is_grid_relative(axes.file, label, variable)
    rest = {str(dim): 0 for dim in variable.dims if dim not in (*horizontal, "expver")}
    kept = [dim for dim in variable.dims if dim not in rest]
    order = [kept.index(dim) for dim in ("expver", *horizontal) if dim in kept]

    pieces = []
    for level, name in names.items():
        if name == "precip" and find_si_conversion(get_text(variable, "units"), "kg m-2 s-1"):
            name = "precip_rate"
        change = (1.0, 0.0) if quantity == "lnsp" else _require_conversion(label, name, variable, axes.path)
        mask = partial(mask_codes, name=name, conversion=change, source=f"{axes.path}: {label}")
        along = (*[vertical.dim] * (level is None), members, *dates.dims)
        reader = SlabReader(axes.path, variable, along, None if quantity == "lnsp" else mask)
        for index, (time, start, bounds) in dates.entries.items():
            for position, member in enumerate(numbers):
                where = rest | dict(zip(dates.dims, index, strict=True)) | ({members: position} if members else {})
                if level is not None and vertical.dim:
                    where[vertical.dim] = level
                read: Read = partial(_read_slab, reader, where, vertical.dim if level is None else None, order)
                read = combine_reads(np.exp, read) if quantity == "lnsp" else convert_read(read, change)
                piece = Piece(name, read, mesh, axes.path, time, start, member, grid_relative=grid_relative)
                if level is None:
                    piece = replace(piece, vertical=vertical.kind, levels=vertical.levels, hybrid=vertical.hybrid)
                pieces.append(_add_period(piece, label, statistic, bounds))
    if statistic == MEAN and any(piece.period for piece in pieces):
        warn(
            f"{axes.path}: {label} is marked as a mean over time, but its units are those of an amount. It is taken "
            "as the total between its time bounds. If it is not, give it the units of a rate, such as mm/day."
        )
    return pieces


def _name_levels(
    quantity: str, at_surface: bool, file: xr.Dataset, variable: xr.Variable, vertical: VerticalAxis
) -> dict[int | None, str]:
    """The name for each index of the vertical axis that is a field of its own, or under None for the whole axis."""
    if quantity == "lnsp":
        return {int(np.argmin(vertical.levels or [0])): "ps"}
    if quantity not in (*ON_LEVELS, "td"):
        if len(vertical.levels) > 1:
            raise _UnusableVariable("a surface field with levels")
        return {0: quantity}
    if vertical.kind == "height":
        near = {index: NEAR_GROUND.get(round(height), {}).get(quantity) for index, height in enumerate(vertical.levels)}
        if any(near.values()):
            return {index: name for index, name in near.items() if name}
    elif quantity == "z" and vertical.kind == MODEL_LEVEL and _only_on_level_one(variable, vertical):
        return {vertical.levels.index(1): "orography"}
    elif vertical.kind and quantity in ON_LEVELS:
        return {None: quantity}
    elif at_surface and quantity in AT_GROUND:
        return {0: AT_GROUND[quantity]}
    elif quantity == "z" and not get_text(variable, "GRIB_typeOfLevel") and set(file.variables) & _SINGLE_LEVELS:
        return {0: "orography"}
    raise _UnusableVariable("its level is not stated, or is of a kind that is not read")


def _only_on_level_one(variable: xr.Variable, vertical: VerticalAxis) -> bool:
    """That is where ECMWF files the orography of a model-level file."""
    if 1 not in vertical.levels or len(vertical.levels) == 1:
        return 1 in vertical.levels
    other = dict.fromkeys(variable.dims[:-2], 0) | {vertical.dim: int(np.argmax(vertical.levels))}
    return bool(np.isnan(variable.isel(other).values).all())


def _require_conversion(label: str, name: str, variable: xr.Variable, path: Path) -> tuple[float, float]:
    units, wanted = get_text(variable, "units"), ATTRIBUTES[name]["units"]
    if change := find_si_conversion(units or ("1" if name == "land" else ""), wanted):
        return change
    cause = f"the unknown units '{units}'" if units else "no units"
    warn(f"{path}: {label} has {cause}, and is left out. Give it units such as '{wanted}'.")
    raise _UnusableVariable(cause)


def _member_numbers(file: xr.Dataset, dim: str | None) -> list[int | None]:
    if dim is None:
        lone = next((file.variables[name] for name in _MEMBERS if name in file.variables), None)
        return [int(lone.values.item()) if lone is not None and lone.size == 1 and lone.dtype.kind in "iu" else None]
    labels = file[dim].values
    return [int(label) for label in labels] if labels.dtype.kind in "iuf" else list(range(len(labels)))


def is_grid_relative(file: xr.Dataset, label: str, variable: xr.Variable) -> bool:
    """Tell whether a wind component follows the grid's axes.

    cfgrib calls every u an eastward wind, but keeps the GRIB flag. THREDDS and wgrib2 keep NCEP's grid-relative winds.
    """
    if flag := get_text(variable, "GRIB_uvRelativeToGrid"):
        return flag == "1"
    standard = get_text(variable, "standard_name")
    is_from_ncep = "-component_of_wind" in label or (label.startswith(("UGRD", "VGRD")) and not standard)
    return standard in _GRID_WINDS or is_from_ncep


def _add_period(piece: Piece, label: str, statistic: str | None, bounds: tuple[datetime, datetime] | None) -> Piece:
    if piece.name != "precip":
        is_mean = statistic == MEAN or (piece.name == "precip_rate" and bounds and statistic != POINT)
        return replace(piece, mean_over=bounds or (None, None)) if is_mean and piece.name not in CONSTANT else piece
    if length := re.fullmatch(r"precip_(\d+)(h|min)", label):
        return replace(piece, period=timedelta(minutes=int(length[1]) * (60 if length[2] == "h" else 1)))
    if bounds:
        return replace(piece, time=bounds[1], period=bounds[1] - bounds[0])
    return piece


def _read_slab(reader: SlabReader, where: dict[str, int], vertical: str | None, order: list[int], level: int) -> Floats:
    values = reader.read(where | ({vertical: level} if vertical else {})).transpose(order)
    if values.ndim == 2:
        return values
    final, *preliminary = values  # ERA5 and ERA5T share the axis expver, and each time is in one of them
    return np.where(np.isnan(final), preliminary[-1], final) if preliminary else final
