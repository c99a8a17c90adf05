"""An experiment's cycles, in order. Each starts once the one before is analysed, beside that one's verification."""

import shutil
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from prefect import flow

from cycleda.base.errors import RunError
from cycleda.base.times import cycle_name
from cycleda.flows.cycle import cycle_flow
from cycleda.flows.runtime.executors import Executor
from cycleda.flows.runtime.launch import launch, locked_directory
from cycleda.flows.runtime.overview import Overview
from cycleda.flows.verification import Verifier
from cycleda.observations.sources import source_stamps
from cycleda.settings.experiment import Experiment
from cycleda.stages.preflight import preflight
from cycleda.store.layout import work_folder
from cycleda.store.records import CycleRecord
from cycleda.store.retention import prune
from cycleda.store.run import Cycle, experiment_of, record_experiment
from cycleda.store.steering import ignores_skip, is_held
from cycleda.store.verification_plan import VerificationPlan

Progress = Callable[[Cycle, CycleRecord | None], None]
"""Is called with each cycle as it ends. The record is None if the cycle needed no work."""


@flow(name="cycleda-cycles", persist_result=False, validate_parameters=False)
def cycles_flow(run: Path, count: int, check_sources: bool, executor: Executor, progress: Progress) -> None:
    """Run those of the first `count` cycles that are not done, up to any that is held.

    Args:
        run: The run directory, whose lock the caller holds.
        count: How many cycles, from the experiment's start.
        check_sources: Whether a finished cycle is redone when its observation files have changed.
        executor: Runs the tasks.
        progress: Is called with each cycle as it ends.
    """
    shutil.rmtree(work_folder(run), ignore_errors=True)  # of forecasts that failed or were killed
    experiment, verifier, input_hash = experiment_of(run), Verifier(executor), ""
    overview, reached = Overview(run), 0
    running: deque[tuple[Cycle, Future[CycleRecord]]] = deque()

    def finish_cycles(leave: int = 0) -> None:
        while len(running) > leave:
            cycle, finished = running.popleft()
            progress(cycle, finished.result())
            verifier.add(cycle, finished.result())
            overview.add_cycle()

    try:
        for time in experiment.times(count):
            cycle = Cycle(run, time)
            record = CycleRecord.read(cycle.files.record)
            if _needs_work(cycle, record, input_hash, check_sources):
                if is_held(cycle):
                    break
                name, output = f"{experiment.name} cycle {cycle}", Future[Any]()
                done = executor.start_flow(cycle_flow, name, run, time, input_hash, output_hash=output)
                running.append((cycle, done))
                finish_cycles(leave=1)
                wait([output, done], return_when=FIRST_COMPLETED)
                finish_cycles(leave=0 if done.done() else 1)
                input_hash = output.result()
            else:
                finish_cycles()
                progress(cycle, record if verifier.add(cycle, record) else None)
                input_hash = record.output_hash
            reached += 1
        finish_cycles()
        verifier.finish()
    except Exception:
        if not executor.stopping.is_set():
            overview.finish(succeeded=False)
        raise
    finally:
        executor.stop()
    overview.finish(succeeded=True)
    if experiment.retention.keep_cycles:  # what a crash, or a tighter setting, left behind
        for time in experiment.times(reached):
            prune(Cycle(run, time), reached - 1)


def run_experiment(experiment: Experiment, run: Path, progress: Progress) -> bool:
    """Check an experiment, and run or resume its planned cycles in the directory `run`, as `run_cycles` does."""
    with locked_run(experiment, run):
        return run_cycles(run, experiment.planned_cycles(), progress)


@contextmanager
def locked_run(experiment: Experiment, run: Path, cycles: int | None = None) -> Iterator[None]:
    """Check an experiment, or its first `cycles`, and hold the lock of its directory with the settings recorded.

    Raises:
        InputError: The settings or inputs are wrong, or the directory was made with other scientific settings.
        RunError: Another process is writing the directory.
    """
    preflight(experiment.model_copy(update={"cycles": cycles or experiment.cycles}), run)
    with locked_directory(run, experiment.executor):
        record_experiment(run, experiment)
        yield


def run_cycles(run: Path, count: int, progress: Progress = lambda *_: None, check_sources: bool = True) -> bool:
    """Launch `cycles_flow`, which describes the arguments. No server or worker starts if no cycle can.

    Returns:
        Whether all the cycles are done. If not, the run has reached a hold.
    """
    experiment, reached = experiment_of(run), 0

    def count_cycle(cycle: Cycle, record: CycleRecord | None) -> None:
        nonlocal reached
        reached = cycle.index + 1
        progress(cycle, record)

    name = f"{experiment.name} to {cycle_name(experiment.start + (count - 1) * experiment.interval)}"
    arguments = run, count, check_sources
    launch(cycles_flow, name, experiment.executor, *arguments, is_done=is_up_to_date, progress=count_cycle)
    return reached == count


def is_up_to_date(run: Path, count: int, check_sources: bool = True) -> bool:
    """Return whether the first `count` cycles and their verification are all done, or done up to a hold."""
    input_hash = ""
    for time in experiment_of(run).times(count):
        record = CycleRecord.read((cycle := Cycle(run, time)).files.record)
        if _needs_work(cycle, record, input_hash, check_sources):
            return is_held(cycle)
        if VerificationPlan(cycle).is_due(record):
            return False
        input_hash = record.output_hash
    return True


def _needs_work(cycle: Cycle, record: CycleRecord, input_hash: str, check_sources: bool) -> bool:
    """A cycle whose starting members were pruned cannot be redone, so it stands unless the chain is broken."""
    can_start = cycle.index == 0 or cycle.previous.keeps_analysis()
    if record.state != "done" or record.input_hash != input_hash:
        if not can_start:
            raise RunError(
                f"cycle {cycle} must be redone, but retention removed the members of cycle {cycle.previous}. "
                "Start from an earlier cycle that has them, with `cycleda rerun --later`."
            )
        return True
    if not can_start:
        return False
    if ignores_skip(cycle, record):
        return True
    found = source_stamps(cycle.experiment.observations, cycle.time) if check_sources and not record.skipped else {}
    new_data = any(stamp and stamp != record.sources.get(path) for path, stamp in found.items())
    return new_data or bool(record.damaged_files(cycle.files))
