"""A forecast ensemble's totals over one day."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from cycleda.base.accounting import Ledger
from cycleda.base.errors import InputError
from cycleda.base.times import fill_template, format_time
from cycleda.gridded.accumulations import PeriodRule, collect_precipitation, describe_periods, has_precipitation
from cycleda.gridded.opening import open_fields
from cycleda.gridded.pieces import Mesh
from cycleda.gridded.rain_records import extract_mesh
from cycleda.grids.base import Floats
from cycleda.precipitation.paths import require_files

DAY = timedelta(days=1)


def forecast_files(patterns: Sequence[str], end: datetime) -> list[Path]:
    """List the forecast's files for the day that ends at `end`. Raise InputError if one is absent.

    A date in a name stands for the beginning of the day.
    """
    return require_files((fill_template(pattern, end - DAY) for pattern in patterns), "background.forecast")


def read_forecast(paths: Sequence[Path], end: datetime, rule: PeriodRule) -> tuple[Mesh, list[Floats]]:
    """Read each member's total over the 24 h up to `end`. A file holds one member or several.

    Args:
        paths: The members' files.
        end: When the day ends.
        rule: For amounts that have no period.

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
        members += list(_daily_total(fields, end, path, rule).astype(np.float32).reshape(-1, np.prod(mesh.shape)))
    if len(members) < 2:
        raise InputError(f"{paths[0]}: a forecast ensemble needs at least 2 members. Name more in background.forecast.")
    return meshes[0], members


def account_for_forecast(paths: Sequence[Path]) -> None:
    """Note the variables of the first member's file that are not precipitation."""
    with open_fields(paths[0]) as fields:
        names = [*map(str, fields.data_vars), *filter(None, fields.attrs.get("left_out", "").split("; "))]
    rain = [name for name in names if name.startswith("precip") and " " not in name]
    ledger = Ledger(paths[0], "variables", len(names))
    ledger.leave_out("that are not its precipitation", names=[name for name in names if name not in rain])
    ledger.close(len(rain))


def _daily_total(fields: xr.Dataset, end: datetime, path: Path, rule: PeriodRule) -> Floats:
    if not has_precipitation(fields):
        raise InputError(f"{path}: it holds no precipitation. `cycleda fields` shows what it does hold.")
    if fields["time"].isnull().any():
        raise InputError(f"{path} does not say when it is valid. Give it a time coordinate.")
    rain, last = collect_precipitation(fields, str(path), rule), pd.Timestamp(end.replace(tzinfo=None))
    if (total := rain.total((last - DAY, last))) is None:
        raise InputError(
            f"{path}: it has no precipitation over the 24 h ending {format_time(end)}, but "
            f"{describe_periods(rain.spans)}. Check start and day_ends."
        )
    return total
