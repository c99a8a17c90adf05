"""The tasks of an analysis: one for the whole of a small one, or one for each part of each stage of a large one."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from prefect import Task

from cycleda.base.errors import RunError
from cycleda.base.threads import usable_cores
from cycleda.stages.analysis.inputs import AnalysisInputs, CycleInputs
from cycleda.stages.analysis.pipeline import Pipeline, analyse_whole
from cycleda.store.run import Cycle
from cycleda.tasks.base import limit_time, step


@step
def analyse(cycle: Cycle, observations: Path, failed: list[int]) -> Path:
    """Analyse the members of a cycle that succeeded, replace those that did not, and return the feedback file."""
    return analyse_files.fn(CycleInputs.of(cycle, failed))


@step
def analyse_files(inputs: AnalysisInputs) -> Path:
    """Make a whole analysis in memory, and return the feedback file."""
    if not inputs.is_done():
        inputs.prepare_method()
        with _explain_shortage(), limit_time(inputs.timeout, inputs.log):
            analyse_whole(inputs, usable_cores())
    return inputs.files.feedback


def _stage_task(name: str) -> Task[..., Path]:
    def take_stage(inputs: AnalysisInputs, tiles: int, threads: int, part: Any) -> Path:
        pipeline = Pipeline(inputs, tiles, threads, time_limit=partial(limit_time, inputs.timeout, inputs.log))
        with _explain_shortage():
            getattr(pipeline, name)(*([] if part is None else [part]))
        return inputs.files.feedback

    take_stage.__name__, take_stage.__doc__ = name, getattr(Pipeline, name).__doc__
    return step(take_stage)


STAGE_TASKS = {name: _stage_task(name) for name in vars(Pipeline) if not name.startswith("_")}
"""For each stage of `Pipeline`, a task that takes it for some members, for a tile or, given None, for everything."""


@contextmanager
def _explain_shortage() -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise RunError(
            "the analysis ran out of memory. Raise executor.analysis_tiles, lower executor.workers or, on SLURM, raise "
            "executor.slurm.analysis.memory_gb. Nothing stored is harmed"
        ) from None
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT):
            raise
        raise RunError(
            f"{error.filename}: {error.strerror}. Free some space, lower retention.keep_cycles, or choose another disk "
            "with --out. Nothing stored is harmed"
        ) from None
