"""How flows report: a cycle's results as Prefect artifacts, and failures as exceptions."""

import json
import logging
import math
from pathlib import Path
from typing import Any
from uuid import UUID

import httpx
from prefect import get_run_logger
from prefect.client.orchestration import get_client
from prefect.client.schemas.actions import ArtifactCreate
from prefect.context import FlowRunContext
from prefect.runtime import flow_run

from cycleda.base.errors import InputError, RunError
from cycleda.base.times import format_seconds
from cycleda.flows.runtime.history import run_label
from cycleda.stages.log import log_cycle
from cycleda.store import provenance
from cycleda.store.layout import cycle_folder
from cycleda.store.records import CycleRecord
from cycleda.store.run import Cycle
from cycleda.store.status import health_warnings
from cycleda.store.summary import describe_stage
from cycleda.store.usage import read_usage, sum_stages

HEALTH_CYCLES = 128  # how many earlier cycles a cycle's health is judged against


def publish_results(cycle: Cycle, record: CycleRecord) -> None:
    """Show a finished cycle's QC counts, scores and health warnings as tables in Prefect's UI, if it runs there."""
    if not FlowRunContext.get():
        return
    _log_work(cycle, record)
    scores = provenance.read(cycle.files.scores).variables
    columns = ("against", "variable", "source", "count", "rmse", "bias", "spread")
    rows: list[dict[str, Any]] = [
        {name: _format_cell(scores[name].values[row]) for name in columns}
        for row, level in enumerate(scores["level_hpa"].values)
        if math.isnan(level) and not any(scores[name].values[row] for name in ("platform", "region") if name in scores)
    ]
    flag_counts = [{"fate": flag, "values": count} for flag, count in record.flags.items()]
    tables = {
        "quality-control": (flag_counts, f"Observations of cycle {cycle}"),
        "scores": (rows, f"Scores of cycle {cycle}, over all levels, in SI units"),
        "health": (_log_health(cycle, record), f"Warnings at cycle {cycle}"),
    }
    try:
        for name, (table, description) in tables.items():
            if table:
                publish_table(cycle.run, name, table, description)
    except httpx.HTTPError as error:  # the cycle is done and stored all the same
        log_cycle(cycle, f"Prefect's server did not take the cycle's artifacts: {error!r}", logging.WARNING)


def publish_table(run: Path, name: str, rows: list[dict[str, Any]], description: str) -> None:
    """Store a table with the running flow, as an artifact whose key is the directory's label and `name`."""
    key, data = f"{run_label(run)}-{name}", json.dumps(rows)
    with get_client(sync_client=True) as client:
        client.create_artifact(
            ArtifactCreate(key=key, type="table", data=data, description=description, flow_run_id=UUID(flow_run.id))
        )


def _log_work(cycle: Cycle, record: CycleRecord) -> None:
    tasks = read_usage(cycle.files)
    assimilated, values = record.flags.get("assimilated", 0), sum(record.flags.values())
    lines = [f"Cycle {cycle} is done in {format_seconds(record.seconds)}, with {assimilated:,} of {values:,} values."]
    lines += [describe_stage(name, usage) for name, usage in sum_stages(tasks).items()]
    places = sorted({task.node + f" (job {task.job})" * bool(task.job) for task in tasks})
    get_run_logger().info("\n".join([*lines, f"Its tasks ran on {', '.join(places)}."]))


def _log_health(cycle: Cycle, record: CycleRecord) -> list[dict[str, Any]]:
    times = [cycle.time - ago * cycle.experiment.interval for ago in range(min(cycle.index, HEALTH_CYCLES), 0, -1)]
    records = [(time, CycleRecord.read(cycle_folder(cycle.run, time).record, brief=True)) for time in times]
    rows = [
        {"kind": warning["kind"], "since": warning["first"], "warning": warning["message"]}
        for warning in health_warnings([*records, (cycle.time, record)])
        if warning["ongoing"]
    ]
    for row in rows:
        get_run_logger().warning(row["warning"])
    return rows


def error_class(cause: BaseException) -> type[Exception]:
    """Return the class under which to report a failure, which decides the exit code: InputError or else RunError."""
    return InputError if isinstance(cause, InputError) else RunError


def _format_cell(value: Any) -> str:
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.4g}"
    return str(value)
