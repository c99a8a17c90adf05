"""An experiment set as one flow. Its runs go one after another, so each finds what the earlier ones can share."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from pathlib import Path

from prefect import flow

from cycleda.base.errors import InputError, RunError
from cycleda.flows.cycles import Progress, up_to_date
from cycleda.flows.experiment import bring_up_to_date
from cycleda.flows.launching import ensure_directory, run_name, server_host
from cycleda.flows.preflight import preflight
from cycleda.flows.server import prefect_api, users_api
from cycleda.settings.experiment import Experiment
from cycleda.settings.sets import ExperimentSet
from cycleda.store.lock import write_lock
from cycleda.store.run import experiment_of, record_experiment
from cycleda.store.sets import record_set, require_set, run_of

ProgressOf = Callable[[Experiment], AbstractContextManager[Progress]]

_PROGRESS_OF: ContextVar[ProgressOf] = ContextVar("progress_of")


@flow(name="cycleda-set", persist_result=False, validate_parameters=False)
def set_flow(runs: list[Path]) -> None:
    """Every variant with every seed. What is done is skipped."""
    _run_each(runs)


@contextmanager
def recorded_runs(chosen: ExperimentSet, folder: Path) -> Iterator[dict[Path, Experiment]]:
    """Check every run before the first starts, and hold the set's directory with the settings recorded."""
    runs = {run_of(folder, *key): experiment for key, experiment in chosen.experiments.items()}
    require_set(folder)
    for run, experiment in runs.items():
        preflight(experiment, run)
    if any(experiment.executor.kind != "inline" for experiment in runs.values()):
        users_api()
    with write_lock(ensure_directory(folder)):
        record_set(folder, chosen.variants, chosen.seeds)
        for run, experiment in runs.items():
            with write_lock(ensure_directory(run)):
                record_experiment(run, experiment)
        yield runs


def run_set(chosen: ExperimentSet, folder: Path, progress_of: ProgressOf) -> None:
    with recorded_runs(chosen, folder) as runs:
        served = [experiment for experiment in runs.values() if experiment.executor.kind != "inline"]
        _PROGRESS_OF.set(progress_of)
        if not served or all(up_to_date(run, experiment.planned_cycles()) for run, experiment in runs.items()):
            _run_each(list(runs))
            return
        with prefect_api(folder, server_host(max(served, key=lambda one: one.executor.kind == "slurm").executor)):
            set_flow.with_options(flow_run_name=lambda: run_name(chosen.name))(list(runs))


def _run_each(runs: list[Path]) -> None:
    """A variant that fails does not hold up the others."""
    failures: list[Exception] = []
    for run in runs:
        experiment = experiment_of(run)
        try:
            with write_lock(run), _PROGRESS_OF.get()(experiment) as progress:
                bring_up_to_date(run, experiment.planned_cycles(), progress)
        except (RunError, InputError) as error:
            failures.append((InputError if isinstance(error, InputError) else RunError)(f"{experiment.name}: {error}"))
    if failures:
        raise type(failures[0])(f"{len(failures)} of {len(runs)} runs failed.\n" + "\n".join(map(str, failures)))
