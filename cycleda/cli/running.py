"""`cycleda check`, `run` and `rerun` on one experiment."""

import shlex
from pathlib import Path
from typing import Any
from uuid import uuid4

from cycleda.base.errors import RunError
from cycleda.base.sizes import format_size
from cycleda.base.times import format_duration, format_time
from cycleda.cli.progress import CycleProgress
from cycleda.cli.scores import show_scores
from cycleda.cli.stopping import stoppable
from cycleda.cli.tables import print_plan
from cycleda.flows.cycling import locked_run, run_cycles, run_experiment
from cycleda.flows.runtime.launch import describe_analysis_workers, require_workers
from cycleda.flows.steering import await_release
from cycleda.settings.defaults import describe_chosen
from cycleda.settings.experiment import Experiment
from cycleda.settings.loading import validate_settings
from cycleda.stages.preflight import preflight
from cycleda.stages.resources import estimate_run, warn_of_shortage
from cycleda.store.layout import EXPERIMENT
from cycleda.store.rerun import Rerun
from cycleda.store.run import experiment_of
from cycleda.store.status import run_status


def show_plan(experiment: Experiment) -> None:
    """Check an experiment's inputs and executor, and print what it would do."""
    observations = preflight(experiment)
    require_workers(experiment.executor)
    count, twin, first = experiment.planned_cycles(), experiment.twin, format_time(experiment.start)
    last = format_time(experiment.start + (count - 1) * experiment.interval) if experiment.cycles else "the present"
    if twin:
        observations = [f"simulated from a nature run at {f'{twin.sites:,} sites' if twin.sites else 'every point'}"]
    shape = "".join(f", {key} {getattr(experiment.model, key)}" for key in experiment.model.structure)
    slots, memory, memory_key = describe_analysis_workers(experiment.executor)
    needs = estimate_run(experiment, slots)
    warn_of_shortage(needs, memory, memory_key, Path.cwd())
    tiles = f", in {needs.analysis.tiles:,} tiles" if needs.analysis.tiles > 1 else ""
    plan = [
        ("cycles", f"{count:,}, every {format_duration(experiment.interval)}, {first} to {last}"),
        ("model", f"{experiment.model.kind}{shape}"),
        ("ensemble", f"{experiment.ensemble.size} members, perturbations {experiment.perturbations.scheme}"),
        *(("observations", line) for line in observations),
        ("analysis", experiment.analysis.method),
        *(("chosen", line) for line in describe_chosen(experiment)),
        ("executor", experiment.executor.kind),
        ("memory", f"about {format_size(needs.analysis.memory)} for each task of the analysis{tiles}"),
        ("disk", f"about {format_size(needs.disk)} for these cycles"),
    ]
    print_plan(experiment.name, plan)


def run_and_summarise(experiment: Experiment, run: Path) -> None:
    """Run or resume an experiment with a progress bar, and print its scores."""
    with CycleProgress(experiment.planned_cycles()) as progress:
        while not run_experiment(experiment, run, progress):
            if not await_release(run, progress.announce):
                raise RunError(f"{run} is held, and another process is waiting to go on with it.")
    print(f"{run}: {f'ran {progress.worked:,} cycles' if progress.worked else 'already up to date'}.")
    show_scores(run)


def rerun_and_summarise(run: Path, options: dict[str, Any]) -> None:
    """Redo the part of a cycle that `options`, the fields of a `Rerun`, ask for, and print what became stale."""
    experiment, request = experiment_of(run), validate_settings(Rerun, options, "rerun")
    cycle = request.target(run)
    resume = shlex.join(["cycleda", "run", str(run / EXPERIMENT), "--out", str(run)])
    with stoppable(f"Resume with: {resume}"), locked_run(experiment, run, cycle.index + 1):
        count = request.mark(run, uuid4().hex)
        with CycleProgress(count) as progress:
            run_cycles(run, count, progress)
    print(f"{run}: redid cycle {cycle}.")
    if stale := run_status(run)["counts"].get("stale"):
        print(f"{stale:,} later cycles are now stale. To redo them: {resume}")
