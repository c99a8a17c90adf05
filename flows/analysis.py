"""An analysis as one task or, when it is large, as tiles.

observe members ──> average tiles ──> check observations ──> analyse tiles ──> assemble members ──> conclude
"""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

from prefect import Task

from cycleda.analysis.settings import AnalysisSettings
from cycleda.flows.runtime.executors import Executor
from cycleda.settings.operations import ExecutorSettings
from cycleda.stages.analysis_inputs import AnalysisInputs
from cycleda.store import provenance
from cycleda.store.run import Cycle
from cycleda.tasks import tiles
from cycleda.tasks.analysis import analyse

TILE_VALUES = 32_000_000  # of the ensemble; a worker needs about 40 bytes for each


def submit_analysis(cycle: Cycle, executor: Executor, observations: Any, failed: list[int], after: list[Any]) -> Any:
    """Return the future of the feedback file."""
    experiment = cycle.experiment
    first = next(member for member in cycle.members if member not in failed)
    values = provenance.size(cycle.files.member("background", first)) // 4 * experiment.ensemble.size
    count = tile_count(values, experiment.analysis, experiment.executor, executor)
    if count == 1:
        return executor.submit(analyse, cycle, observations, failed, after=after, pool="analysis")
    executor.results(observations)
    return submit_tiles(AnalysisInputs.of_cycle(cycle, failed), count, executor, [observations, *after])


def tile_count(values: int, analysis: AnalysisSettings, settings: ExecutorSettings, executor: Executor) -> int:
    if analysis.method != "letkf":  # other methods are not local
        return 1
    needed, slots = -(-values // TILE_VALUES), executor.capacity("analysis")[0]
    return settings.analysis_tiles or (1 if needed <= 1 else -(-needed // slots) * slots)


def submit_tiles(job: AnalysisInputs, count: int, executor: Executor, after: Sequence[Any] = ()) -> Any:
    slots, threads = executor.capacity("analysis")
    previous = list(after)

    def stage(task: Task[..., Any], parts: Iterable[Any], *arguments: Any) -> None:
        """Wait for all, also after a failure, so that nothing still writes when the analysis is tried again."""
        upstream = previous[:] if len(previous) <= 8 else []  # the edges only draw the graph, and must stay few
        previous[:] = [executor.submit(task, job, part, *arguments, after=upstream, pool="analysis") for part in parts]
        for future in previous:
            with suppress(Exception):
                executor.results(future)
        executor.results(*previous)

    every = []
    if not job.is_done():
        stage(tiles.observe_members, _shared_out(list(job.backgrounds), slots))
        every = tiles.split(job, count)
        stage(tiles.average_tile, every)
        stage(tiles.check_observations, [every])
        stage(tiles.analyse_tile, every, threads)
        stage(tiles.assemble_members, _shared_out(job.members, slots), every)
    return executor.submit(tiles.conclude_analysis, job, every, after=previous[:8], pool="analysis")


def _shared_out(members: list[int], slots: int) -> list[list[int]]:
    return [members[first::slots] for first in range(min(slots, len(members)))]
