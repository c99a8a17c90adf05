"""The flows that Prefect starts: on schedule, from the rerun form, or by the Retry button.

Prefect loads this module in a new process for each run, and the run directory's experiment.yaml gives the settings.
"""

from datetime import UTC, datetime
from pathlib import Path

from prefect import Flow, flow, get_run_logger
from prefect.deployments.runner import RunnerDeployment
from prefect.runtime import flow_run
from prefect.schedules import Interval
from prefect.types.entrypoint import EntrypointType

from cycleda.base.times import cycle_name, format_duration
from cycleda.flows.cycles import advance
from cycleda.flows.launching import run_name
from cycleda.store.lock import lock_holder, write_lock
from cycleda.store.rerun import Rerun
from cycleda.store.run import experiment_of


def due_cycles(run: Path, scheduled: datetime) -> int:
    """How many cycles were due when a run was scheduled. A run that starts late, or is retried, keeps that time."""
    experiment = experiment_of(run)
    plain = datetime.fromtimestamp(scheduled.timestamp(), UTC)  # Prefect's own kind of time has other arithmetic
    return experiment.cycles_until(plain - experiment.schedule.start_delay)


def _scheduled_name() -> str:
    run = Path(flow_run.parameters["run"])
    count = due_cycles(run, flow_run.scheduled_start_time)
    return cycle_name(experiment_of(run).times(count)[-1]) if count else "before the first cycle"


def _rerun_name() -> str:
    request = Rerun.model_validate(flow_run.parameters["request"])
    return run_name(f"rerun {request.cycle} from {request.stage}")


@flow(name="cycleda-scheduled", flow_run_name=_scheduled_name, persist_result=False)
def scheduled(run: str) -> None:
    """Run the cycle that was due at the scheduled time, after any before it that are not done."""
    _bring_up_to_date(Path(run), None)


@flow(name="cycleda-rerun", flow_run_name=_rerun_name, persist_result=False)
def rerun(run: str, request: Rerun) -> None:
    """Redo part of one cycle, and what depends on it."""
    _bring_up_to_date(Path(run), request)


def _bring_up_to_date(run: Path, request: Rerun | None) -> None:
    if holder := lock_holder(run):
        get_run_logger().info(f"Waiting for {holder}, which is writing {run}.")
    with write_lock(run, wait=True):
        # The flow run's id survives a retry, so a retried rerun does not redo what it had finished.
        count = request.mark(run, str(flow_run.id)) if request else due_cycles(run, flow_run.scheduled_start_time)
        advance(run, count, notice_new_data=False)


def deployments(run: Path) -> list[RunnerDeployment]:
    """The schedule and the rerun form of one run directory."""
    experiment, name = experiment_of(run), run_name(run.name)
    delay = experiment.schedule.start_delay
    schedule = Interval(experiment.interval, anchor_date=experiment.start + delay, timezone="UTC")
    descriptions: dict[Flow[..., None], str] = {
        scheduled: f"Every {format_duration(experiment.interval)}, {format_duration(delay)} after each cycle's time.",
        rerun: "Choose Custom run, and name the cycle.",
    }
    return [
        RunnerDeployment.from_flow(
            entry,
            name=name,
            description=description,
            schedule=schedule if entry is scheduled else None,
            parameters={"run": str(run)},
            tags=["cycleda"],
            concurrency_limit=1,
            entrypoint_type=EntrypointType.MODULE_PATH,
        )
        for entry, description in descriptions.items()
    ]
