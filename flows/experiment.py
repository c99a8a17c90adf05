"""Running an experiment from the command line: check it, take its directory, and bring its cycles up to date."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from prefect import flow

from cycleda.base.times import cycle_name
from cycleda.flows.cycles import Progress, advance, up_to_date
from cycleda.flows.launching import ensure_directory, run_name, server_host
from cycleda.flows.preflight import preflight
from cycleda.flows.server import prefect_api, users_api
from cycleda.settings.experiment import Experiment
from cycleda.store.lock import write_lock
from cycleda.store.run import experiment_of, record_experiment

_PROGRESS: ContextVar[Progress] = ContextVar("progress")


@flow(name="cycleda-cycles", persist_result=False, validate_parameters=False)
def cycles_flow(run: Path, count: int) -> None:
    """The first `count` cycles of a run. Those that are done are skipped."""
    advance(run, count, _PROGRESS.get())


def run_experiment(experiment: Experiment, run: Path, progress: Progress) -> None:
    with locked_run(experiment, run):
        bring_up_to_date(run, experiment.planned_cycles(), progress)


@contextmanager
def locked_run(experiment: Experiment, run: Path, cycles: int | None = None) -> Iterator[None]:
    """Check the experiment, or its first `cycles`, and hold its directory with the settings recorded."""
    preflight(experiment.model_copy(update={"cycles": cycles or experiment.cycles}), run)
    if experiment.executor.kind != "inline":
        users_api()
    with write_lock(ensure_directory(run)):
        record_experiment(run, experiment)
        yield


def bring_up_to_date(run: Path, count: int, progress: Progress) -> None:
    """The caller holds the lock. No server is started if there is nothing to do."""
    experiment = experiment_of(run)
    gc.freeze()  # every full collection would otherwise walk the libraries' million objects
    if experiment.executor.kind == "inline" or up_to_date(run, count):
        advance(run, count, progress)
        return
    _PROGRESS.set(progress)
    name = f"{experiment.name} to {cycle_name(experiment.start + (count - 1) * experiment.interval)}"
    with prefect_api(run, server_host(experiment.executor)):
        cycles_flow.with_options(flow_run_name=lambda: run_name(name))(run, count)
