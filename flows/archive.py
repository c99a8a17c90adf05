"""Filling a run's archive of forecast differences: as its cycles go, or afterwards."""

from datetime import timedelta
from pathlib import Path
from typing import Any

from prefect import flow

from cycleda.base.errors import InputError
from cycleda.base.times import format_duration, parse_time
from cycleda.flows.executors import Executor, open_executor
from cycleda.flows.launching import server_host
from cycleda.flows.server import prefect_api
from cycleda.store.archives import has_difference, has_lagged
from cycleda.store.lock import write_lock
from cycleda.store.run import Cycle, experiment_of
from cycleda.store.status import run_status
from cycleda.tasks.archive import archive_difference, forecast_lagged

USUAL_LEAD = timedelta(hours=12)


def submit_difference(cycle: Cycle, executor: Executor) -> list[Any]:
    """Beside the cycle's forecasts, if its archive grows. Return the futures."""
    if not (lead := cycle.experiment.analysis.growing_lead) or not has_lagged(cycle, lead):
        return []
    lagged = executor.submit(forecast_lagged, cycle, lead)
    if not has_difference(cycle, lead):
        return [lagged]
    return [lagged, executor.submit(archive_difference, cycle, lead, after=[lagged])]


def fill_archive(run: Path) -> Path:
    """From the cycles that are done."""
    experiment = experiment_of(run)
    with write_lock(run):
        if experiment.executor.kind == "inline":
            _fill(run)
        else:
            with prefect_api(run, server_host(experiment.executor)):
                archive_flow(run)
    return Cycle(run, experiment.start).archive


@flow(name="cycleda-archive", persist_result=False, validate_parameters=False)
def archive_flow(run: Path) -> None:
    """Long minus short forecasts from the analyses of a run."""
    _fill(run)


def _fill(run: Path) -> None:
    experiment, cycles = experiment_of(run), []
    lead = experiment.analysis.history.lead if experiment.analysis.history else USUAL_LEAD
    lead = -(-lead // experiment.interval) * experiment.interval
    for entry in run_status(run)["cycles"]:
        if entry["state"] != "done":
            break
        cycles.append(Cycle(run, parse_time(entry["cycle"])))
    if not any(has_difference(cycle, lead) for cycle in cycles):
        raise InputError(f"{run}: a difference needs more than {format_duration(2 * lead)} of cycles. Run more first.")
    with open_executor(run, experiment.executor) as executor:
        for task, applies in ((forecast_lagged, has_lagged), (archive_difference, has_difference)):
            executor.results(*[executor.submit(task, cycle, lead) for cycle in cycles if applies(cycle, lead)])
