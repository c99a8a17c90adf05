"""The verification and the product, beside the cycles. They start when a cycle is done, and no cycle waits for them.

this analysis ──> long forecast ──> write product     earlier long forecasts ──> verify forecasts
this background ──> verify members                    an earlier background ──> forecast for impact ──> estimate impact
"""

import logging
import os
import threading
import traceback
from collections import deque
from concurrent.futures import Future
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any

from prefect import flow

from cycleda.base.errors import warn
from cycleda.flows.runtime.executors import Executor, split_batches
from cycleda.flows.runtime.reporting import error_class
from cycleda.flows.runtime.watching import report_trouble
from cycleda.stages.forecasts import ForecastFailed
from cycleda.stages.log import log_cycle
from cycleda.stages.troubles import Trouble
from cycleda.stages.verification import MEANS, is_impact_estimated
from cycleda.store import provenance
from cycleda.store.product import PRUNED_WARNING
from cycleda.store.records import CycleRecord
from cycleda.store.retention import prune_expired
from cycleda.store.run import Cycle
from cycleda.store.verification_plan import VerificationPlan
from cycleda.tasks import impact, long_forecast
from cycleda.tasks.product import write_product
from cycleda.tasks.verification import verify, verify_forecasts, verify_members

MAX_BEHIND = 32  # cycles; any further, and the next cycle does wait, so that unpruned members cannot fill the disk
CHEAP_BATCH = 4  # forecasts in a task; few, so that a worker is soon free again for the next cycle


@flow(name="cycleda-verification", persist_result=False, validate_parameters=False)
def verification_flow(
    run: Path, time: datetime, executor: Executor, forecast_ended: threading.Event, awaited: list[threading.Event]
) -> tuple[list[Path], list[str]]:
    """Make one cycle's long forecast and product, and the scores and impacts that its analysis makes known.

    Args:
        run: The run directory.
        time: The analysis time of a cycle that is done.
        executor: Runs the tasks.
        forecast_ended: Is set once this cycle's long forecast has ended.
        awaited: The same events of the earlier cycles whose long forecasts are valid at this time.

    Returns:
        The files that hold for the present settings, and a message for each forecast that failed.
    """
    cycle, submit, scoring = Cycle(run, time), executor.submit, []
    plan, record = VerificationPlan(cycle), CycleRecord.read(cycle.files.record)
    errors: list[str] = []
    if record.scores_hash != plan.scores_hash():
        executor.result(submit(verify, cycle, cycle.files.feedback, cycle.files.free, cycle.truth))
    if cycle.experiment.verification.ensemble_scores:
        scoring.append(submit(verify_members, cycle, _list_survivors(cycle, record)))
    results = _run_long_forecast(plan, executor, errors)
    forecast_ended.set()
    product = submit(write_product, cycle) if plan.in_product else None
    for earlier_forecast in awaited:
        earlier_forecast.wait()
    if plan.arriving:
        scoring.append(submit(verify_forecasts, cycle))
    if plan.impact_cycle is not None:
        results += _estimate_impact(cycle, plan.impact_cycle, executor, errors)
    if written := executor.result(product):
        results += written.paths
        if not written.complete:
            warn(f"{cycle.run}: {PRUNED_WARNING}")
    return results + [path for paths in executor.results(*scoring) for path in paths], errors


class Verifier:
    """Starts `verification_flow` for finished cycles, and in their order stores its results and applies retention."""

    def __init__(self, executor: Executor) -> None:
        self._executor = executor
        self._queue: deque[tuple[VerificationPlan, threading.Event, Future[Any] | None]] = deque()
        self._failure: Exception | None = None

    def add(self, cycle: Cycle, record: CycleRecord) -> bool:
        """Take the next finished cycle, and return whether it has any verification to do."""
        plan, ended, done = VerificationPlan(cycle), threading.Event(), None
        awaited = [event for earlier, event, started in self._queue if started and earlier.cycle in plan.arriving]
        if awaited or plan.is_due(record):
            name, events = (
                f"{cycle.experiment.name} verification {cycle}",
                {"forecast_ended": ended, "awaited": awaited},
            )
            done = self._executor.start_flow(verification_flow, name, cycle.run, cycle.time, **events)
            done.add_done_callback(lambda _: ended.set())  # after a failure too, or later cycles would wait for ever
        self._queue.append((plan, ended, done))
        self._collect(MAX_BEHIND)
        return done is not None

    def finish(self) -> None:
        """Wait for every verification. A failure does not hold up the cycles, so the first is raised only here."""
        self._collect(0)
        if self._failure:
            raise self._failure

    def _collect(self, max_pending: int) -> None:
        while self._queue:
            plan, _, done = self._queue[0]
            if done and not done.done() and len(self._queue) <= max_pending:
                return
            cycle = self._queue.popleft()[0].cycle
            try:
                if done:
                    _store_results(plan, *done.result())
            except Exception as error:
                work = "verification or product" if cycle.experiment.product else "verification"
                log_cycle(cycle, f"The {work} failed.\n{traceback.format_exc()}", logging.ERROR)
                cause = (str(error) or type(error).__name__).rstrip(".")
                message = f"the {work} of cycle {cycle} failed: {cause}. Its log is {cycle.files.log}"
                report_trouble(cycle.run, Trouble("verification", str(cycle), f"the {work} of {cycle} failed", message))
                self._failure = self._failure or error_class(error)(message)
            if not self._failure:
                prune_expired(cycle)


def _store_results(plan: VerificationPlan, results: list[Path], errors: list[str]) -> None:
    files = plan.cycle.files
    record = CycleRecord.read(files.record)
    record.scores_hash, record.verification_hash = plan.scores_hash(), plan.verification_hash()
    record.verification_errors = errors
    record.results = {os.path.relpath(path, files.path): provenance.size(path) for path in results}
    record.files[files.scores.name] = provenance.size(files.scores)
    record.write(files)


def _run_long_forecast(plan: VerificationPlan, executor: Executor, errors: list[str]) -> list[Path]:
    cycle, settings = plan.cycle, plan.cycle.experiment.verification.forecasts
    if not (settings and plan.leads):
        return []
    if plan.remove_outdated_forecasts():
        if not settings.ensemble:
            forecasts = [executor.submit(long_forecast.forecast_from_mean, cycle)]
            _await_forecasts("The long forecast", cycle, executor, forecasts, errors)
        elif cycle.keeps_analysis():
            batches = split_batches(cycle.members, cycle.experiment, CHEAP_BATCH)
            forecasts = [executor.submit(long_forecast.forecast_from_members, cycle, batch) for batch in batches]
            if _await_forecasts("The long forecast", cycle, executor, forecasts, errors):
                executor.result(executor.submit(long_forecast.average_forecasts, cycle, after=forecasts[:8]))
    return [path for path in plan.forecast_paths() if path.exists()]


def _estimate_impact(cycle: Cycle, target: Cycle, executor: Executor, errors: list[str]) -> list[Path]:
    if is_impact_estimated(cycle, target):
        return [cycle.files.verification("impact")]
    record = CycleRecord.read(target.files.record)
    if record.pruned or not record.flags.get("assimilated"):
        return []
    members = _list_survivors(target, record)
    batches = split_batches([*members, *MEANS], cycle.experiment, CHEAP_BATCH)
    forecasts = [executor.submit(impact.forecast_for_impact, cycle, target, batch) for batch in batches]
    if not _await_forecasts(f"The forecast for the impact of cycle {target}", cycle, executor, forecasts, errors):
        cycle.files.remove_impact_forecasts()
        return []
    return executor.result(executor.submit(impact.estimate_impact, cycle, target, members, after=forecasts[:8]))


def _await_forecasts(what: str, cycle: Cycle, executor: Executor, forecasts: list[Any], errors: list[str]) -> bool:
    """Wait for all, and return whether all succeeded. A failure of the model costs only this result."""
    for forecast in forecasts:
        with suppress(ForecastFailed):
            executor.result(forecast)
    try:
        executor.results(*forecasts)
    except ForecastFailed as failure:
        errors.append(f"{what} failed: {failure}.")
        log_cycle(cycle, errors[-1], logging.WARNING)
        return False
    return True


def _list_survivors(cycle: Cycle, record: CycleRecord) -> list[int]:
    return [member for member in cycle.members if str(member) not in record.failed_members]
