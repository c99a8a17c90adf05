"""Files as forecasts, and as what verifies them."""

import glob
from collections.abc import Iterable, Sequence
from contextlib import suppress
from datetime import UTC
from pathlib import Path

import netCDF4
import pandas as pd
import xarray as xr

from cycleda.base.errors import InputError
from cycleda.gridded.accumulations import PeriodRule
from cycleda.gridded.opening import as_utc, open_fields
from cycleda.grids import grid_of
from cycleda.observations import sources
from cycleda.observations.qc.background_check import ASSIMILATED
from cycleda.observations.qc.screening import WITHHELD, flag_unsound
from cycleda.observations.readers import read_observations
from cycleda.observations.readers.base import join_tables
from cycleda.observations.settings import SourceSettings
from cycleda.observations.table import OK
from cycleda.verification.files.accumulator import FORECAST, REFERENCE
from cycleda.verification.files.matching import GridVerifier
from cycleda.verification.files.points import PointVerifier, Verifier
from cycleda.verification.files.series import FieldSeries

Forecast = list[tuple[str, FieldSeries]]  # its members, with a name for each that is to be scored on its own too


def expand_patterns(patterns: Iterable[str]) -> list[Path]:
    """Expand names and glob patterns into paths, each file once. Raise InputError if one matches nothing."""
    paths: list[Path] = []
    for pattern in patterns:
        matches = [pattern] if Path(pattern).exists() else sorted(glob.glob(str(Path(pattern).expanduser())))  # noqa: PTH207
        if not matches:
            raise InputError(f"{pattern}: there is no such file. Check the name or the pattern.")
        paths += map(Path, matches)
    return list({path.resolve(): path for path in paths}.values())


def _describe_files(paths: Sequence[Path]) -> str:
    return str(paths[0]) + (f" (with {len(paths) - 1} more)" if len(paths) > 1 else "")


def _open_with_time(path: Path) -> xr.Dataset:
    """The files of a run directory give their time only in an attribute."""
    fields = open_fields(path)
    if fields["time"].isnull().all() and "GRIB" not in fields.attrs.get("format", ""):
        with suppress(AttributeError, OSError), netCDF4.Dataset(path) as file:
            return fields.assign_coords(time=[as_utc(file.valid_time)]).assign_attrs(stamped=True)
    return fields


def _concat_times(files: dict[Path, xr.Dataset]) -> xr.Dataset:
    (first, *others), name = files.values(), _describe_files(list(files))
    if not others or not all(fields.attrs.get("stamped") for fields in files.values()):
        return open_fields(files) if others else first
    if len({fields["time"].item() for fields in files.values()}) < len(files):
        raise InputError(f"{name}: two are valid at one time. Name one for each time, or use --members.")
    try:
        return xr.concat([first, *others], "time", "minimal", "minimal", "equals", join="exact").sortby("time")
    except ValueError:
        raise InputError(f"{name}: their grids differ. Verify them separately.") from None


def _drop_repeated_columns(fields: xr.Dataset) -> xr.Dataset:
    """A place counts once, also if the grid has it at both 0 and 360 degrees."""
    if "time" in fields["latitude"].dims or not (closure := (grid := grid_of(fields)).closure):
        return fields
    return fields.isel({grid.dims[closure.axis]: slice(closure.period)})


def _split_members(fields: xr.Dataset, name: str, rule: PeriodRule) -> Forecast:
    fields = _drop_repeated_columns(fields) if "latitude" in fields.variables else fields
    states = [fields.isel(member=n) for n in range(fields.sizes["member"])] if "member" in fields.dims else [fields]
    return [("", FieldSeries(state, name, rule)) for state in states]


def _require_single(members: Forecast, option: str) -> FieldSeries:
    """Return the one member of a forecast. Raise InputError, naming the command's option, if it has more."""
    if len(members) > 1:
        raise InputError(f"{option}: {members[0][1].name} holds {len(members)} members. Give one, or their mean.")
    return members[0][1]


def open_references(patterns: Iterable[str], rule: PeriodRule) -> list[FieldSeries]:
    """Open reference forecasts, as `open_forecasts` does. Raise InputError if one has several members."""
    return [_require_single(members, "--reference") for members in open_forecasts(expand_patterns(patterns), rule)]


def open_forecasts(paths: Sequence[Path], rule: PeriodRule) -> list[Forecast]:
    """Open files as forecasts. Files that start at the same time, or that do not say, make one forecast.

    Args:
        paths: Gridded files, which may have a member dimension.
        rule: For amounts of precipitation whose file states no period.

    Raises:
        InputError: A file cannot be read, or the files of one forecast do not fit together.
    """
    groups: dict[bytes, dict[Path, xr.Dataset]] = {}
    for path in paths:
        fields = _open_with_time(path)
        starts = pd.unique(fields["reference_time"].values).tobytes() if "reference_time" in fields.variables else b""
        groups.setdefault(starts, {})[path] = fields
    return [_split_members(_concat_times(files), _describe_files(list(files)), rule) for files in groups.values()]


def open_ensemble(paths: Sequence[Path], rule: PeriodRule) -> Forecast:
    """Open one file for each member as a single ensemble forecast, with the members named after their files.

    Raises:
        InputError: There are fewer than two files, or they differ in grid or times.
    """
    if len(paths) < 2:
        raise InputError("--members: an ensemble needs at least two different files. Name one for each member.")
    series = [_require_single(_split_members(_open_with_time(path), str(path), rule), "--members") for path in paths]
    for other in series[1:]:
        # The ends of periods of precipitation may be times that no other variable has.
        has_rain_alike = ("precip" in other.fields) == ("precip" in series[0].fields)
        same_times = other.times.equals(series[0].times) if has_rain_alike else other.times.isin(series[0].times).any()
        for what, same in (("grid", other.shares_grid(series[0])), ("times", same_times)):
            if not same:
                raise InputError(f"--members: {other.name} differs from {series[0].name} in its {what}. Leave it out.")
    distinct = len({path.name for path in paths} - {FORECAST, REFERENCE}) == len(paths)
    return [(path.name if distinct else str(path.absolute()), each) for path, each in zip(paths, series, strict=True)]


def open_verifiers(
    against: Sequence[str],
    source_settings: Sequence[SourceSettings],
    rule: PeriodRule,
    times: set[pd.Timestamp],
) -> list[Verifier]:
    """Open the analyses and observations that forecasts are verified against.

    Args:
        against: Names or patterns of files. Each is tried as a grid, and then as observations.
        source_settings: Further sources of observations, from the settings.
        rule: For amounts of precipitation whose file states no period.
        times: The forecasts' valid times in UTC, which fill in the sources' dated names.

    Returns:
        All the grids as one verifier, and all the usable observations as another, as far as there are any.

    Raises:
        InputError: A file is absent or unreadable, or there is nothing to verify against.
    """
    grids: dict[Path, xr.Dataset] = {}
    tables, table_paths = [], []
    for path in expand_patterns(against):
        try:
            grids[path] = _open_with_time(path)
        except InputError as grid_error:
            try:
                tables.append(read_observations(path))
                table_paths.append(path)
            except InputError as table_error:
                raise InputError(f"As a grid: {grid_error}\nAs observations: {table_error}") from None
    for source in source_settings:
        moments = [time.to_pydatetime().replace(tzinfo=UTC) for time in sorted(times)]
        if not (found := dict.fromkeys(filter(None, (sources.fetch_source(source, time) for time in moments)))):
            missing = sources.display_name(source, moments[0])
            raise InputError(f"{missing}: there is no such file. Correct observations.sources.")
        tables += [read_observations(path, source) for path in found]
        table_paths += found
    verifiers: list[Verifier] = []
    if grids:
        members = _split_members(_concat_times(grids), _describe_files(list(grids)), rule)
        verifiers.append(GridVerifier(_require_single(members, "--against")))
    if tables:
        table = join_tables(tables)
        table = flag_unsound(table.assign(flag=table["flag"].replace([ASSIMILATED, WITHHELD], OK)))
        verifiers.append(PointVerifier(table, _describe_files(table_paths), rule.wanted))
    if not verifiers:
        raise InputError("there is nothing to verify against. Give --against, or observations.sources in --settings.")
    return verifiers
