"""A range of cycles, in order. Each starts once the one before is analysed, beside that one's verification."""

import contextvars
import shutil
import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import ExitStack
from functools import cache
from pathlib import Path
from typing import Protocol

from cycleda.base.errors import RunError
from cycleda.flows.announcements import mark_abandoned_runs
from cycleda.flows.executors import Executor, InlineExecutor, open_executor
from cycleda.flows.recorded import Turn
from cycleda.flows.verifying import Verifier
from cycleda.observations.sources import source_stamps
from cycleda.store.layout import work_folder
from cycleda.store.records import CycleRecord
from cycleda.store.retention import prune, prune_behind
from cycleda.store.run import Cycle, experiment_of
from cycleda.store.verification_plan import VerificationPlan


class Progress(Protocol):
    def __call__(self, cycle: Cycle, record: CycleRecord | None) -> None:
        """Told of each cycle as it ends. There is no record for one that needed no work."""


def _silent(cycle: Cycle, record: CycleRecord | None) -> None:
    pass


def advance(run: Path, count: int, progress: Progress = _silent, notice_new_data: bool = True) -> None:
    """Bring the first `count` cycles up to date. The caller holds the run's lock."""
    experiment = experiment_of(run)
    in_flight: deque[tuple[Cycle, Future[CycleRecord]]] = deque()
    if (run / "slurm").exists() and shutil.which("scancel"):
        from cycleda.flows.slurm import cancel_jobs

        cancel_jobs(run)  # whatever a killed run left in the queue
    mark_abandoned_runs(run)
    shutil.rmtree(work_folder(run), ignore_errors=True)  # of forecasts that failed or were killed

    @cache
    def executor() -> Executor:
        opened = stack.enter_context(open_executor(run, experiment.executor))
        stack.callback(_stop, opened, in_flight, verifier)
        return opened

    def finish_oldest() -> None:
        cycle, finished = in_flight[0]
        progress(cycle, finished.result())
        in_flight.popleft()
        verifier.add(cycle, finished.result())

    with ExitStack() as stack:
        verifier, input_hash = Verifier(executor, then=prune_behind), ""
        for time in experiment.times(count):
            cycle = Cycle(run, time)
            record = CycleRecord.read(cycle.files.record)
            if not needs_work(cycle, record, input_hash, notice_new_data):
                input_hash = record.output_hash
                while in_flight:
                    finish_oldest()
                progress(cycle, record if verifier.add(cycle, record) else None)
                continue
            handed_over: Future[str] = Future()
            finished = _start(Turn(cycle, executor(), input_hash, handed_over.set_result))
            in_flight.append((cycle, finished))
            while len(in_flight) > 1:
                finish_oldest()
            wait([handed_over, finished], return_when=FIRST_COMPLETED)  # type: ignore[arg-type]
            if finished.done():
                finish_oldest()
            input_hash = handed_over.result()
        while in_flight:
            finish_oldest()
        verifier.finish()
    if experiment.retention.keep_cycles:  # what a crash, or a tighter setting, left behind
        for time in experiment.times(count):
            prune(Cycle(run, time), count - 1)


def needs_work(cycle: Cycle, record: CycleRecord, input_hash: str, notice_new_data: bool) -> bool:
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
    found = source_stamps(cycle.experiment.observations, cycle.time) if notice_new_data else {}
    new_data = any(stamp and stamp != record.sources.get(path) for path, stamp in found.items())
    return new_data or bool(record.damaged_files(cycle.files))


def up_to_date(run: Path, count: int) -> bool:
    input_hash = ""
    for time in experiment_of(run).times(count):
        record = CycleRecord.read((cycle := Cycle(run, time)).files.record)
        if needs_work(cycle, record, input_hash, notice_new_data=True) or VerificationPlan(cycle).is_due(record):
            return False
        input_hash = record.output_hash
    return True


def _start(turn: Turn) -> Future[CycleRecord]:
    finished: Future[CycleRecord] = Future()

    def take(how: Callable[[], CycleRecord]) -> None:
        try:
            finished.set_result(how())
        except BaseException as error:
            finished.set_exception(error)

    if isinstance(turn.executor, InlineExecutor):
        finished.set_result(turn.take())
    else:
        threading.Thread(target=contextvars.copy_context().run, args=(take, turn.take_as_flow), daemon=True).start()
    return finished


def _stop(executor: Executor, in_flight: deque[tuple[Cycle, Future[CycleRecord]]], verifier: Verifier) -> None:
    executor.stopping.set()
    wait([finished for _, finished in in_flight], timeout=10)
    verifier.stop()
