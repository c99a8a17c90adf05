"""Finding and reading the files that hold one cycle's observations."""

import re
from contextlib import suppress
from datetime import datetime, timedelta
from functools import lru_cache
from pathlib import Path

import pandas as pd

from cycleda.base.accounting import Ledger
from cycleda.base.errors import InputError, RunError, warn
from cycleda.base.files import file_stamp
from cycleda.base.times import TIME_FIELD, fill_template
from cycleda.observations.downloads import Forbidden, cached_path, fetch, is_url, redact_url
from cycleda.observations.operators.precomputed import match_ensemble_size
from cycleda.observations.readers import expand_wildcards, read_observations
from cycleda.observations.readers.base import join_tables
from cycleda.observations.settings import ObservationSettings, SourceSettings
from cycleda.observations.table import ELEVATION

_MAX_SHARED_SPAN = timedelta(days=367)  # of a file whose name holds a time


def is_per_cycle(source: SourceSettings) -> bool:
    """Tell whether the source's path holds a cycle's time."""
    return bool(TIME_FIELD.search(source.path))


def is_remote(source: SourceSettings) -> bool:
    """Tell whether the source has to be downloaded."""
    return is_url(source.path.removeprefix("file://"))


def display_name(source: SourceSettings, time: datetime) -> str:
    """Return the path or URL of a cycle's file, without any password, for messages and records."""
    return redact_url(_fill_path(source, time))


def local_path(source: SourceSettings, time: datetime) -> Path:
    """Return where a cycle's file is on disk, or will be once it is fetched."""
    location = _fill_path(source, time)
    return cached_path(location) if is_remote(source) else Path(location)


def source_exists(source: SourceSettings, time: datetime) -> bool:
    """Tell whether a cycle's file is on disk or in the cache, without fetching it."""
    return bool(expand_wildcards(local_path(source, time)))


def fetch_source(source: SourceSettings, time: datetime, optional: bool = False) -> Path | None:
    """Return a cycle's file on disk, fetched if need be, or None if it does not exist. It raises as `fetch` does.

    If the file is `optional`, one that the server forbids counts as absent, with a warning.
    """
    if not is_remote(source):
        return local_path(source, time) if source_exists(source, time) else None
    try:
        return fetch(_fill_path(source, time), source)
    except Forbidden as error:
        if not optional:
            remedy = " To go without such files, set observations.when_missing to continue."
            raise Forbidden(f"{error}{remedy if is_per_cycle(source) else ''}") from None
        warn(f"{error} It counts as missing.")
        return None


def source_stamps(settings: ObservationSettings, time: datetime) -> dict[str, list[int] | None]:
    """Return the size and modification time in ns of each of a cycle's files by name, or None for an absent one.

    A URL that is not cached gets one attempt, and counts as absent if that fails. The cause is reported when the cycle
    reads it. Its time is 0, so that fetching it again does not make it new.
    """
    found = {}
    for source in settings.sources:
        if is_remote(source):
            with suppress(InputError, RunError):
                fetch(_fill_path(source, time), source, retry=False)
        stamp = _stamp(local_path(source, time))
        found[display_name(source, time)] = [stamp[0], 0] if stamp and is_remote(source) else stamp
    return found


def missing_file_error(source: SourceSettings, time: datetime) -> InputError:
    """Return the error, with its remedy, for a cycle's file that does not exist."""
    remedy = ", or set observations.when_missing to continue" if is_per_cycle(source) else ""
    if not is_remote(source) and re.search(r"\{|%[YymdH]|YYYY", display_name(source, time)):
        remedy += ". In a path, a cycle's time is written as {time:%Y%m%d%H}"
    return InputError(
        f"{display_name(source, time)}: this observation file does not exist. "
        f"Supply it or correct observations.sources{remedy}."
    )


def read_source(source: SourceSettings, path: Path) -> pd.DataFrame:
    """Read a whole file into a table. One that serves many cycles is read once by each process, until it changes.

    The elevation below profiles is left out, since only the writers use it.
    """
    if is_per_cycle(source):
        table = read_observations(path, source)
    else:
        table = _read_cached(path, source.model_dump_json(), str(_stamp(path)))
    return table.drop(columns=ELEVATION, errors="ignore")


def gather_observations(
    settings: ObservationSettings,
    time: datetime,
    interval: timedelta,
    members: int | None = None,
    span: tuple[datetime, datetime] | None = None,
) -> pd.DataFrame:
    """Read a cycle's rows from every source: all of a file that is its own, and from others those nearest to its time.

    Args:
        settings: The experiment's `observations` section.
        time: The cycle's time.
        interval: The time between cycles.
        members: The ensemble's size, against which equivalents that come with a file are checked.
        span: The first and last time to take, in place of those nearest.

    Raises:
        InputError: A file cannot be read, or is absent and `when_missing` does not allow that.
        RunError: A download failed.
    """
    tables, half = [], max(interval, settings.window or interval) / 2
    for source in settings.sources:
        optional = settings.when_missing != "fail" and is_per_cycle(source)
        if (path := fetch_source(source, time, optional)) is None:
            if not optional:
                raise missing_file_error(source, time)
            continue
        table = read_source(source, path)
        if path in (local_path(source, time - interval), local_path(source, time + interval)):
            times = table["time"]
            if is_per_cycle(source) and not span:
                _count_strays(source, times, time, interval)
            table = table[times.between(*span) if span else (times >= time - half) & (times < time + half)]
        tables.append(match_ensemble_size(table, members, settings, display_name(source, time)) if members else table)
    return join_tables(tables)


def _count_strays(source: SourceSettings, times: pd.Series, time: datetime, interval: timedelta) -> None:
    """Of a file that serves some cycles, as a day's does, note the rows whose own cycle reads another file."""
    steps = ((times - time + interval / 2) // interval).value_counts()
    near = steps[abs(steps.index) <= _MAX_SHARED_SPAN / interval]
    path = local_path(source, time)
    used = sum(count for step, count in near.items() if local_path(source, time + int(step) * interval) == path)
    ledger = Ledger(display_name(source, time), "values", len(times))
    ledger.leave_out("that have no time", times.isna().sum())
    ledger.leave_out("that are nearest to a cycle that reads another file", steps.sum() - used)
    ledger.close(used)


def _fill_path(source: SourceSettings, time: datetime) -> str:
    return fill_template(source.path.removeprefix("file://"), time)


def _stamp(path: Path) -> list[int] | None:
    try:
        found = [file_stamp(file) for file in expand_wildcards(path)]
    except FileNotFoundError:
        return None
    return [sum(size for size, _ in found), max(time for _, time in found)] if found else None


@lru_cache(maxsize=8)
def _read_cached(path: Path, options: str, stamp: str) -> pd.DataFrame:
    return read_observations(path, SourceSettings.model_validate_json(options))
