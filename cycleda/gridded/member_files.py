"""Members and forecast differences in the user's own netCDF files, which are only ever read."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from cycleda.base.errors import InputError
from cycleda.base.times import format_time, parse_time
from cycleda.gridded.netcdf_files import require_whole
from cycleda.grids import grid_of
from cycleda.grids.base import Floats
from cycleda.grids.fields import STATE_BOUNDS, find_blow_up, state_names

_GEOMETRY = ("latitude", "longitude", "level", "orography")
_SAME_GRID = "Give members of one ensemble, on one grid."


@contextmanager
def open_member(path: Path) -> Iterator[xr.Dataset]:
    """Open a file whose values are read only when they are asked for. Missing ones become NaN.

    Raises:
        InputError: The file is absent, cut off or not netCDF.
    """
    try:
        if not path.is_file():
            raise InputError(f"{path}: there is no such file. Check its name.")
        with xr.open_dataset(path, engine="netcdf4", decode_times=False, decode_timedelta=False, cache=False) as file:
            require_whole(path)
            yield file.set_coords(
                [name for name in (*_GEOMETRY, "level_a", "level_b", "time") if name in file.variables]
            )
    except (OSError, RuntimeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: it cannot be read as netCDF ({cause}). Give a whole netCDF file.") from None


def inspect_ensemble(paths: Sequence[Path], time: datetime | None, fewest: int = 2) -> tuple[datetime, int]:
    """Check that files form an ensemble, with the same variables, grid and times.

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
    with open_member(paths[0]) as first:
        times, state = _read_times(paths[0], first), first.isel(time=0) if "time" in first.dims else first
        _require_convention(paths[0], state)
        for path in paths[1:]:
            with open_member(path) as other:
                _require_alike(path, other, paths[0], first)
        size = sum(state.variables[name].size for name in state_names(state))
    if time is None and not times:
        raise InputError(f"{paths[0]}: it has no `time` coordinate or `valid_time` attribute. Give --time.")
    if time and times and time not in times:
        raise InputError(f"--time: the members are for {_format_times(times)}, not {format_time(time)}. Correct it.")
    return time or times[len(times) // 2], size


def read_state(path: Path, time: datetime, selection: dict[str, slice] | None = None) -> xr.Dataset:
    """Read a member at one of its times.

    Args:
        path: A file that has been checked with the rest of its ensemble.
        time: One of its times.
        selection: Slices by dimension, to read that part of the state variables alone. Without it, all that the file
            holds is read, and implausible values raise InputError.
    """
    with open_member(path) as file:
        state = file.isel(time=_read_times(path, file).index(time)) if "time" in file.dims else file
        state = load_as_classic(
            state if selection is None else state[state_names(state)].isel(selection, missing_dims="ignore")
        )
    if selection is None:
        _require_plausible(path, state)
    return state


def read_any_state(path: Path, time: datetime | None = None) -> xr.Dataset:
    """Read and check the state at a time, or else the first. A file that states no time serves for any.

    Raises:
        InputError: The file lacks that time, breaks the convention for member files, or has implausible values.
    """
    with open_member(path) as file:
        times = _read_times(path, file)
        if time and times and time not in times:
            raise InputError(
                f"{path}: it is for {_format_times(times)}, not {format_time(time)}. Give the state of that time."
            )
        state = file.isel(time=times.index(time) if time and times else 0, missing_dims="ignore")
        _require_convention(path, state)
        state = load_as_classic(state.drop_vars("time", errors="ignore"))
    _require_plausible(path, state)
    return state


def read_times(path: Path) -> list[datetime]:
    """Return the times that a member's file states, if it states any."""
    with open_member(path) as file:
        return _read_times(path, file)


def count_differences(path: Path, members: int) -> int:
    """Count the samples for additive inflation in a file, and raise InputError if there are fewer than members."""
    with open_member(path) as file:
        count = file.sizes.get("sample", 0)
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
        for name, variable in differences.items():
            wanted = like.variables[name]
            if variable.dims != ("sample", *wanted.dims[1:]) or variable.shape != wanted.shape:
                raise InputError(f"{path}: {name} is not on the members' grid, after `sample`. Put it on that grid.")
        for name in _GEOMETRY[:3]:
            if name in part.variables and name in like.variables and not _is_close(name, part, like):
                raise InputError(f"{path}: its {name} is not the members'. Put the differences on their grid.")
        values = {name: variable.values for name, variable in differences.items()}
    for name in values:
        if not np.isfinite(values[name]).all():
            raise InputError(f"{path}: {name} is not finite everywhere. Remove those samples.")
    return values


def _read_times(path: Path, file: xr.Dataset) -> list[datetime]:
    try:
        if "time" not in file.variables:
            if file.sizes.get("time"):
                raise ValueError("its dimension `time` has no coordinate")
            return [parse_time(file.attrs["valid_time"])] if "valid_time" in file.attrs else []
        stamps = xr.decode_cf(xr.Dataset({"stamps": file.variables["time"]}))["stamps"].values.ravel()
        if stamps.dtype.kind != "M" or np.isnat(stamps).any() or not len(stamps) or (stamps[1:] <= stamps[:-1]).any():
            raise ValueError("its times are not increasing dates of the standard calendar")
    except (ValueError, OverflowError) as error:
        raise InputError(f"{path}: {error}. Give `time` CF units, such as hours since 2024-01-01.") from None
    seconds = (stamps + np.timedelta64(500, "ms")).astype("datetime64[s]")
    return [stamp.replace(tzinfo=UTC) for stamp in seconds.tolist()]


def _format_times(times: list[datetime]) -> str:
    return ", ".join(map(format_time, times)) or "no stated time"


def _require_convention(path: Path, state: xr.Dataset) -> None:
    def require(condition: Any, cause: str) -> None:
        if not condition:
            raise InputError(f"{path}: {cause}. docs/analysis.md describes member files.")

    names, variables = state_names(state), state.variables
    require(names, f"it has none of the variables {', '.join(STATE_BOUNDS)}. Rename yours")
    if "point" in state.dims:
        require(names == ["x"] and variables["x"].dims == ("point",), "a ring has one variable, x(point). Rename it")
        return
    for name in (*_GEOMETRY, "t", "q", "ps"):
        require(name in variables, f"it has no `{name}`. Add it, or rename yours")
    north, east, sigma = (variables[name] for name in _GEOMETRY[:3])
    axes = (north.dims, east.dims) == (("latitude",), ("longitude",))
    require(axes or (north.ndim == 2 and north.dims == east.dims), "latitude and longitude must be axes, or both 2-D")
    require(min(*north.shape, *east.shape) >= 2, "the grid needs at least 2 rows and 2 columns")
    require((np.abs(north.values) <= 90).all() and np.isfinite(east.values).all(), "its positions must be in degrees")
    steps = np.diff([0, *np.atleast_1d(sigma.values).ravel()])
    layered = sigma.dims == ("level",) and len(steps) > 1 and (steps > 0).all() and sigma.values[-1] <= 1
    require(layered, "`level` must be 2 or more values of pressure over surface pressure, from the top down")
    horizontal = grid_of(state).dims
    for name in (*names, "orography"):
        dims = horizontal if name in ("ps", "orography") else ("level", *horizontal)
        require(variables[name].dims == dims, f"{name} has the dimensions {variables[name].dims}. Make them {dims}")
    require(np.isfinite(variables["orography"].values).all(), "orography is not finite everywhere. Fill it in")


def _require_alike(path: Path, member: xr.Dataset, first_path: Path, first: xr.Dataset) -> None:
    if (own := state_names(member)) != (names := state_names(first)):
        odd = next(name for name in STATE_BOUNDS if (name in own) != (name in names))
        has, lacks = (path, first_path) if odd in own else (first_path, path)
        raise InputError(f"{lacks}: it lacks the variable {odd}, which {has} has. Give members the same variables.")
    if (times := _read_times(path, member)) != (wanted := _read_times(first_path, first)):
        raise InputError(
            f"{path}: it is for {_format_times(times)}, but {first_path} is for {_format_times(wanted)}. "
            "Give members of one time."
        )
    for name in names:
        if list((sizes := member[name].sizes).items()) != list(first[name].sizes.items()):
            raise InputError(
                f"{path}: {name} is on the grid {dict(sizes)}, but in {first_path} on {dict(first[name].sizes)}. "
                + _SAME_GRID
            )
        if (kind := member[name].dtype) != first[name].dtype:
            raise InputError(f"{path}: {name} is {kind}, but {first[name].dtype} in {first_path}. Store them alike.")
    for name in _GEOMETRY:
        if name in first.variables and not (
            name in member.variables and member.variables[name].equals(first.variables[name])
        ):
            raise InputError(f"{path}: its {name} differs from that of {first_path}. {_SAME_GRID}")


def _is_close(name: str, one: xr.Dataset, other: xr.Dataset) -> bool:
    a, b = one.variables[name].values, other.variables[name].values
    if a.shape != b.shape:
        return False
    if name == "longitude":
        return np.allclose((a - b + 180) % 360 - 180, 0, atol=1e-4)
    return np.allclose(a, b, 1e-6, 1e-5)


def _require_plausible(path: Path, fields: xr.Dataset) -> None:
    if problem := find_blow_up(fields):
        raise InputError(f"{path}: {problem}. Check its units (SI) and missing values, or leave this member out.")


def load_as_classic(fields: xr.Dataset) -> xr.Dataset:
    """Load fields into memory, with floating-point state variables and attributes that classic netCDF can hold."""
    fields = fields.load()
    for name in state_names(fields):
        if fields.variables[name].dtype.kind != "f":
            fields[name] = fields[name].astype(np.float32)
    holders: list[xr.Dataset | xr.Variable] = [fields, *fields.variables.values()]
    for holder in holders:
        holder.attrs = {name: _to_classic_attribute(value) for name, value in holder.attrs.items()}
    return fields


def _to_classic_attribute(value: Any) -> Any:
    array = np.asarray(value)
    if array.dtype.kind not in "iuf":
        return value if isinstance(value, str) else " ".join(map(str, array.ravel()))
    return array.astype(np.int32 if array.dtype.kind != "f" and np.all(np.abs(array) < 2**31) else float)[()]
