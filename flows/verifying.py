"""The verification and the product, beside the cycles. They start when a cycle is done, and no cycle waits for them.

this analysis ──> long forecast ──> write product     earlier long forecasts ──> verify forecasts
this background ──> verify members                    an earlier background ──> forecast for impact ──> estimate impact
"""

import contextvars
import logging
import os
import threading
import traceback
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from contextlib import suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Any

from prefect import flow
from prefect.context import FlowRunContext

from cycleda.base.errors import InputError, RunError, warn
from cycleda.flows.executors import Executor, InlineExecutor
from cycleda.stages.forecasts import ForecastFailed
from cycleda.stages.log import log_cycle
from cycleda.stages.verification import MEANS, is_impact_estimated
from cycleda.store import provenance
from cycleda.store.product import PRUNED
from cycleda.store.records import CycleRecord
from cycleda.store.run import Cycle
from cycleda.store.verification_plan import VerificationPlan
from cycleda.tasks import impact, long_forecast
from cycleda.tasks.product import write_product
from cycleda.tasks.verification import verify, verify_forecasts, verify_members

MAX_BEHIND = 32  # cycles; any further, and the next cycle does wait, so that unpruned members cannot fill the disk


class Verifier:
    """Takes finished cycles in order, and calls `then` for each, in order, once it has no more use for the cycle."""

    def __init__(self, executor: Callable[[], Executor], then: Callable[[Cycle], None]) -> None:
        self._executor, self._then = executor, then
        self._queue: deque[tuple[Cycle, _Job | None]] = deque()
        self._failure: Exception | None = None

    def add(self, cycle: Cycle, record: CycleRecord) -> bool:
        """Say whether there is any work to do for it."""
        agenda, job = VerificationPlan(cycle), None
        awaited = [job.forecast for start, job in self._queue if job and start in agenda.arriving]
        if awaited or agenda.is_due(record):
            job = _Job(agenda, record, self._executor(), awaited)
            job.start()
        self._queue.append((cycle, job))
        self._retire(MAX_BEHIND)
        return job is not None

    def finish(self) -> None:
        """Wait for all. A fault here has not held up the cycles, so it is raised only now."""
        self._retire(0)
        if self._failure:
            raise self._failure

    def stop(self) -> None:
        wait([job.finished for _, job in self._queue if job], timeout=10)

    def _retire(self, most: int) -> None:
        while self._queue:
            cycle, job = self._queue[0]
            if job and not job.finished.done() and len(self._queue) <= most:
                return
            try:
                if job:
                    job.store(job.finished.result())
            except Exception as error:
                work = "verification or product" if cycle.experiment.product else "verification"
                log_cycle(cycle, f"The {work} failed.\n{traceback.format_exc()}", logging.ERROR)
                kind = InputError if isinstance(error, InputError) else RunError
                cause = (str(error) or type(error).__name__).rstrip(".")
                self._failure = self._failure or kind(
                    f"the {work} of cycle {cycle} failed: {cause}. Its log is {cycle.files.log}"
                )
            self._queue.popleft()
            if not self._failure:
                self._then(cycle)


@dataclass
class _Job:
    agenda: VerificationPlan
    record: CycleRecord
    executor: Executor
    awaited: list[threading.Event]
    forecast: threading.Event = field(default_factory=threading.Event)  # set once its long forecast has ended
    finished: Future[list[Path]] = field(default_factory=Future)
    remarks: list[str] = field(default_factory=list)

    @property
    def cycle(self) -> Cycle:
        return self.agenda.cycle

    def start(self) -> None:
        def take() -> None:
            try:
                self.finished.set_result(self._as_flow() if FlowRunContext.get() else self.run())
            except BaseException as error:
                self.finished.set_exception(error)
                if isinstance(self.executor, InlineExecutor) and not isinstance(error, Exception):
                    raise
            finally:
                self.forecast.set()

        if isinstance(self.executor, InlineExecutor):
            take()
        else:
            threading.Thread(target=contextvars.copy_context().run, args=(take,), daemon=True).start()

    def run(self) -> list[Path]:
        """Return the results that hold for the present settings."""
        cycle, submit, scoring = self.cycle, self.executor.submit, []
        if self.record.scores_hash != self.agenda.scores_hash():
            self.executor.results(submit(verify, cycle, cycle.files.feedback, cycle.files.free, cycle.truth))
        if cycle.experiment.verification.ensemble_scores:
            scoring.append(submit(verify_members, cycle, _survivors(cycle, self.record)))
        results = self._long_forecast()
        self.forecast.set()
        product = submit(write_product, cycle) if self.agenda.in_product else None
        for forecast in self.awaited:
            forecast.wait()
        if self.agenda.arriving:
            scoring.append(submit(verify_forecasts, cycle))
        results += self._impact()
        if written := self.executor.results(product)[0]:
            results += written.paths
            if not written.complete:
                warn(f"{cycle.run}: {PRUNED}")
        return results + [path for paths in self.executor.results(*scoring) for path in paths]

    def store(self, results: list[Path]) -> None:
        files = self.cycle.files
        record = CycleRecord.read(files.record)
        record.scores_hash, record.verification_hash, record.verification_errors = (
            self.agenda.scores_hash(),
            self.agenda.verification_hash(),
            self.remarks,
        )
        record.results = {os.path.relpath(path, files.path): provenance.size(path) for path in results}
        record.files[files.scores.name] = provenance.size(files.scores)
        record.write(files)

    def _as_flow(self) -> list[Path]:
        _JOB.set(self)
        named = verification_flow.with_options(flow_run_name=f"verification {self.cycle}")
        return named(self.cycle.run, self.cycle.time)

    def _long_forecast(self) -> list[Path]:
        cycle, submit, settings = self.cycle, self.executor.submit, self.cycle.experiment.verification.forecasts
        if not (settings and self.agenda.leads):
            return []
        if VerificationPlan(cycle).remove_outdated_forecasts():
            if not settings.ensemble:
                self._succeed("The long forecast", [submit(long_forecast.forecast_from_mean, cycle)])
            elif cycle.keeps_analysis():
                batches = [
                    submit(long_forecast.forecast_from_members, cycle, batch) for batch in self._batches(cycle.members)
                ]
                if self._succeed("The long forecast", batches):
                    self.executor.results(submit(long_forecast.average_forecasts, cycle, after=batches[:8]))
        return [path for path in VerificationPlan(cycle).forecast_paths() if path.exists()]

    def _impact(self) -> list[Path]:
        cycle, judged, submit = self.cycle, self.agenda.impact_cycle, self.executor.submit
        if judged is None:
            return []
        if is_impact_estimated(cycle, judged):
            return [cycle.files.verification("impact")]
        record = CycleRecord.read(judged.files.record)
        if record.pruned or not record.flags.get("assimilated"):
            return []
        members = _survivors(judged, record)
        batches = [
            submit(impact.forecast_for_impact, cycle, judged, batch) for batch in self._batches([*members, *MEANS])
        ]
        if not self._succeed(f"The forecast for the impact of cycle {judged}", batches):
            cycle.files.remove_impact_forecasts()
            return []
        return self.executor.results(submit(impact.estimate_impact, cycle, judged, members, after=batches[:8]))[0]

    def _batches(self, starts: Sequence[Any]) -> list[list[Any]]:
        """Small ones, so that a worker is soon free again for the next cycle."""
        experiment = self.cycle.experiment
        size = experiment.executor.members_per_task or (4 if experiment.model.cheap else 1)
        return [list(starts[first : first + size]) for first in range(0, len(starts), size)]

    def _succeed(self, what: str, forecasts: list[Any]) -> bool:
        """Wait for all. A failure of the model costs only this result."""
        for forecast in forecasts:
            with suppress(ForecastFailed):
                self.executor.results(forecast)
        try:
            self.executor.results(*forecasts)
        except ForecastFailed as failure:
            self.remarks.append(f"{what} failed: {failure}.")
            log_cycle(self.cycle, self.remarks[-1], logging.WARNING)
            return False
        return True


def _survivors(cycle: Cycle, record: CycleRecord) -> list[int]:
    return [member for member in cycle.members if str(member) not in record.failed_members]


_JOB: ContextVar[_Job] = ContextVar("job")


@flow(name="cycleda-verification", persist_result=False, validate_parameters=False)
def verification_flow(run: Path, time: datetime) -> list[Path]:
    """Long forecasts from one cycle, its product, and the scores and impacts that it makes known."""
    return _run_current_job()  # Prefect pickles this body with every task, so it must name nothing live


def _run_current_job() -> list[Path]:
    return _JOB.get().run()
