"""Mapping days of precipitation."""

from datetime import date
from pathlib import Path

from prefect.utilities.timeout import timeout

from cycleda.stages.precipitation import map_day
from cycleda.store.precipitation import PrecipitationRun
from cycleda.tasks.base import step


@step
def map_days(path: Path, days: list[date], threads: int) -> None:
    """Map these days in the directory `path`. A second attempt skips the days that the first finished."""
    run = PrecipitationRun.opened(path)
    limit = run.settings.executor.timeout
    for day in days:
        if not run.is_done(day):
            with timeout(limit.total_seconds() if limit else None):
                map_day(run, day, threads)
