"""The flows that Prefect starts for an experiment: on schedule, from the rerun form, or by the Retry button.

Prefect loads this module in a new process for each run, and the run directory's experiment.yaml gives the settings.
Deployments on users' servers name this module, its flows and their parameters.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path

from prefect import flow, get_run_logger
from prefect.runtime import flow_run

from cycleda.base.times import format_duration
from cycleda.flows.cycling import run_cycles
from cycleda.flows.runtime.history import name_scheduled_run, sanitize_name
from cycleda.flows.runtime.launch import locked_directory
from cycleda.flows.runtime.serving import ScheduledRun, await_lock, scheduled_time, take_turn
from cycleda.flows.runtime.watching import attend
from cycleda.flows.steering import FORMS, await_release
from cycleda.settings.experiment import Experiment
from cycleda.stages.preflight import preflight_schedule
from cycleda.store.layout import EXPERIMENT
from cycleda.store.lock import lock_holder
from cycleda.store.rerun import Rerun
from cycleda.store.run import experiment_of, record_experiment


def _name_scheduled_run() -> str:
    return name_scheduled_run(Path(flow_run.parameters["run"]), scheduled_time())


def _name_rerun() -> str:
    request = Rerun.model_validate(flow_run.parameters["request"])
    name = experiment_of(Path(flow_run.parameters["run"])).name
    return sanitize_name(f"{name} rerun {request.cycle} from {request.stage}")


@flow(name="cycleda-scheduled", flow_run_name=_name_scheduled_run, persist_result=False)
def scheduled(run: str) -> None:
    """Run the cycle that was due at the scheduled time, after any before it that are not done."""
    folder, due, held = Path(run), scheduled_time(), False

    def work() -> bool:
        nonlocal held
        experiment = experiment_of(folder)
        count = experiment.cycles_until(due - experiment.schedule.start_delay)
        held = not run_cycles(folder, count, check_sources=False)
        return not held

    with attend(folder, due):
        take_turn(folder, work)
        while held and await_release(folder, get_run_logger().info):
            due, held = datetime.now(UTC), False  # the runs that came meanwhile have left their work to this one
            take_turn(folder, work)


@flow(name="cycleda-rerun", flow_run_name=_name_rerun, persist_result=False)
def rerun(run: str, request: Rerun) -> None:
    """Redo part of one cycle, and what depends on it."""
    with await_lock(folder := Path(run)):
        # The flow run's id survives a retry, so a retried rerun does not redo what it had finished.
        run_cycles(folder, request.mark(folder, str(flow_run.id)), check_sources=False)


def schedule_cycles(experiment: Experiment, run: Path) -> ScheduledRun:
    """Describe the deployments of a run directory: its schedule, and its forms to rerun, hold, release and skip."""
    interval, delay, lock = experiment.interval, experiment.schedule.start_delay, _record_settings(experiment, run)
    wording = f"every {format_duration(interval)}, {format_duration(delay)} after each cycle's time"
    forms = ((rerun, "Choose Custom run, and name the cycle."), *FORMS)
    first = experiment.start + delay
    return ScheduledRun(run, experiment.executor, lock, scheduled, first, interval, wording, experiment.notify, forms)


@contextmanager
def _record_settings(experiment: Experiment, run: Path) -> Iterator[None]:
    """Settings that are recorded already need no lock, so a schedule can start again beside a run that is going on."""
    preflight_schedule(experiment, run)
    if lock_holder(run) and (run / EXPERIMENT).exists() and experiment_of(run) == experiment:
        yield
        return
    with locked_directory(run, experiment.executor):
        record_experiment(run, experiment)
        yield
