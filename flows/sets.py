"""An experiment set as one flow. Its runs go one after another, so each finds what the earlier ones can share."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

from prefect import flow

from cycleda.base.errors import InputError, RunError
from cycleda.base.files import ensure_directory
from cycleda.flows.cycling import Progress, is_up_to_date, run_cycles
from cycleda.flows.runtime.launch import choose_widest, launch, locked_directory
from cycleda.flows.runtime.reporting import error_class
from cycleda.settings.experiment import Experiment
from cycleda.settings.sets import ExperimentSet
from cycleda.stages.preflight import preflight
from cycleda.store.lock import write_lock
from cycleda.store.run import experiment_of, record_experiment
from cycleda.store.sets import record_set, require_set, variant_run

ProgressFactory = Callable[[Experiment], AbstractContextManager[Progress]]


@flow(name="cycleda-set", persist_result=False, validate_parameters=False)
def set_flow(folder: Path, runs: list[Path], open_progress: ProgressFactory) -> None:
    """Run every variant with every seed, skipping what is done. A run that fails does not hold up the others.

    Args:
        folder: The set's directory, whose lock the caller holds.
        runs: The run directories in it, with their settings recorded.
        open_progress: Gives the progress callback for each run as it starts.
    """
    failures: list[tuple[str, Exception]] = []
    for run in runs:
        experiment = experiment_of(run)
        try:
            with write_lock(run), open_progress(experiment) as progress:
                run_cycles(run, experiment.planned_cycles(), progress)
        except (RunError, InputError) as error:
            failures.append((f"{experiment.name}: {error}", error))
    if failures:
        causes = "\n".join(cause for cause, _ in failures)
        raise error_class(failures[0][1])(f"{len(failures)} of {len(runs)} runs failed.\n{causes}")


def run_set(experiment_set: ExperimentSet, folder: Path, open_progress: ProgressFactory) -> None:
    """Check a set, and run or resume it in `folder` under one Prefect server. See `set_flow`."""
    with locked_set(experiment_set, folder) as runs:
        name, settings = experiment_set.name, choose_widest(experiment.executor for experiment in runs.values())
        launch(set_flow, name, settings, folder, list(runs), is_done=_are_up_to_date, open_progress=open_progress)


@contextmanager
def locked_set(experiment_set: ExperimentSet, folder: Path) -> Iterator[dict[Path, Experiment]]:
    """Check every run before the first starts, and hold the lock of the set's directory with the settings recorded.

    Yields:
        The experiment of each run directory.
    """
    runs = {variant_run(folder, *key): experiment for key, experiment in experiment_set.experiments.items()}
    require_set(folder)
    for run, experiment in runs.items():
        preflight(experiment, run)
    with locked_directory(folder, *(experiment.executor for experiment in runs.values())):
        record_set(folder, experiment_set.variants, experiment_set.seeds)
        for run, experiment in runs.items():
            with write_lock(ensure_directory(run)):
                record_experiment(run, experiment)
        yield runs


def _are_up_to_date(folder: Path, runs: list[Path]) -> bool:
    return all(is_up_to_date(run, experiment_of(run).planned_cycles()) for run in runs)
