"""The times of a netCDF variable, in UTC, and the periods that they stand for."""

import re
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from cycleda.base.errors import InputError
from cycleda.base.units import SECONDS
from cycleda.base.zones import parse_zone
from cycleda.gridded.cf_axes import list_coordinates
from cycleda.gridded.netcdf_files import get_text
from cycleda.grids.base import Floats

_UNITS = re.compile(
    r"(?P<unit>\w+) +since +(?P<date>[+-]?\d+(?:-\d\d?){0,2})"
    r"(?:[T_ ] *(?P<hour>\d\d?)(?P<rest>:\d\d?(?::\d\d?(?:\.\d*)?)?)?)? *(?P<zone>.*)",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class TimeAxes:
    """The valid time, the forecast's start and the bounds of an accumulation, for each index along `dims`."""

    dims: tuple[str, ...]
    entries: dict[tuple[int, ...], tuple[datetime | None, datetime | None, tuple[datetime, datetime] | None]]


def find_time_axes(file: xr.Dataset, variable: xr.Variable, path: Path) -> TimeAxes:
    """Find a variable's times, in UTC without a zone, from its coordinates or else the file's attributes.

    Raises:
        InputError: The times are not all dates of the standard calendar.
    """
    clocks = {
        name: other for name, other in list_coordinates(file, variable) if " since " in get_text(other, "units").lower()
    }
    starts = [
        name
        for name, other in clocks.items()
        if get_text(other, "standard_name") == "forecast_reference_time" or re.match("reftime|reference_time", name)
    ]
    valid = next((name for name in ("valid_time", *clocks) if name in clocks and name not in starts), None)
    if valid is None and not starts:
        stated = _parse_time_attribute(file, "valid_time").item()
        return TimeAxes((), {(): (stated if isinstance(stated, datetime) else None, None, None)})
    axis = clocks[valid or starts[0]]
    times = _decode_times(axis, path)
    lead = next(
        (one for _, one in list_coordinates(file, variable) if get_text(one, "standard_name") == "forecast_period"),
        None,
    )
    if valid is None and lead is not None:
        times = times + _decode_durations(lead)
    start = xr.Variable((), _parse_time_attribute(file, "forecast_reference_time"))
    if starts and set(clocks[starts[0]].dims) <= set(times.dims):
        start = _decode_times(clocks[starts[0]], path)
    first, last = np.full(times.shape, np.datetime64("NaT", "s")), times.values
    if (bounds := find_bounds(file, valid or starts[0])) is not None and bounds.shape[:-1] == times.shape:
        first, last = np.moveaxis(np.sort(_decode_times(bounds, path).values, axis=-1), -1, 0)
    elif lead is not None and get_text(lead, "bounds") in file.variables and set(lead.dims) <= set(times.dims):
        spans = np.ptp(file.variables[get_text(lead, "bounds")].values, axis=-1)
        first = (times - _decode_durations(xr.Variable(lead.dims, spans, lead.attrs))).values
    elif (period := file.variables.get("precip_period")) is not None and period.dims == times.dims:
        first = last - _decode_durations(period).values
    elif length := find_stated_length(axis):
        first, last = last, last + np.timedelta64(length, "s")
    columns = (times.values, start.set_dims(dict(times.sizes)).transpose(*times.dims).values, first, last)
    rows = np.stack(columns, axis=-1).astype("datetime64[s]").reshape(-1, 4).tolist()
    entries = {
        index: (time, begun, (opens, closes) if opens else None)
        for index, (time, begun, opens, closes) in zip(np.ndindex(times.shape), rows, strict=True)
    }
    return TimeAxes(tuple(map(str, times.dims)), entries)


def find_bounds(file: xr.Dataset, name: str) -> xr.Variable | None:
    """Find the bounds [..., 2] of a time coordinate, with its units and calendar unless they have their own.

    xarray often drops the attribute that names them. Then time_bnds or time_bounds is taken if it encloses the times.
    """
    axis = file.variables[name]
    for label in filter(None, (stated := get_text(axis, "bounds"), f"{name}_bnds", f"{name}_bounds")):
        bounds = file.variables.get(label)
        if bounds is None or bounds.dtype.kind not in "iuf" or not set(axis.dims) < set(bounds.dims):
            continue
        if (bounds := bounds.transpose(*axis.dims, ...)).shape == (*axis.shape, 2):
            own = bounds.attrs if " since " in get_text(bounds, "units").lower() else {}
            bounds = xr.Variable(bounds.dims, bounds.values, axis.attrs | own)
            if label == stated or _encloses(bounds, axis):
                return bounds
    return None


def _encloses(bounds: xr.Variable, axis: xr.Variable) -> bool:
    try:
        edges, times = (_decode_times(each, Path()).values for each in (bounds, axis))
    except InputError:
        return False
    return bool(((edges.min(axis=-1) <= times) & (times <= edges.max(axis=-1))).all())


def get_time_units(axis: xr.Variable) -> tuple[str, str]:
    """Return the units and the calendar of times as cftime reads them. It would pass over a zone such as EST.

    Raises:
        ValueError: What follows the date and the time of day is not a zone with a fixed offset.
    """
    units, calendar = get_text(axis, "units"), get_text(axis, "calendar").lower() or "standard"
    if not (found := _UNITS.fullmatch(units)):
        return units, calendar
    named = re.sub(r"^(?=\d)", "+", found["zone"].strip("() ")) or "UTC"  # in UDUNITS an offset needs no sign
    if not (zone := parse_zone(named)) or (offset := zone.utcoffset(None)) is None:
        raise ValueError(f"'{found['zone']}' is not a clear time zone, as -06:00 is")
    hours, minutes = divmod(round(abs(offset.total_seconds()) / 60), 60)
    clock = f"{found['hour'] or 0}{found['rest'] or ':00'}"
    sign = "-" if offset < timedelta(0) else "+"
    return f"{found['unit']} since {found['date']} {clock} {sign}{hours:02}:{minutes:02}", calendar


def round_single_precision(seconds: Floats, numbers: xr.Variable, unit: float) -> Floats:
    """Move times that single precision could not hold back to a whole hour, half hour or minute.

    Args:
        seconds: The times, in seconds since any midnight.
        numbers: As they are stored.
        unit: The seconds in their unit.
    """
    if numbers.dtype != np.float32:
        return seconds
    error, rounded = unit * np.spacing(np.abs(numbers.values)).astype(float) / 2 + 0.5, seconds
    for step in (60, 1800, 3600):
        nearest = np.round(seconds / step) * step
        rounded = np.where(np.abs(nearest - seconds) <= error, nearest, rounded)
    return rounded


def find_stated_length(axis: xr.Variable) -> int:
    """Return the seconds of the periods that start at a time axis's values, as NOAA PSL states them, or else 0."""
    length = re.fullmatch(r"0000-00-(\d\d) (\d\d):00:00", get_text(axis, "avg_period"))
    is_start = get_text(axis, "coordinate_defines") == "start"
    return 86400 * int(length[1]) + 3600 * int(length[2]) if length and is_start else 0


def _parse_time_attribute(file: xr.Dataset, attribute: str) -> np.datetime64:
    time = pd.to_datetime(get_text(file, attribute), utc=True, errors="coerce", format="ISO8601")
    return np.datetime64(None if pd.isna(time) else time.tz_localize(None), "s")


def _decode_durations(lead: xr.Variable) -> xr.Variable:
    size = next((size for unit, size in SECONDS.items() if get_text(lead, "units").lower().startswith(unit)), np.nan)
    seconds = np.round(lead.values.astype(float) * size)
    return xr.Variable(lead.dims, np.where(np.abs(seconds) < 1e12, seconds, np.nan).astype("timedelta64[s]"))


def _decode_times(numbers: xr.Variable, path: Path) -> xr.Variable:
    """Times to the second. Dates of other calendars are kept where they exist in ours."""
    import cftime

    units, calendar = get_text(numbers, "units"), get_text(numbers, "calendar").lower() or "standard"
    try:
        origin, following, *dates = cftime.num2date(np.append([0, 1], numbers.values), *get_time_units(numbers))
        times = [
            datetime(d.year, d.month, d.day, d.hour, d.minute, d.second) + timedelta(seconds=round(d.microsecond / 1e6))
            for d in dates
        ]
    except (ValueError, OverflowError, AttributeError) as error:
        raise InputError(
            f"{path}: its times ('{units}', calendar {calendar}) are not all real dates: {error}. "
            "Give them in the standard calendar, with units such as 'hours since 2000-01-01'."
        ) from None
    seconds = np.array(times, "datetime64[s]").reshape(numbers.shape).astype(float)
    seconds = round_single_precision(seconds, numbers, (following - origin).total_seconds())
    return xr.Variable(numbers.dims, seconds.astype("datetime64[s]"))
