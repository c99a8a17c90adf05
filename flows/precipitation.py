"""Daily precipitation maps from gauges: the days that are not done are shared out among the workers."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import date
from pathlib import Path
from typing import Any

from prefect import flow

from cycleda.flows.runtime.executors import Executor
from cycleda.flows.runtime.launch import launch, locked_directory
from cycleda.flows.runtime.reporting import error_class
from cycleda.precipitation.inputs import format_days
from cycleda.stages.precipitation_plan import MappingPlan, read_gauges, require_gauges
from cycleda.store.precipitation import PrecipitationRun
from cycleda.tasks.precipitation import map_days

Progress = Callable[[int, int], None]
"""Is called with the number of days that have been mapped, and the number that were to be."""

_MAX_DAYS_PER_TASK = 31
_TASKS_PER_SLOT = 8


@flow(name="cycleda-precip-days", persist_result=False, validate_parameters=False)
def days_flow(run: Path, days: list[date], executor: Executor, progress: Progress) -> None:
    """Map some days, in batches. A batch that fails stops no other.

    Args:
        run: The directory of maps, whose lock the caller holds.
        days: The days to map, whose gauges are stored.
        executor: Runs the tasks.
        progress: Is called as each batch ends.
    """
    size = min(math.ceil(len(days) / (_TASKS_PER_SLOT * executor.slots)), _MAX_DAYS_PER_TASK)
    _, threads = executor.capacity(tasks=len(days))
    submitted: deque[tuple[int, Any]] = deque()
    failures: dict[int, Exception] = {}
    for first in range(0, len(days), size):
        submitted.append((first, executor.submit(map_days, run, days[first : first + size], threads)))
        while len(submitted) > (executor.backlog if first + size < len(days) else 0):
            start, future = submitted.popleft()
            try:
                executor.result(future)
            except Exception as error:
                failures[start] = error
            progress(min(start + size, len(days)), len(days))
    if failures:
        maps, cause = PrecipitationRun.opened(run), failures[min(failures)]
        left = format_days([day for start in failures for day in days[start : start + size] if not maps.is_done(day)])
        message = f"{str(cause).rstrip('.') or repr(cause)}. Not mapped were {left}. The rest are kept."
        raise error_class(cause)(message) from cause


@contextmanager
def locked_maps(run: PrecipitationRun) -> Iterator[None]:
    """Hold the lock of a directory of maps, with the settings recorded."""
    run.require_compatible()
    with locked_directory(run.path, run.settings.executor):
        run.record()
        yield


def update_maps(
    run: PrecipitationRun, plan: MappingPlan, progress: Progress = lambda *_: None
) -> tuple[list[date], int]:
    """Store each planned day's gauges, and map the days that are not done. The caller holds the lock.

    A day with new gauges is mapped again, and one whose gauge files are gone is kept.

    Returns:
        The days that have gauges, and how many of them had to be mapped.
    """
    for day, table in read_gauges(run.settings, plan):
        if len(table):
            run.store_gauges(day, table)
    days = [day for day in plan.days if run.file("gauges", day).exists()]
    require_gauges(run.settings, plan.days, days)
    if pending := [day for day in days if not run.is_done(day)]:
        name = f"{run.settings.name} {pending[0]} to {pending[-1]}"
        launch(days_flow, name, run.settings.executor, run.path, pending, progress=progress)
    return days, len(pending)
