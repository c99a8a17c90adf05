"""Filling a run's archive of forecast differences: as its cycles go, or afterwards."""

from datetime import timedelta
from itertools import takewhile
from pathlib import Path
from typing import Any

from prefect import flow

from cycleda.base.errors import InputError
from cycleda.base.times import format_duration, parse_time
from cycleda.flows.runtime.executors import Executor
from cycleda.flows.runtime.launch import launch
from cycleda.store.archives import has_difference, has_lagged
from cycleda.store.lock import write_lock
from cycleda.store.run import Cycle, experiment_of
from cycleda.store.status import run_status
from cycleda.tasks.archive import archive_difference, forecast_lagged

DEFAULT_LEAD = timedelta(hours=12)


@flow(name="cycleda-archive", persist_result=False, validate_parameters=False)
def archive_flow(run: Path, count: int, lead: timedelta, executor: Executor) -> None:
    """Store forecasts of twice `lead` minus forecasts of `lead`, valid at each of a run's first `count` cycles."""
    cycles = [Cycle(run, time) for time in experiment_of(run).times(count)]
    for task, applies in ((forecast_lagged, has_lagged), (archive_difference, has_difference)):
        executor.results(*[executor.submit(task, cycle, lead) for cycle in cycles if applies(cycle, lead)])


def fill_archive(run: Path) -> Path:
    """Fill a run's archive from the cycles that are done, and return the archive's folder.

    Raises:
        InputError: Too few cycles are done to give one difference.
    """
    experiment = experiment_of(run)
    lead = experiment.analysis.history.lead if experiment.analysis.history else experiment.growing_lead or DEFAULT_LEAD
    lead = -(-lead // experiment.interval) * experiment.interval
    with write_lock(run):
        done = list(takewhile(lambda entry: entry["state"] == "done", run_status(run)["cycles"]))
        if not done or not has_difference(Cycle(run, parse_time(done[-1]["cycle"])), lead):
            span = format_duration(2 * lead)
            raise InputError(f"{run}: a difference needs more than {span} of cycles. Run more first.")
        launch(archive_flow, f"archive of {experiment.name}", experiment.executor, run, len(done), lead)
    return Cycle(run, experiment.start).archive


def submit_difference(cycle: Cycle, executor: Executor) -> list[Any]:
    """Submit a cycle's additions to the archive, if the archive grows with the run, and return their futures."""
    if not (lead := cycle.experiment.growing_lead) or not has_lagged(cycle, lead):
        return []
    lagged = executor.submit(forecast_lagged, cycle, lead)
    if not has_difference(cycle, lead):
        return [lagged]
    return [lagged, executor.submit(archive_difference, cycle, lead, after=[lagged])]
