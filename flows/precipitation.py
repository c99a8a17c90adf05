"""Daily precipitation maps: hold the directory, and share out the days that are not done."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Any

from prefect import flow
from prefect.context import FlowRunContext

from cycleda.base.errors import InputError, RunError
from cycleda.base.threads import usable_cores
from cycleda.flows.executors import Executor, open_executor
from cycleda.flows.launching import ensure_directory, run_name, server_host
from cycleda.flows.precipitation_plan import Plan, planned_gauges, require_gauges
from cycleda.flows.server import prefect_api, users_api
from cycleda.precipitation.inputs import format_days
from cycleda.store.lock import write_lock
from cycleda.store.precipitation import PrecipitationRun
from cycleda.tasks.precipitation import map_days

Progress = Callable[[int, int], None]  # of the days that are mapped, and of those that were to be

_MAX_DAYS_IN_TASK = 31
_TASKS_FOR_EACH_SLOT = 8


@dataclass(frozen=True)
class Outcome:
    days: list[date]  # those that have gauges
    worked: int


@contextmanager
def claimed(run: PrecipitationRun) -> Iterator[None]:
    """Hold the directory, with the settings recorded."""
    run.require_compatible()
    if run.settings.executor.kind != "inline":
        users_api()
    with write_lock(ensure_directory(run.path)):
        run.record()
        yield


def bring_up_to_date(run: PrecipitationRun, planned: Plan, progress: Progress = lambda *_: None) -> Outcome:
    """The caller holds the lock. A day with new gauges is done again, and one whose files are gone is kept."""
    for day, table in planned_gauges(run.settings, planned):
        if len(table):
            run.store_gauges(day, table)
    days = [day for day in planned.days if run.file("gauges", day).exists()]
    require_gauges(run.settings, planned.days, days)
    if pending := [day for day in days if not run.is_done(day)]:
        _PROGRESS.set(progress)
        if run.settings.executor.kind == "inline" or FlowRunContext.get():
            _map(run, pending)
        else:
            name = run_name(f"{run.settings.name} {pending[0]} to {pending[-1]}")
            with prefect_api(run.path, server_host(run.settings.executor)):
                days_flow.with_options(flow_run_name=lambda: name)(run.path, pending)
    return Outcome(days, len(pending))


_PROGRESS: ContextVar[Progress] = ContextVar("progress")


@flow(name="cycleda-precip-days", persist_result=False, validate_parameters=False)
def days_flow(run: Path, days: list[date]) -> None:
    """The maps of these days."""
    _map(PrecipitationRun.opened(run), days)


def _map(run: PrecipitationRun, days: list[date]) -> None:
    """A task that fails stops no other."""
    failures: list[tuple[list[date], Exception]] = []
    with open_executor(run.path, run.settings.executor) as executor:
        for done, (batch, future) in _submitted(run, days, executor):
            try:
                executor.results(future)
            except Exception as error:
                failures.append((batch, error))
            _PROGRESS.get()(done, len(days))
    if failures:
        left, first = [day for batch, _ in failures for day in batch if not run.is_done(day)], failures[0][1]
        kind = InputError if isinstance(first, InputError) else RunError
        raise kind(
            f"{str(first).rstrip('.') or repr(first)}. Not mapped were {format_days(left)}. The rest are kept."
        ) from first


def _submitted(
    run: PrecipitationRun, days: list[date], executor: Executor
) -> Iterator[tuple[int, tuple[list[date], Any]]]:
    """Each task with the count of days up to its last. Enough are submitted ahead to keep every worker busy."""
    settings, size = run.settings.executor, math.ceil(len(days) / (_TASKS_FOR_EACH_SLOT * executor.slots))
    size, ahead = min(size, _MAX_DAYS_IN_TASK), 0 if settings.kind == "inline" else 4 * executor.slots
    if settings.kind == "slurm":
        threads = settings.slurm.cores // settings.slurm.workers_per_job
    else:
        threads = usable_cores() // min(executor.slots, len(days))
    waiting: deque[tuple[int, tuple[list[date], Any]]] = deque()
    for first in range(0, len(days), size):
        batch = days[first : first + size]
        waiting.append((first + len(batch), (batch, executor.submit(map_days, run.path, batch, max(threads, 1)))))
        if len(waiting) > ahead:
            yield waiting.popleft()
    yield from waiting
