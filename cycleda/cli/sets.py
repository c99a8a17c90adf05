"""`cycleda check` and `run` on an experiment set."""

import shlex
import sys
from pathlib import Path

from cycleda.cli.product import run_and_join, show_streams
from cycleda.cli.progress import CycleProgress
from cycleda.cli.running import show_plan
from cycleda.flows.sets import run_set
from cycleda.settings.experiment import Experiment
from cycleda.settings.sets import ExperimentSet


def show_plans(experiment_set: ExperimentSet) -> None:
    """Check each variant or stream of a set, and print its plan."""
    if experiment_set.streams:
        show_streams(experiment_set)
        return
    experiments, seeds = experiment_set.experiments, experiment_set.seeds
    for name in experiment_set.variants:
        show_plan(experiments[name, seeds[0]].model_copy(update={"name": name}))
    print(f"{len(experiments):,} runs in all, with the seeds {', '.join(map(str, seeds))}.")


def run_all(experiment_set: ExperimentSet, folder: Path) -> None:
    """Run or resume every run of a set, each with a progress bar of its own."""
    if experiment_set.streams:
        run_and_join(experiment_set, folder)
        return
    total, bars = len(experiment_set.experiments), list[CycleProgress]()

    def open_progress(experiment: Experiment) -> CycleProgress:
        print(f"Run {len(bars) + 1} of {total}: {experiment.name}", file=sys.stderr, flush=True)
        bars.append(CycleProgress(experiment.planned_cycles()))
        return bars[-1]

    run_set(experiment_set, folder, open_progress)
    worked = sum(bar.worked for bar in bars)
    print(f"{folder}: {f'ran {worked:,} cycles' if worked else 'already up to date'}.")
    print(f"Compare the variants with: cycleda compare {shlex.quote(str(folder))}")
