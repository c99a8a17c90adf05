"""Members and forecast differences in the user's own netCDF files, which are only ever read."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path

import numpy as np
import xarray as xr

from cycleda.base.accounting import Ledger
from cycleda.base.errors import InputError, RunError, warn
from cycleda.base.times import format_time
from cycleda.base.typed_netcdf import TYPE_CODES, narrow_integers
from cycleda.gridded.hybrid_levels import COEFFICIENT_NAMES
from cycleda.gridded.member_layout import MemberLayout
from cycleda.gridded.member_surface import add_surface_values
from cycleda.gridded.member_variables import find_conversion_to_si
from cycleda.gridded.netcdf_files import DAMAGE, decode_numbers, describe_damage, get_text, open_stored
from cycleda.gridded.packing import mask_invalid
from cycleda.gridded.seams import split_halves
from cycleda.gridded.statistics import POINT, find_statistic
from cycleda.grids.base import Floats
from cycleda.grids.fields import STATE_BOUNDS, find_blow_up, state_names

LAYOUT_ATTRIBUTE = "cycleda_layout"  # marks an output that is laid out as the user's own file

_MEANING = ("units", "standard_name", "long_name", "formula_terms", "GRIB_uvRelativeToGrid", "grid_mapping")
_CLOCK = ("units", "calendar", "standard_name")
_SAME_GRID = "Give members of one ensemble, on one grid."


@contextmanager
def _open_file(path: Path, faults: tuple[type[Exception], ...] = (OSError, RuntimeError)) -> Iterator[xr.Dataset]:
    def refuse(error: Exception) -> InputError:
        return InputError(f"{path}: it cannot be read as netCDF ({describe_damage(error)}). Give a whole netCDF file.")

    if not path.is_file():
        raise InputError(f"{path}: there is no such file. Check its name.")
    try:
        file = open_stored(path)
    except DAMAGE as error:
        raise refuse(error) from None
    try:
        with file:
            yield file
    except (InputError, RunError):
        raise
    except faults as error:
        raise refuse(error) from None


@contextmanager
def open_member(path: Path) -> Iterator[xr.Dataset]:
    """Open a file whose values are read only when they are asked for. Missing ones become NaN.

    Raises:
        InputError: The file is absent, cut off or not netCDF.
    """
    with _open_file(path) as stored:
        file = decode_numbers(stored)
        yield file.set_coords([name for name in ("latitude", "longitude") if name in file.variables])


@contextmanager
def open_layout(path: Path, defaults: xr.Dataset | None = None) -> Iterator[MemberLayout]:
    """Open a file that holds a model state, and find how it is laid out.

    Args:
        path: The file.
        defaults: The stored variables that the file need not repeat. Those without values give only their units and
            meaning.

    Raises:
        InputError: The file is absent or damaged, or holds no state that can be read.
    """
    with _open_file(path, DAMAGE) as stored:
        yield MemberLayout(stored if defaults is None else _add_defaults(stored, defaults, path), path)


def _add_defaults(stored: xr.Dataset, defaults: xr.Dataset, path: Path) -> xr.Dataset:
    completed = stored.copy()
    for label, given in defaults.variables.items():
        if label in stored.variables:
            meaning = {key: given.attrs[key] for key in _MEANING if key in given.attrs}
            completed.variables[label].attrs = meaning | stored.variables[label].attrs
        elif not given.size:
            raise InputError(f"its {path.name} lacks the variable {label}")
        elif all(stored.sizes.get(dim, size) == size for dim, size in given.sizes.items()):
            completed[label] = given
        else:
            raise InputError(f"its {path.name} is on {dict(stored.sizes)}, not {dict(given.sizes)}")
    return completed.assign_attrs(defaults.attrs | stored.attrs)


def inspect_ensemble(paths: Sequence[Path], time: datetime | None, fewest: int = 2) -> tuple[datetime, int]:
    """Check that files form an ensemble, with the same state variables, grid and times. Their layouts may differ.

    Args:
        paths: One file for each member.
        time: The time of the analysis, by default the middle one of the files' times.
        fewest: The least number of files.

    Returns:
        The time of the analysis, and the number of values in a member's state.

    Raises:
        InputError: The files differ, break the convention for member files, or lack that time.
    """
    if len(paths) < fewest:
        raise InputError("an ensemble needs at least 2 members. Name one file for each.")
    for index, path in enumerate(paths):
        if path in paths[:index]:
            raise InputError(f"{path}: it is named twice. Name each member once.")
    with open_layout(paths[0]) as first:
        times, geometry = first.times, first.read_geometry(first.find_record(None))
        for path in paths[1:]:
            with open_layout(path) as other:
                _require_alike(other, first, geometry)
        size = sum(int(np.prod(list(first.sizes(name).values()))) for name in first.names)
    if time is None and not times:
        raise InputError(f"{paths[0]}: it has no `time` coordinate or `valid_time` attribute. Give --time.")
    if time and times and time not in times:
        raise InputError(f"--time: the members are for {_format_times(times)}, not {format_time(time)}. Correct it.")
    return time or times[len(times) // 2], size


def account_for_member(path: Path, fate: str, only: datetime | None = None) -> None:
    """Note a member's variables that are not part of the state, and its times that are not used.

    A warning names a state variable that is not an instant, and the groups of a netCDF-4 file.

    Args:
        path: One member, which stands for all.
        fate: What becomes of those variables, as a phrase that can follow a count.
        only: The one time that is used, unless all are.
    """
    with open_layout(path) as layout:
        labels, frame = {source.label for source in layout.sources.values()}, _list_frame(layout)
        fields = [name for name in map(str, layout.file.data_vars) if name in labels or name not in frame]
        times, used = layout.times, len(layout.sources)
        for source in (layout.sources[name] for name in layout.names):
            if (statistic := find_statistic(layout.file.variables[source.label])) not in (None, POINT):
                warn(f"{path}: {source.label} is a {statistic} over time, and is taken as an instant. Give instants.")
        if groups := layout.stored.encoding.get("groups"):
            warn(f"{path}: its groups ({', '.join(groups)}) are neither read nor copied. Move what you need out.")
    ledger = Ledger(path, "variables", len(fields))
    ledger.leave_out(fate, names=[name for name in fields if name not in labels])
    ledger.close(used)
    if len(times) > 1 and only:
        ledger = Ledger(path, "times", len(times))
        ledger.leave_out(f"other than {format_time(only)}", names=[format_time(time) for time in times if time != only])
        ledger.close(1)


def read_state(path: Path, time: datetime, surface: bool = False) -> xr.Dataset:
    """Read a member's state in cycleda's convention, at one of its times. A file that states no time serves for any.

    With `surface` it carries the file's own 2 m and 10 m values, if there are any.

    Raises:
        InputError: The file lacks that time, breaks the convention for member files, or has implausible values.
    """
    with open_layout(path) as layout:
        record = require_record(layout, time)
        state = layout.read_state(record)
        state = add_surface_values(layout, record, state) if surface else state
        if "time" in layout.clocks:
            clock = layout.file.variables["time"].isel(record, missing_dims="ignore")
            if not clock.ndim:
                attributes = {key: get_text(clock, key) for key in _CLOCK if key in clock.attrs}
                state = state.assign_coords(time=xr.Variable((), clock.values, attributes))
    require_plausible(path, state)
    return state


def restore_layout(path: Path, time: datetime, state: xr.Dataset) -> xr.Dataset:
    """Lay out a state as the member in a file is, with all else that the file holds at that time.

    Returns:
        The numbers as they are to be stored, for `typed_netcdf.encode_pieces`.
    """
    with open_layout(path) as layout:
        file = load_storable(layout, layout.restore(state, layout.find_record(time)))
    own = {name: value for name, value in file.attrs.items() if name != "cycleda_seal"}
    file.attrs = {LAYOUT_ATTRIBUTE: "as the background"} | own | {"valid_time": format_time(time)}
    return file


def has_user_layout(path: Path) -> bool:
    """Tell whether cycleda wrote a file in the layout of one of the user's."""
    with path.open("rb") as stream:
        return LAYOUT_ATTRIBUTE.encode() in stream.read(8192)


def load_storable(layout: MemberLayout, file: xr.Dataset) -> xr.Dataset:
    """Load what `MemberLayout.restore` gave. Axes and times become classic types, and exotic variables are dropped."""
    file = file.load()

    def is_storable(variable: xr.Variable) -> bool:
        is_text = variable.dtype.kind in "OUT" and all(isinstance(each, str) for each in variable.values.flat)
        return variable.size > 0 and (is_text or variable.dtype.str[1:] in TYPE_CODES)

    if lost := [str(name) for name, each in file.variables.items() if not is_storable(each)]:
        warn(f"{layout.path}: {', '.join(lost)} cannot be copied, being empty or of a compound or ragged type.")
        file = file.drop_vars(lost)
    for name, each in dict(file.variables).items():
        if (name in file.dims or name in layout.clocks) and (
            values := narrow_integers(each.values)
        ).dtype != each.dtype:
            file[name] = xr.Variable(each.dims, values, {k: v for k, v in each.attrs.items() if k != "_FillValue"})
    file = split_halves(file, layout.shifts)
    file.encoding = layout.stored.encoding
    return file


def require_record(layout: MemberLayout, time: datetime | None) -> dict[str, int]:
    """Return the index of a time in a file, or else of its first. Raise InputError if it states only other times."""
    if time and (times := layout.times) and time not in times:
        raise InputError(
            f"{layout.path}: it is for {_format_times(times)}, not {format_time(time)}. Give the state of that time."
        )
    return layout.find_record(time)


def read_times(path: Path) -> list[datetime]:
    """Return the times that a member's file states, if it states any."""
    with open_layout(path) as layout:
        return layout.times


def count_differences(path: Path, members: int, is_bottom_up: bool = False) -> int:
    """Count the samples for additive inflation in a file.

    Raises:
        InputError: There are fewer than `members`, or the members' own levels start at the ground, as `is_bottom_up`
            says, and the file does not state the order of its own.
    """
    with open_member(path) as file:
        count = file.sizes.get("sample", 0)
        if is_bottom_up and "level" in file.dims and "level" not in file.variables:
            raise InputError(
                f"{path}: the members' levels start at the ground, and it does not state its own. Give it a "
                "coordinate `level`, from the top down."
            )
    if count < members:
        raise InputError(
            f"{path}: additive inflation needs a dimension `sample` with a difference for each of the {members} "
            f"members, and it has {count}. Add more."
        )
    return count


def read_differences(path: Path, samples: list[int], like: xr.Dataset, rows: dict[str, slice]) -> dict[str, Floats]:
    """Read some rows of some of the forecast differences for additive inflation.

    Args:
        path: A file with the dimension `sample`.
        samples: One index for each member.
        like: The ensemble on those rows.
        rows: Slices by dimension.

    Returns:
        [sample, ...] for each of the ensemble's variables that the file has.

    Raises:
        InputError: It has none of them, is on another grid, or has values that are not finite.
    """
    with open_member(path) as file:
        part = file.isel({"sample": samples} | rows, missing_dims="ignore")
        differences = {name: part.variables[name] for name in state_names(like) if name in part.data_vars}
        if not differences:
            raise InputError(f"{path}: it has none of {', '.join(state_names(like))}. Name the differences so.")
        values = {}
        for name, variable in differences.items():
            wanted = like.variables[name]
            sizes = dict(zip(("sample", *wanted.dims[1:]), wanted.shape, strict=True))
            if dict(variable.sizes) != sizes:
                raise InputError(f"{path}: {name} is not on the members' grid, after `sample`. Put it on that grid.")
            scale = find_conversion_to_si(part, name, name, path)[0]  # a difference has no offset
            values[name] = scale * mask_invalid(variable.values.transpose(variable.get_axis_num(list(sizes))), variable)
        for name in ("latitude", "longitude", "level"):
            if name in part.variables and name in like.variables and not is_close(name, part, like):
                raise InputError(f"{path}: its {name} is not the members'. Put the differences on their grid.")
    for name in values:
        if not np.isfinite(values[name]).all():
            raise InputError(f"{path}: {name} is not finite everywhere. Remove those samples.")
    return values


def _format_times(times: list[datetime]) -> str:
    return ", ".join(map(format_time, times)) or "no stated time"


def _list_frame(layout: MemberLayout) -> set[str]:
    """The variables that say where and when the others are."""
    frame = {*layout.clocks, *COEFFICIENT_NAMES, "level_height"}
    for label, variable in layout.file.variables.items():
        for attribute in ("bounds", "coordinates", "formula_terms", "grid_mapping"):
            frame.update(get_text(variable, attribute).split())
        if {str(label).lower(), get_text(variable, "standard_name")} & {"lat", "lon", "latitude", "longitude"}:
            frame.add(str(label))
    return frame


def _require_alike(member: MemberLayout, first: MemberLayout, geometry: xr.Dataset) -> None:
    path = member.path
    if member.names != first.names:
        odd = next(name for name in STATE_BOUNDS if (name in member.names) != (name in first.names))
        has, lacks = (path, first.path) if odd in member.names else (first.path, path)
        raise InputError(f"{lacks}: it lacks the variable {odd}, which {has} has. Give members the same variables.")
    if member.times != first.times:
        raise InputError(
            f"{path}: it is for {_format_times(member.times)}, but {first.path} is for {_format_times(first.times)}. "
            "Give members of one time."
        )
    for name in first.names:
        if list((sizes := member.sizes(name)).items()) != list(first.sizes(name).items()):
            raise InputError(
                f"{path}: {name} is on the grid {sizes}, but in {first.path} on {first.sizes(name)}. {_SAME_GRID}"
            )
        kind, wanted = (each.file.variables[each.sources[name].label].dtype for each in (member, first))
        if kind != wanted:
            raise InputError(f"{path}: {name} is {kind}, but {wanted} in {first.path}. Store them alike.")
    own = member.read_geometry(member.find_record(None))
    for name in ("latitude", "longitude", "level", "level_a", "level_b", "orography"):
        if (name in own.variables) != (name in geometry.variables) or (
            name in own.variables and not is_close(name, own, geometry)
        ):
            raise InputError(f"{path}: its {name} differs from that of {first.path}. {_SAME_GRID}")


def is_close(name: str, one: xr.Dataset, other: xr.Dataset) -> bool:
    """Tell whether two states have the same coordinate, but for the rounding of single precision or of packing."""
    a, b = one.variables[name].values, other.variables[name].values
    if a.shape != b.shape or np.array_equal(a, b):
        return a.shape == b.shape
    if name == "longitude":
        return np.allclose((a - b + 180) % 360 - 180, 0, atol=1e-4)
    return np.allclose(a, b, 1e-6, 0.2 if name == "orography" else 1e-5)


def require_plausible(path: Path, fields: xr.Dataset) -> None:
    """Raise InputError if a state that was read from a file has missing or absurd values."""
    if problem := find_blow_up(fields):
        raise InputError(
            f"{path}: {problem}. Check its units, valid range and missing values, or leave this member out."
        )
