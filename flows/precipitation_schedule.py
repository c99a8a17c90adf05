"""The deployment that maps each day when it is due."""

import warnings
from collections.abc import Callable
from datetime import UTC, date, datetime, timedelta
from pathlib import Path

from prefect import flow, get_run_logger
from prefect.artifacts import create_table_artifact
from prefect.deployments.runner import RunnerDeployment
from prefect.runtime import flow_run
from prefect.schedules import Interval
from prefect.types.entrypoint import EntrypointType

from cycleda.base.errors import InputWarning
from cycleda.base.times import format_duration
from cycleda.flows.launching import run_name, server_host
from cycleda.flows.precipitation import bring_up_to_date, claimed
from cycleda.flows.precipitation_plan import plan, planned_gauges
from cycleda.flows.server import Api
from cycleda.flows.serving import deploy_run, serve_run
from cycleda.report.precipitation import write_results
from cycleda.store.lock import write_lock
from cycleda.store.precipitation import PrecipitationRun


def serve(run: PrecipitationRun, port: int, announce: Callable[[Api], None]) -> None:
    _record(run)
    is_due = bool(run.settings.days(datetime.now(UTC)))
    serve_run(run.path, lambda: [_deployment(run)], is_due, (server_host(run.settings.executor), port), announce)


def deploy(run: PrecipitationRun, pool: str) -> Api:
    def prepared() -> list[RunnerDeployment]:
        _record(run)
        return [_deployment(run)]

    return deploy_run(run.path, prepared, pool)


def _due(run: PrecipitationRun) -> list[date]:
    """A flow run that starts late, or is retried, keeps its scheduled time."""
    return run.settings.days(datetime.fromtimestamp(flow_run.scheduled_start_time.timestamp(), UTC))


def _name() -> str:
    days = _due(PrecipitationRun.opened(Path(flow_run.parameters["run"])))
    return str(days[-1]) if days else "before the first day"


@flow(name="cycleda-precip", flow_run_name=_name, persist_result=False)
def scheduled(run: str) -> None:
    """Map the day that was due at the scheduled time, and any earlier one that is not done or has new gauges."""
    log = get_run_logger()
    with write_lock(Path(run), wait=True), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("default", InputWarning)
        warnings.showwarning = lambda message, *_, **__: log.warning(str(message))
        rain = PrecipitationRun.opened(Path(run))
        if not (days := _due(rain)):
            return
        outcome = bring_up_to_date(rain, plan(rain.settings, days))
        log.info(f"Mapped {outcome.worked} days.")
        if outcome.days and len(scores := write_results(rain, outcome.days).scores):
            rows = scores.round(3).astype(str).to_dict("records")
            create_table_artifact(rows, key="gauge-scores", description=f"Cross-validation up to {outcome.days[-1]}")


def _record(run: PrecipitationRun) -> None:
    """Input that is already there is checked now, and not at night."""
    if days := run.settings.days(datetime.now(UTC)):
        for _ in planned_gauges(run.settings, plan(run.settings, days)):
            pass
    with claimed(run):
        pass


def _deployment(run: PrecipitationRun) -> RunnerDeployment:
    settings, delay = run.settings, run.settings.schedule.delay
    return RunnerDeployment.from_flow(
        scheduled,
        name=run_name(run.path.name),
        description=f"Daily, {format_duration(delay)} after each day's end.",
        schedule=Interval(timedelta(days=1), anchor_date=settings.end_of(settings.start) + delay, timezone="UTC"),
        parameters={"run": str(run.path)},
        tags=["cycleda"],
        concurrency_limit=1,
        entrypoint_type=EntrypointType.MODULE_PATH,
    )
