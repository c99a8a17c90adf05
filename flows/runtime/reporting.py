"""How flows report: a cycle's results as Prefect artifacts, and failures as exceptions."""

import math
from typing import Any

from prefect import get_run_logger
from prefect.artifacts import create_table_artifact
from prefect.context import FlowRunContext

from cycleda.base.errors import InputError, RunError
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


def error_class(cause: BaseException) -> type[Exception]:
    """Return the class under which to report a failure, which decides the exit code: InputError or else RunError."""
    return InputError if isinstance(cause, InputError) else RunError


def _format_cell(value: Any) -> str:
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.4g}"
    return str(value)
