"""Files as forecasts, and as what verifies them. A `period` is that of rain in a file that states none."""

import glob
from collections.abc import Iterable, Sequence
from contextlib import suppress
from datetime import UTC, timedelta
from pathlib import Path

import netCDF4
import pandas as pd
import xarray as xr

from cycleda.base.errors import InputError
from cycleda.gridded.opening import as_utc, open_fields
from cycleda.observations import sources
from cycleda.observations.qc.background_check import ASSIMILATED
from cycleda.observations.qc.screening import WITHHELD, flag_unsound
from cycleda.observations.readers import read_observations
from cycleda.observations.readers.base import join_tables
from cycleda.observations.settings import SourceSettings
from cycleda.observations.table import OK
from cycleda.verification.files.matching import Analyses, Points
from cycleda.verification.files.series import Series
from cycleda.verification.files.tally import FORECAST, REFERENCE

Forecast = list[tuple[str, Series]]  # its members, with a name for each that is to be scored on its own too


def expanded(patterns: Iterable[str]) -> list[Path]:
    paths: list[Path] = []
    for pattern in patterns:
        found = [pattern] if Path(pattern).exists() else sorted(glob.glob(str(Path(pattern).expanduser())))  # noqa: PTH207
        if not found:
            raise InputError(f"{pattern}: there is no such file. Check the name or the pattern.")
        paths += map(Path, found)
    return list({path.resolve(): path for path in paths}.values())


def _name(paths: Sequence[Path]) -> str:
    return str(paths[0]) + (f" (with {len(paths) - 1} more)" if len(paths) > 1 else "")


def _opened(path: Path) -> xr.Dataset:
    """The files of a run directory give their time only in an attribute."""
    fields = open_fields(path)
    if fields["time"].isnull().all() and "GRIB" not in fields.attrs.get("format", ""):
        with netCDF4.Dataset(path) as file, suppress(AttributeError):
            return fields.assign_coords(time=[as_utc(file.valid_time)]).assign_attrs(stamped=True)
    return fields


def _together(files: dict[Path, xr.Dataset]) -> xr.Dataset:
    first, *others = files.values()
    if not others or not all(fields.attrs.get("stamped") for fields in files.values()):
        return open_fields(files) if others else first
    if len({fields["time"].item() for fields in files.values()}) < len(files):
        raise InputError(f"{_name(list(files))}: two are valid at one time. Name one for each time, or use --members.")
    try:
        return xr.concat([first, *others], "time", "minimal", "minimal", "equals", join="exact").sortby("time")
    except ValueError:
        raise InputError(f"{_name(list(files))}: their grids differ. Verify them separately.") from None


def _members(fields: xr.Dataset, name: str, period: timedelta | None) -> Forecast:
    states = [fields.isel(member=n) for n in range(fields.sizes["member"])] if "member" in fields.dims else [fields]
    return [("", Series(state, name, period)) for state in states]


def only_member(members: Forecast, option: str) -> Series:
    if len(members) > 1:
        raise InputError(f"{option}: {members[0][1].name} holds {len(members)} members. Give one, or their mean.")
    return members[0][1]


def by_start(paths: Sequence[Path], period: timedelta | None) -> list[Forecast]:
    """Files that start at the same time, or that do not say, make one forecast."""
    groups: dict[bytes, dict[Path, xr.Dataset]] = {}
    for path in paths:
        fields = _opened(path)
        starts = pd.unique(fields["reference_time"].values).tobytes() if "reference_time" in fields.variables else b""
        groups.setdefault(starts, {})[path] = fields
    return [_members(_together(files), _name(list(files)), period) for files in groups.values()]


def as_ensemble(paths: Sequence[Path], period: timedelta | None) -> Forecast:
    if len(paths) < 2:
        raise InputError("--members: an ensemble needs at least two different files. Name one for each member.")
    series = [only_member(_members(_opened(path), str(path), period), "--members") for path in paths]
    for other in series[1:]:
        for what, same in (
            ("grid", other.shares_grid(series[0])),
            ("times", other.times.equals(series[0].times)),
            ("variables", set(other.variables) == set(series[0].variables)),
        ):
            if not same:
                raise InputError(f"--members: {other.name} differs from {series[0].name} in its {what}. Leave it out.")
    distinct = len({path.name for path in paths} - {FORECAST, REFERENCE}) == len(paths)
    return [(path.name if distinct else str(path.absolute()), each) for path, each in zip(paths, series, strict=True)]


def open_verifiers(
    against: Sequence[str], listed: Sequence[SourceSettings], period: timedelta | None, times: set[pd.Timestamp]
) -> list[Analyses | Points]:
    grids: dict[Path, xr.Dataset] = {}
    tables = []
    for path in expanded(against):
        try:
            grids[path] = _opened(path)
        except InputError as as_grid:
            try:
                tables.append(read_observations(path))
            except InputError as as_points:
                raise InputError(f"As a grid: {as_grid}\nAs observations: {as_points}") from None
    for source in listed:
        moments = [time.to_pydatetime().replace(tzinfo=UTC) for time in sorted(times)]
        if not (found := dict.fromkeys(filter(None, (sources.obtain(source, time) for time in moments)))):
            raise InputError(
                f"{sources.name_at(source, moments[0])}: there is no such file. Correct observations.sources."
            )
        tables += [read_observations(path, source) for path in found]
    verifiers: list[Analyses | Points] = []
    if grids:
        fields = _together(grids)
        verifiers.append(Analyses(only_member(_members(fields, _name(list(grids)), period), "--against")))
    if tables:
        table = join_tables(tables)
        table = flag_unsound(table.assign(flag=table["flag"].replace([ASSIMILATED, WITHHELD], OK)))
        neighbours = (table["flag"] == "duplicate") & (table["variable"] == "precip")  # Points counts a gauge once
        verifiers.append(Points(table[(table["flag"] == OK) | neighbours], period))
    if not verifiers:
        raise InputError("there is nothing to verify against. Give --against, or observations.sources in --settings.")
    return verifiers
