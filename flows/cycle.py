"""One assimilation cycle.

previous analysis ──> forecast members ──┐
reanalysis ──> forecast, for AdvHG ──────┤
                                         ├──> analyse ──> (the next cycle starts)
files or truth ──> prepare observations ─┘       │
                                                 v
previous free run ──> forecast free run ────> verify

cycling.py runs one cycle after another. Long forecasts and the rest of the verification follow in verification.py.
"""

import logging
import os
import shutil
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from datetime import datetime
from pathlib import Path
from time import monotonic
from typing import Any

from prefect import flow

from cycleda.base.errors import InputError, RunError
from cycleda.flows.analysis import submit_analysis
from cycleda.flows.archive import submit_difference
from cycleda.flows.runtime.executors import Executor, split_batches
from cycleda.flows.runtime.reporting import error_class, publish_results
from cycleda.stages.forecasts import MembersFailed
from cycleda.stages.late_data import await_observations
from cycleda.stages.log import log_cycle, log_failure
from cycleda.store import provenance
from cycleda.store.archives import archive_outputs
from cycleda.store.controls import Order, read_skip
from cycleda.store.records import CycleRecord
from cycleda.store.run import Cycle
from cycleda.store.verification_plan import VerificationPlan
from cycleda.tasks.forecast import forecast_free_run, forecast_members, forecast_truth
from cycleda.tasks.initial import draw_ensemble, draw_truth, start_cold
from cycleda.tasks.observations import prepare_observations
from cycleda.tasks.reanalysis import forecast_reanalysis
from cycleda.tasks.skip import skip_observations
from cycleda.tasks.verification import verify


@flow(name="cycleda-cycle", persist_result=False, validate_parameters=False)
def cycle_flow(run: Path, time: datetime, input_hash: str, executor: Executor, output_hash: Future[str]) -> CycleRecord:
    """Forecast the ensemble, prepare the observations, analyse and verify, for one analysis time.

    Args:
        run: The run directory.
        time: The analysis time.
        input_hash: The previous cycle's output hash, or "" for the first cycle.
        executor: Runs the tasks.
        output_hash: Receives the fingerprint of the restart files as soon as the next cycle can start from them.

    Returns:
        The record that is stored as the cycle's cycle.json.

    Raises:
        InputError: The cycle failed because of its input.
        RunError: It failed for any other reason.
    """
    cycle, submit = Cycle(run, time), executor.submit
    twin = cycle.experiment.twin
    with _keep_record(cycle, input_hash, executor) as record:
        with _time_stage(cycle, record, "forecast"):
            if cycle.index == 0:
                initial = cycle.previous
                executor.results(submit(draw_ensemble, initial), submit(draw_truth, initial) if twin else None)
            elif cycle.starts_cold:
                executor.results(submit(start_cold, cycle))

            truth = submit(forecast_truth, cycle) if twin else None  # first, as the observations wait for it
            batches = split_batches(cycle.members, cycle.experiment, -(-len(cycle.members) // executor.slots))
            forecasts = {tuple(batch): submit(forecast_members, cycle, batch) for batch in batches}
            free_run = submit(forecast_free_run, cycle)
            guide = [submit(forecast_reanalysis, cycle)] if cycle.experiment.analysis.used_reanalysis else []
            record.sources = await_observations(cycle, executor.stopping)
            observations = None if (skip := read_skip(run, time)) else submit(prepare_observations, cycle, truth)
            archived = submit_difference(cycle, executor)
            failed = _await_members(cycle, executor, forecasts, record)
            if skip := skip or read_skip(run, time):  # which may be ordered until the analysis begins
                observations, guide = _skip_analysis(cycle, executor, record, skip, [observations, *guide]), []
            executor.results(*guide)

        with _time_stage(cycle, record, "analysis"):
            succeeded = [forecast for batch, forecast in forecasts.items() if not set(batch) & set(failed)]
            feedback = submit_analysis(cycle, executor, observations, failed, after=succeeded + guide)
            executor.results(truth, free_run, observations, feedback, *archived)
            shutil.rmtree(cycle.files.member("cold_start", 1).parent, ignore_errors=True)
            record.output_hash = provenance.fingerprint(cycle.restart_files())
            output_hash.set_result(record.output_hash)  # the next cycle starts here

        with _time_stage(cycle, record, "verification"):
            record.flags, record.innovation_stats = executor.result(submit(verify, cycle, feedback, free_run, truth))
            record.scores_hash = VerificationPlan(cycle).scores_hash()
    publish_results(cycle, record)
    return record


def _await_members(cycle: Cycle, executor: Executor, forecasts: dict[Any, Any], record: CycleRecord) -> list[int]:
    """Wait for every forecast, apply `ensemble.minimum`, and return the members that failed."""
    causes: dict[int, str] = {}
    for forecast in forecasts.values():
        try:
            executor.result(forecast)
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


def _skip_analysis(cycle: Cycle, executor: Executor, record: CycleRecord, order: Order, unused: list[Any]) -> Any:
    """Let the `unused` tasks end, however they do, and return the future of an empty table of observations."""
    for future in unused:
        with suppress(Exception):
            executor.result(future)
    record.skipped, record.sources = True, {}
    log_cycle(cycle, f"The analysis is skipped, as ordered {order}", logging.WARNING)
    return executor.submit(skip_observations, cycle)


@contextmanager
def _keep_record(cycle: Cycle, input_hash: str, executor: Executor) -> Iterator[CycleRecord]:
    """Store the cycle as running, and then as done or failed. A cycle that is stopped stays stored as running."""
    started = monotonic()
    record = CycleRecord("running", input_hash, CycleRecord.read(cycle.files.record).output_hash)
    try:
        cycle.remove_partial_files()
        record.write(cycle.files)
        yield record
        outputs = _list_outputs(cycle, record)
        record.files = {os.path.relpath(path, cycle.files.path): provenance.size(path) for path in outputs}
        record.state, record.seconds = "done", round(monotonic() - started, 3)
        record.write(cycle.files)
    except Exception as error:
        if executor.stopping.is_set():
            raise
        prefix = "" if isinstance(error, InputError | RunError | OSError) else f"{type(error).__name__}: "
        record.state, record.error = "failed", f"{prefix}{error}".rstrip(".")
        log_failure(cycle, f"The cycle failed: {record.error}", error, logging.ERROR)
        with suppress(OSError):
            record.write(cycle.files)
        message = f"cycle {cycle} failed: {record.error}. Its log is {cycle.files.log}"
        raise error_class(error)(message) from error


@contextmanager
def _time_stage(cycle: Cycle, record: CycleRecord, stage: str) -> Iterator[None]:
    """Store the stage's duration as it ends, so that `status` shows how far the cycle is."""
    started = monotonic()
    yield
    record.stages[stage] = round(monotonic() - started, 3)
    if stage != "verification":  # after which the whole record is stored
        record.write(cycle.files)


def _list_outputs(cycle: Cycle, record: CycleRecord) -> list[Path]:
    files, survivors = cycle.files, [member for member in cycle.members if str(member) not in record.failed_members]
    return [
        *(cycle.previous.restart_files() if cycle.index == 0 else []),
        *(files.member("background", member) for member in survivors),
        *(files.window(member) for member in survivors if cycle.experiment.analysis.member_slot),
        *(files.first_guess(member) for member in survivors if cycle.experiment.keeps_first_guess),
        *cycle.restart_files(),
        *filter(None, [cycle.reanalysis()]),
        *(archive_outputs(cycle, lead) if (lead := cycle.experiment.growing_lead) else []),
        *(files.observations, files.mean("background"), files.mean("analysis"), files.feedback, files.scores),
    ]
