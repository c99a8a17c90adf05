"""How flows report: a cycle's results as Prefect artifacts, and failures as notifications and exceptions."""

import logging
import math
from pathlib import Path
from typing import Any

from prefect import get_run_logger
from prefect.artifacts import create_table_artifact
from prefect.blocks.core import Block
from prefect.client.schemas.filters import FlowFilter, FlowRunFilter
from prefect.context import FlowRunContext
from prefect.states import Crashed

from cycleda.base.errors import InputError, RunError
from cycleda.stages.log import log_cycle
from cycleda.store import provenance
from cycleda.store.layout import cycle_folder
from cycleda.store.records import CycleRecord
from cycleda.store.run import Cycle
from cycleda.store.status import health_warnings

HEALTH_CYCLES = 128  # how many earlier cycles a cycle's health is judged against


def publish_results(cycle: Cycle, record: CycleRecord) -> None:
    """Show a finished cycle's QC counts, scores and health warnings as tables in Prefect's UI, if it runs there."""
    if not FlowRunContext.get():
        return
    scores = provenance.read(cycle.files.scores).variables
    columns = ("against", "variable", "source", "count", "rmse", "bias", "spread")
    rows: list[dict[str, Any]] = [
        {name: _format_cell(scores[name].values[row]) for name in columns}
        for row, level in enumerate(scores["level_hpa"].values)
        if math.isnan(level) and not any(scores[name].values[row] for name in ("platform", "region") if name in scores)
    ]
    flag_counts = [{"fate": flag, "values": count} for flag, count in record.flags.items()]
    create_table_artifact(flag_counts, key="quality-control", description=f"Observations of cycle {cycle}")
    create_table_artifact(rows, key="scores", description=f"Scores of cycle {cycle}, over all levels, in SI units")
    _publish_health(cycle, record)


def _publish_health(cycle: Cycle, record: CycleRecord) -> None:
    times = [cycle.time - ago * cycle.experiment.interval for ago in range(min(cycle.index, HEALTH_CYCLES), 0, -1)]
    records = [(time, CycleRecord.read(cycle_folder(cycle.run, time).record)) for time in times]
    rows = [
        {"kind": warning["kind"], "since": warning["first"], "warning": warning["message"]}
        for warning in health_warnings([*records, (cycle.time, record)])
        if warning["ongoing"]
    ]
    for row in rows:
        get_run_logger().warning(row["warning"])
    if rows:
        create_table_artifact(rows, key="health", description=f"Warnings at cycle {cycle}")


def notify_failure(cycle: Cycle, message: str) -> None:
    """Send a failed cycle's message to the experiment's notification blocks, if it runs under Prefect."""
    for slug in cycle.experiment.notify if FlowRunContext.get() else ():
        try:
            block: Any = Block.load(slug)
            block.notify(message, subject=f"{cycle.experiment.name}: cycle {cycle} failed")
        except Exception as error:  # the cycle's own failure is the one to raise
            log_cycle(cycle, f"The notification block {slug} failed: {error}", logging.ERROR)


def mark_abandoned_runs(run: Path) -> None:
    """Mark as Crashed the other flow runs of this directory that Prefect shows as Running.

    A flow whose process was killed stays Running for ever. The caller holds the lock, and so knows that it is not.
    """
    context = FlowRunContext.get()
    if context is None or context.flow_run is None:
        return
    client: Any = context.client
    flows = FlowFilter.model_validate({"name": {"any_": ["cycleda-cycle", "cycleda-cycles", "cycleda-verification"]}})
    running = FlowRunFilter.model_validate({"state": {"type": {"any_": ["RUNNING"]}}})
    for other in client.read_flow_runs(flow_filter=flows, flow_run_filter=running):
        if other.id != context.flow_run.id and other.parameters.get("run") == str(run):
            client.set_flow_run_state(other.id, Crashed(message="Its process was killed."), force=True)


def error_class(cause: BaseException) -> type[Exception]:
    """Return the class under which to report a failure, which decides the exit code: InputError or else RunError."""
    return InputError if isinstance(cause, InputError) else RunError


def _format_cell(value: Any) -> str:
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.4g}"
    return str(value)
