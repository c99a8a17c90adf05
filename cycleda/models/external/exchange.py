"""The files that a user's program reads and writes, which are laid out as its first state is."""

from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import xarray as xr

from cycleda.base import typed_netcdf
from cycleda.base.errors import InputError, RunError
from cycleda.base.times import format_time
from cycleda.gridded import member_files
from cycleda.gridded.cf_times import get_time_units
from cycleda.gridded.member_layout import MemberLayout
from cycleda.gridded.member_surface import add_surface_values, find_surface_sources
from cycleda.gridded.member_variables import find_conversion_to_si
from cycleda.gridded.netcdf_files import get_text
from cycleda.gridded.packing import mask_invalid
from cycleda.gridded.riders import read_riders, restore_riders
from cycleda.gridded.seams import split_halves
from cycleda.grids.fields import ATTRIBUTES, add_increment, state_names
from cycleda.grids.surface import list_surface_offsets
from cycleda.models.base import Increment

_MAX_TIME_ERROR = timedelta(minutes=1)  # a time in single precision is rounded


def read_first_state(path: Path, time: datetime | None = None) -> xr.Dataset:
    """Read the state at a time, or else the first, with the variables that ride along.

    Raises:
        InputError: The file lacks that time, breaks the convention for member files, or has implausible values.
    """
    with member_files.open_layout(path) as layout:
        record = member_files.require_record(layout, time)
        state = layout.read_state(record).assign(read_riders(layout, record))
    member_files.require_plausible(path, state)
    return state


def write_input(path: Path, state: xr.Dataset, time: datetime, template: Path) -> xr.Dataset:
    """Write a state for the program to start from.

    Args:
        path: Where to write.
        state: In cycleda's convention.
        time: Its time.
        template: The first state's file. It gives the layout, and any further variable that `state` lacks.

    Returns:
        The `defaults` with which `read_output` completes the program's answer.
    """
    with member_files.open_layout(template) as layout:
        file = layout.restore(state, layout.find_record(time)).drop_vars("precip", errors="ignore")
        riders = restore_riders(layout, state)
        file = file.drop_vars(riders, errors="ignore").assign(riders)
        bounds = [get_text(file.variables[name], "bounds") for name in layout.clocks]
        file = file.drop_vars(bounds, errors="ignore")
        file.attrs = {name: value for name, value in file.attrs.items() if not name.startswith("cycleda_")}
        timeless = file.isel(dict.fromkeys(layout.time_dims, 0)).drop_vars([*layout.clocks, "time"], errors="ignore")
        if layout.has_own_axes:
            grid = ("latitude", "level_a", "level_b", "longitude", "orography")
            file = timeless.assign_attrs(coordinates=" ".join(name for name in grid if name in timeless.data_vars))
        else:
            file = file.assign({name: _set_clock(file.variables[name], time, template) for name in layout.clocks})
        file = member_files.load_storable(layout, file).assign_attrs(valid_time=format_time(time))
        empty = {layout.sources[name].label for name in layout.names}
        defaults = timeless.assign({name: ("none", [], timeless.variables[name].attrs) for name in empty}).load()
        defaults = split_halves(defaults, layout.shifts)
    with path.open("wb") as stream:
        stream.writelines(typed_netcdf.encode_pieces(file))
    defaults.attrs.pop("valid_time", None)
    return defaults


def write_increment(path: Path, state: xr.Dataset, increment: Increment, time: datetime, template: Path) -> None:
    """Write what the program is to add to each state variable, with the names, axes and units of its input.

    The values are doubles and are not packed. They are 0 where the input is masked.

    Args:
        path: Where to write.
        state: The state that the program starts from. It matters where the file's variable is not linear in ours.
        increment: In cycleda's convention. A variable that it lacks does not change.
        time: The state's time.
        template: The first state's file, which gives the layout.
    """
    state = state[state_names(state)].astype(float)
    with member_files.open_layout(template) as layout:
        record = layout.find_record(time)
        before, after = (layout.to_own_values(one, record) for one in (state, add_increment(state, increment)))
        units = {label: {"units": get_text(layout.file.variables[label], "units")} for label in before}
        file = xr.Dataset({label: (after[label] - before[label]).fillna(0) for label in before})
        file = file.isel(dict.fromkeys(layout.time_dims, 0)) if layout.has_own_axes else file
        file = split_halves(file, layout.shifts)
    for label, attributes in units.items():
        file.variables[label].attrs = attributes if attributes["units"] else {}
    with path.open("wb") as stream:
        stream.writelines(typed_netcdf.encode_pieces(file))


def read_output(path: Path, given: xr.Dataset, defaults: xr.Dataset, start: datetime, end: datetime) -> xr.Dataset:
    """Read the program's forecast, which need not repeat the coordinates, the units or the further variables.

    Args:
        path: The program's file.
        given: The state that it started from.
        defaults: What `write_input` returned.
        start: The time of that state. A file that repeats it, or states no time, is taken at its last record.
        end: The time that was asked for.

    Raises:
        RunError: The file is absent or unreadable, is for another time or grid, or lacks a state variable.
    """
    if not path.exists():
        raise RunError(f"the command wrote no {path.name}, which is what {{output}} stands for")
    try:
        with member_files.open_layout(path, defaults) as layout:
            record = _find_end(layout, start, end)
            forecast, kept = layout.read_state(record), read_riders(layout, record)
            if _has_new_surface_values(layout, record, defaults):
                own = add_surface_values(layout, record, forecast)
                kept |= {name: own.variables[name] for name in list_surface_offsets(own)}
            if "precip" in layout.file:
                kept["precip"] = _read_precipitation(layout, record)
    except InputError as error:
        raise RunError(str(error)) from None
    for name in state_names(given):
        if name not in forecast.data_vars:
            raise RunError(f"its {path.name} lacks the variable {name}")
        found, expected = dict(forecast[name].sizes), dict(given[name].sizes)
        if list(found.items()) != list(expected.items()):
            raise RunError(f"in its {path.name} {name} is on {found}, not {expected}")
    for name in ("latitude", "longitude", "level"):
        if name in given.coords and not np.allclose(forecast[name].values, given[name].values, atol=1e-4):
            raise RunError(f"its {path.name} has another {name} than its input")
    kept = {name: variable for name, variable in kept.items() if name not in given.coords}
    kept |= {name: forecast.variables[name].astype(given[name].dtype) for name in state_names(given)}
    return xr.Dataset(kept, given.coords)


def _has_new_surface_values(layout: MemberLayout, record: dict[str, int], defaults: xr.Dataset) -> bool:
    """A program that only hands on its input's 2 m temperature has none of its own."""
    if not (sources := find_surface_sources(layout)):
        return False
    if (label := sources["t2m"].label) not in defaults.variables:
        return True
    now, before = layout.stored.variables[label].isel(record, missing_dims="ignore"), defaults.variables[label]
    return not np.array_equal(np.sort(now.values, axis=None), np.sort(before.values, axis=None))  # in any layout


def _set_clock(clock: xr.Variable, time: datetime, template: Path) -> xr.Variable:
    """A date becomes `time` in the variable's own units and calendar, and a lead becomes zero."""
    import cftime

    number = 0.0
    if " since " in get_text(clock, "units").lower():
        units, calendar = get_time_units(clock)
        try:
            number = float(cftime.date2num(cftime.datetime(*time.timetuple()[:6], calendar=calendar), units, calendar))
        except ValueError:
            raise InputError(f"{template}: its calendar, {calendar}, has no {format_time(time)}.") from None
    values = np.full(clock.shape, number, float)
    attributes = {name: value for name, value in clock.attrs.items() if name not in ("bounds", "_FillValue")}
    is_exact = np.array_equal(values.astype(clock.dtype), values)
    return xr.Variable(clock.dims, values.astype(clock.dtype) if is_exact else values, attributes)


def _find_end(layout: MemberLayout, start: datetime, end: datetime) -> dict[str, int]:
    last, error = dict.fromkeys(layout.time_dims, -1), min(_MAX_TIME_ERROR, (end - start) / 4)
    if not layout.clocks and (layout.time_dims or "time" in layout.file.variables):
        return last  # its records are not dated
    if found := [index for time, index in layout.records if abs(time - end) <= error]:
        return found[-1]
    if others := [time for time, _ in layout.records if abs(time - start) > error]:
        held = "ends at" if max(others) < end else "has a record for"
        raise RunError(f"its {layout.path.name} {held} {format_time(max(others))}, and has none for {format_time(end)}")
    return last


def _read_precipitation(layout: MemberLayout, record: dict[str, int]) -> xr.Variable:
    variable, axes = layout.file.variables["precip"], list(layout.dims)[-2:]
    part = (
        variable.isel(record, missing_dims="ignore").load().squeeze().transpose(*(layout.dims[axis] for axis in axes))
    )
    values = mask_invalid(part.values.astype(np.result_type(part.dtype, np.float32)), variable)
    scale = find_conversion_to_si(layout.file, "precip", "precip", layout.path)[0]
    return xr.Variable(axes, scale * values, ATTRIBUTES["precip"])
