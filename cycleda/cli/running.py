"""`cycleda check`, `run` and `demo`."""

import shlex
from pathlib import Path
from typing import Any
from uuid import uuid4

from cycleda.base.times import format_duration, format_time
from cycleda.cli.progress import CycleProgress
from cycleda.cli.scores import show_scores
from cycleda.cli.stopping import stoppable
from cycleda.flows.experiment import bring_up_to_date, locked_run, run_experiment
from cycleda.flows.preflight import preflight
from cycleda.settings.experiment import Experiment
from cycleda.settings.loading import validated
from cycleda.store.layout import EXPERIMENT
from cycleda.store.rerun import Rerun
from cycleda.store.run import experiment_of
from cycleda.store.status import run_status


def show_plan(experiment: Experiment) -> None:
    observations = preflight(experiment)
    count, twin = experiment.planned_cycles(), experiment.twin
    last = format_time(experiment.start + (count - 1) * experiment.interval) if experiment.cycles else "the present"
    if twin:
        observations = [f"simulated from a nature run at {f'{twin.sites:,} sites' if twin.sites else 'every point'}"]
    shape = "".join(f", {key} {getattr(experiment.model, key)}" for key in experiment.model.structure)
    plan = [
        (
            "cycles",
            f"{count:,}, every {format_duration(experiment.interval)}, {format_time(experiment.start)} to {last}",
        ),
        ("model", f"{experiment.model.kind}{shape}"),
        ("ensemble", f"{experiment.ensemble.size} members, perturbations {experiment.perturbations.scheme}"),
        *(("observations", line) for line in observations),
        ("analysis", experiment.analysis.method),
        ("executor", experiment.executor.kind),
    ]
    print(f"{experiment.name}: the settings and inputs are valid.")
    for label, text in plan:
        print(f"  {label:13} {text}")


def run_and_summarise(experiment: Experiment, run: Path) -> None:
    with CycleProgress(experiment.planned_cycles()) as progress:
        run_experiment(experiment, run, progress)
    print(f"{run}: {f'ran {progress.worked:,} cycles' if progress.worked else 'already up to date'}.")
    show_scores(run)


def rerun_and_summarise(run: Path, options: dict[str, Any]) -> None:
    experiment, request = experiment_of(run), validated(Rerun, options, "rerun")
    cycle = request.target(run)
    resume = shlex.join(["cycleda", "run", str(run / EXPERIMENT), "--out", str(run)])
    with stoppable(f"Resume with: {resume}"), locked_run(experiment, run, cycle.index + 1):
        count = request.mark(run, uuid4().hex)
        with CycleProgress(count) as progress:
            bring_up_to_date(run, count, progress)
    print(f"{run}: redid cycle {cycle}.")
    if stale := run_status(run)["counts"].get("stale"):
        print(f"{stale:,} later cycles are now stale. To redo them: {resume}")
