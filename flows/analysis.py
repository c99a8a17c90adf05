"""Running the analysis pipeline: as one task or, for a large ensemble, as tasks for each of its stages.

cycleda/stages/analysis/pipeline.py has the stages.
"""

from collections.abc import Sequence
from contextlib import suppress
from time import monotonic
from typing import Any

from cycleda.flows.runtime.executors import Executor
from cycleda.stages.analysis.inputs import AnalysisInputs, CycleInputs
from cycleda.stages.analysis.pipeline import Pipeline, plan_stages
from cycleda.stages.analysis.resources import count_tiles
from cycleda.stages.log import PROGRESS
from cycleda.store import provenance
from cycleda.store.run import Cycle
from cycleda.tasks.analysis import STAGE_TASKS, analyse

_MAX_EDGES = 8  # into a task. They only draw the graph in Prefect's UI.


def submit_analysis(cycle: Cycle, executor: Executor, observations: Any, failed: list[int], after: list[Any]) -> Any:
    """Analyse a cycle, and return the future of its feedback file.

    Args:
        cycle: Whose forecasts have all ended.
        executor: Runs the tasks.
        observations: The future of the prepared observations.
        failed: The members that have no background.
        after: The futures of the forecasts.
    """
    experiment = cycle.experiment
    first = next(member for member in cycle.members if member not in failed)
    values = provenance.size(cycle.files.member("background", first)) // 4 * experiment.ensemble.size
    if (tiles := count_tiles(values, experiment.executor.analysis_tiles, executor.capacity("analysis")[0])) == 1:
        return executor.submit(analyse, cycle, observations, failed, after=after, pool="analysis")
    executor.result(observations)
    return run_stages(CycleInputs.of(cycle, failed), tiles, executor, [observations, *after])


def run_stages(inputs: AnalysisInputs, tiles: int, executor: Executor, after: Sequence[Any] = ()) -> Any:
    """Run the stages one after another, each as parallel tasks, and return the future of the feedback file."""
    stages, slots = plan_stages(inputs)[-1 if inputs.is_done() else 0 :], executor.capacity("analysis")[0]
    futures = list(after)
    for number, stage in enumerate(stages, 1):
        started, task, upstream = monotonic(), STAGE_TASKS[stage.name], futures if len(futures) <= _MAX_EDGES else []
        parts: Sequence[Any] = [None]
        if stage.split == "tiles":
            parts = range(len(Pipeline(inputs, tiles).background.bands))
        elif stage.split:
            members = list(inputs.backgrounds) if stage.split == "backgrounds" else inputs.members
            parts = [members[first::slots] for first in range(min(slots, len(members)))]
        threads, title = executor.capacity("analysis", len(parts))[1], f"Analysis {number}/{len(stages)}, {task.name}"
        submitted = (
            executor.submit(task, inputs, tiles, threads, part, after=upstream, pool="analysis") for part in parts
        )
        futures = []
        for future in list(submitted) if executor.backlog else submitted:  # without workers, submitting runs the task
            with suppress(Exception):  # wait for all, so that nothing still writes when the analysis is tried again
                executor.result(future)
            futures.append(future)
            PROGRESS.debug(f"{title}: {len(futures)} of {len(parts)} tasks")
        executor.results(*futures)
        inputs.show_progress(f"{title}: done in {monotonic() - started:,.0f} s")
    return futures[0]
