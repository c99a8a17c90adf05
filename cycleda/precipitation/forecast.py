"""A forecast ensemble's totals over one day."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import xarray as xr

from cycleda.base.errors import InputError
from cycleda.base.times import fill_template, format_time
from cycleda.gridded.opening import open_fields
from cycleda.gridded.pieces import Mesh
from cycleda.grids.base import Floats
from cycleda.precipitation.archive import extract_mesh
from cycleda.precipitation.paths import require_files

DAY = timedelta(days=1)


def forecast_files(patterns: Sequence[str], end: datetime) -> list[Path]:
    """List the forecast's files for the day that ends at `end`. Raise InputError if one is absent.

    A date in a name stands for the beginning of the day.
    """
    return require_files((fill_template(pattern, end - DAY) for pattern in patterns), "background.forecast")


def read_forecast(paths: Sequence[Path], end: datetime) -> tuple[Mesh, list[Floats]]:
    """Read each member's total over the 24 h up to `end`. A file holds one member or several.

    Returns:
        The grid, and each member's total [cell] in mm.

    Raises:
        InputError: The grids differ, a file cannot give that total, or there are fewer than two members.
    """
    meshes, members = [], []
    for path in paths:
        fields = open_fields(path)
        meshes.append(mesh := extract_mesh(fields))
        if not mesh.matches(meshes[0]):
            raise InputError(f"{path}: its grid differs from that of {paths[0]}. Give members on one grid.")
        members += list(np.maximum(_daily_total(fields, end, path), 0).reshape(-1, np.prod(mesh.shape)))
    if len(members) < 2:
        raise InputError(f"{paths[0]}: a forecast ensemble needs at least 2 members. Name more in background.forecast.")
    return meshes[0], members


def _daily_total(fields: xr.Dataset, end: datetime, path: Path) -> Floats:
    """From one period of 24 h, from shorter ones that fill it, or from two totals since the forecast's start."""
    if "precip" not in fields:
        raise InputError(f"{path}: it holds no precipitation. `cycleda fields` shows what it does hold.")
    last, day = np.datetime64(end.replace(tzinfo=None), "s"), np.timedelta64(24, "h")
    ends = fields["time"].values.astype("datetime64[s]")
    begins = ends - np.where(np.isnat(periods := fields["precip_period"].values), day, periods)
    if np.isnat(periods).any() and (np.diff(ends) < day).any():
        raise InputError(f"{path}: it does not say over what periods its precipitation fell. Add time bounds.")

    total, time = np.zeros((), np.float32), last
    while len(found := np.flatnonzero(ends == time)) and begins[found[0]] < time:
        total, time = total + fields["precip"][found[0]].values, begins[found[0]]
        if time == last - day:
            return total
        if len(before := np.flatnonzero((ends == last - day) & (begins == time))):
            return total - fields["precip"][before[0]].values
    raise InputError(
        f"{path}: it has no precipitation over the 24 h ending {format_time(end)}; its times run from {ends[0]} to "
        f"{ends[-1]}. Check start and day_ends."
    )
