"""One cycle.

previous analysis ──> forecast members ──┐
reanalysis ──> forecast, for AdvHG ──────┤
                                         ├──> analyse ──> (the next cycle starts)
files or truth ──> prepare observations ─┘       │
                                                 v
previous free run ──> forecast free run ────> verify

Long forecasts and the rest of the verification follow in verifying.py.
"""

import logging
import shutil
import time as clock
from collections.abc import Callable
from typing import Any

from cycleda.base.errors import RunError
from cycleda.flows.analysis import submit_analysis
from cycleda.flows.archive import submit_difference
from cycleda.flows.executors import Executor
from cycleda.flows.late_data import await_observations
from cycleda.stages.forecasts import MembersFailed
from cycleda.stages.log import log_cycle
from cycleda.store.records import CycleRecord
from cycleda.store.run import Cycle
from cycleda.store.verification_plan import VerificationPlan
from cycleda.tasks.forecast import forecast_free_run, forecast_members, forecast_truth
from cycleda.tasks.initial import draw_ensemble, draw_truth, start_cold
from cycleda.tasks.observations import prepare_observations
from cycleda.tasks.reanalysis import forecast_reanalysis
from cycleda.tasks.verification import verify


def run_cycle(cycle: Cycle, executor: Executor, record: CycleRecord, hand_over: Callable[[], None]) -> None:
    """Fill in the record. `hand_over` is called as soon as the next cycle has all that it needs."""
    submit, twin, lap = executor.submit, cycle.experiment.twin, _stopwatch(record)
    if cycle.index == 0:
        executor.results(submit(draw_ensemble, cycle.previous), submit(draw_truth, cycle.previous) if twin else None)
    elif cycle.starts_cold:
        executor.results(submit(start_cold, cycle))

    truth = submit(forecast_truth, cycle) if twin else None  # first, as the observations wait for it
    forecasts = {tuple(batch): submit(forecast_members, cycle, batch) for batch in _batches(cycle, executor.slots)}
    free = submit(forecast_free_run, cycle)
    guide = [submit(forecast_reanalysis, cycle)] if cycle.experiment.analysis.used_reanalysis else []
    record.sources = await_observations(cycle, executor.stopping)
    observations = submit(prepare_observations, cycle, truth)
    archived = submit_difference(cycle, executor)

    failed = _failed_members(cycle, executor, forecasts, record)
    executor.results(*guide)
    lap("forecast")
    succeeded = [forecast for batch, forecast in forecasts.items() if not set(batch) & set(failed)]
    feedback = submit_analysis(cycle, executor, observations, failed, after=succeeded + guide)  # one task, or tiles
    executor.results(truth, free, observations, feedback, *archived)
    shutil.rmtree(cycle.files.member("cold_start", 1).parent, ignore_errors=True)
    hand_over()
    lap("analysis")

    ((record.flags, record.innovation_stats),) = executor.results(submit(verify, cycle, feedback, free, truth))
    record.scores_hash = VerificationPlan(cycle).scores_hash()
    lap("verification")


def _stopwatch(record: CycleRecord) -> Callable[[str], None]:
    times = [clock.monotonic()]

    def lap(stage: str) -> None:
        times.append(clock.monotonic())
        record.stages[stage] = round(times[-1] - times[-2], 3)

    return lap


def _batches(cycle: Cycle, slots: int) -> list[list[int]]:
    members, experiment = list(cycle.members), cycle.experiment
    size = experiment.executor.members_per_task or (-(-len(members) // slots) if experiment.model.cheap else 1)
    return [members[first : first + size] for first in range(0, len(members), size)]


def _failed_members(cycle: Cycle, executor: Executor, forecasts: dict[Any, Any], record: CycleRecord) -> list[int]:
    """Wait for every forecast, and apply `ensemble.minimum`."""
    causes: dict[int, str] = {}
    for forecast in forecasts.values():
        try:
            executor.results(forecast)
        except MembersFailed as failure:
            causes |= failure.causes
    record.failed_members = {str(member): cause for member, cause in causes.items()}
    ensemble = cycle.experiment.ensemble
    left, needed = ensemble.size - len(causes), ensemble.minimum or ensemble.size
    if left < needed:
        raise RunError(f"{MembersFailed(causes)}. That leaves {left} members, and ensemble.minimum is {needed}")
    if causes:
        log_cycle(cycle, f"Going on with {left} members, and replacing {sorted(causes)}.", logging.WARNING)
    return sorted(causes)
