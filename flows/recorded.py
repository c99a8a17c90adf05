"""A cycle with its record kept, plain or as a Prefect flow."""

import logging
import os
import time as clock
import traceback
from collections.abc import Callable
from contextlib import suppress
from contextvars import ContextVar
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from prefect import flow

from cycleda.base.errors import InputError, RunError
from cycleda.flows.announcements import notify_failure, publish_results
from cycleda.flows.cycle import run_cycle
from cycleda.flows.executors import Executor
from cycleda.stages.log import log_cycle
from cycleda.store import provenance
from cycleda.store.archives import archive_outputs
from cycleda.store.records import CycleRecord
from cycleda.store.run import Cycle


@dataclass(frozen=True)
class Turn:
    """One cycle's place in a range of them."""

    cycle: Cycle
    executor: Executor
    input_hash: str
    hand_over: Callable[[str], None]

    def take(self) -> CycleRecord:
        cycle, started = self.cycle, clock.monotonic()
        record = CycleRecord("running", self.input_hash, CycleRecord.read(cycle.files.record).output_hash)

        def hand_over() -> None:
            record.output_hash = provenance.fingerprint(cycle.restart_files())
            self.hand_over(record.output_hash)

        try:
            cycle.remove_partial_files()
            record.write(cycle.files)
            run_cycle(cycle, self.executor, record, hand_over)
            outputs = _outputs(cycle, record)
            record.files = {os.path.relpath(path, cycle.files.path): provenance.size(path) for path in outputs}
            record.state, record.seconds = "done", round(clock.monotonic() - started, 3)
            record.write(cycle.files)
        except Exception as error:
            if self.executor.stopping.is_set():
                raise
            record.state, record.error = "failed", _cause(error)
            log_cycle(cycle, f"The cycle failed: {record.error}\n{traceback.format_exc()}", logging.ERROR)
            with suppress(OSError):
                record.write(cycle.files)
            kind = InputError if isinstance(error, InputError) else RunError
            raise kind(f"cycle {cycle} failed: {record.error}. Its log is {cycle.files.log}") from error
        return record

    def take_as_flow(self) -> CycleRecord:
        _TURN.set(self)
        return cycle_flow.with_options(flow_run_name=f"cycle {self.cycle}")(self.cycle.run, self.cycle.time)


# A flow's parameters are stored by the server, so the live objects travel beside them.
_TURN: ContextVar[Turn] = ContextVar("turn")


@flow(name="cycleda-cycle", persist_result=False, validate_parameters=False)
def cycle_flow(run: Path, time: datetime) -> CycleRecord:
    """Observations, the ensemble forecast, the analysis and verification for one time."""
    return _take_current_turn()  # Prefect pickles this body with every task, so it must name nothing live


def _take_current_turn() -> CycleRecord:
    turn = _TURN.get()
    try:
        record = turn.take()
    except Exception as error:
        if not turn.executor.stopping.is_set():
            notify_failure(turn.cycle, str(error))
        raise
    publish_results(turn.cycle, record)
    return record


def _outputs(cycle: Cycle, record: CycleRecord) -> list[Path]:
    files, survivors = cycle.files, [member for member in cycle.members if str(member) not in record.failed_members]
    return [
        *(cycle.previous.restart_files() if cycle.index == 0 else []),
        *(files.member("background", member) for member in survivors),
        *(files.window(member) for member in survivors if cycle.experiment.analysis.member_slot),
        *cycle.restart_files(),
        *filter(None, [cycle.reanalysis()]),
        *(archive_outputs(cycle, lead) if (lead := cycle.experiment.analysis.growing_lead) else []),
        *(files.observations, files.mean("background"), files.mean("analysis"), files.feedback, files.scores),
    ]


def _cause(error: Exception) -> str:
    if type(error).__name__ == "KilledWorker":
        return "a task ended every worker that took it. Look at executor.timeout, and at the memory and walltime"
    expected = isinstance(error, InputError | RunError | OSError)
    return (str(error) if expected else f"{type(error).__name__}: {error}").rstrip(".")
