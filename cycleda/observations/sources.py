"""Finding and reading the files that hold one cycle's observations."""

import re
from datetime import datetime, timedelta
from functools import lru_cache
from pathlib import Path

import pandas as pd

from cycleda.base.errors import InputError
from cycleda.observations.readers import read_observations
from cycleda.observations.settings import ObservationSettings, SourceSettings
from cycleda.observations.table import empty_table

_TIME = re.compile(r"\{time:([^{}]+)\}")


def is_per_cycle(source: SourceSettings) -> bool:
    return bool(_TIME.search(source.path))


def path_at(source: SourceSettings, time: datetime) -> Path:
    return Path(_TIME.sub(lambda match: time.strftime(match[1]), source.path))


def stamps(settings: ObservationSettings, time: datetime) -> dict[str, list[int] | None]:
    """The size and modification time of each of a cycle's files, or None for one that is absent."""
    return {str(path): _stamp(path) for path in (path_at(source, time) for source in settings.sources)}


def missing_error(path: Path | str) -> InputError:
    return InputError(
        f"{path}: this observation file does not exist. Correct observations.sources, supply the file, or set "
        "observations.when_missing to continue."
    )


def read_source(source: SourceSettings, path: Path) -> pd.DataFrame:
    """A whole file. One that serves many cycles is read once by each process, until it changes."""
    if is_per_cycle(source):
        return read_observations(path, source)
    return _remembered(path, source.model_dump_json(), str(_stamp(path)))


def gather(settings: ObservationSettings, time: datetime, interval: timedelta) -> pd.DataFrame:
    """The rows that belong to a cycle: all of a file that is its own, and from others, those nearest to its time."""
    tables, half = [], max(interval, settings.window or interval) / 2
    for source in settings.sources:
        path = path_at(source, time)
        if is_per_cycle(source) and not path.exists():
            if settings.when_missing == "fail":
                raise missing_error(path)
            continue
        table = read_source(source, path)
        if path in (path_at(source, time - interval), path_at(source, time + interval)):
            table = table[(table["time"] > time - half) & (table["time"] <= time + half)]
        tables.append(table)
    return pd.concat(tables, ignore_index=True) if tables else empty_table()


def _stamp(path: Path) -> list[int] | None:
    try:
        status = path.stat()
    except FileNotFoundError:
        return None
    return [status.st_size, status.st_mtime_ns]


@lru_cache(maxsize=8)
def _remembered(path: Path, options: str, stamp: str) -> pd.DataFrame:
    return read_observations(path, SourceSettings.model_validate_json(options))
