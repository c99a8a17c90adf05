"""`cycleda status`."""

import gc
import json
import shlex
from collections.abc import Sequence
from itertools import groupby
from pathlib import Path
from typing import Any

from cycleda.base.errors import RunError
from cycleda.base.sizes import format_size
from cycleda.base.times import format_seconds
from cycleda.cli.tables import print_table
from cycleda.store.costs import recent_costs
from cycleda.store.jobs import active_jobs
from cycleda.store.status import list_problems, run_status
from cycleda.store.summary import describe_counts, describe_cycle, describe_hold, describe_remaining, format_core_hours

MAX_ROWS = 40
MAX_WARNINGS = 10
MAX_JOBS = 8


def show_status(run: Path, as_json: bool) -> dict[str, Any]:
    """Print the state of a run's cycles and its warnings, in stretches or as JSON, and return its `run_status`."""
    gc.disable()  # the records make no garbage, and looking for some takes a fifth of the time
    try:
        status = run_status(run)
    finally:
        gc.enable()
    status |= recent_costs(run, status)
    if as_json:
        status["jobs"] = [vars(job) for job in active_jobs(run)] if status["writer"] else []
        print(json.dumps(status))
        return status
    print(describe_counts(status))
    rows = []
    for (state, remark), group in groupby(status["cycles"], lambda cycle: (cycle["state"], describe_cycle(cycle))):
        cycles = list(group)
        assimilated = sum(cycle["flags"].get("assimilated", 0) for cycle in cycles)
        rows.append((cycles[0]["cycle"], cycles[-1]["cycle"], len(cycles), state, assimilated, remark))
    show_stretches(("from", "to", "cycles", "state", "assimilated", ""), rows)
    _show_usage(status["usage"])
    _show_warnings(status["warnings"])
    for line in filter(None, [describe_remaining(status["remaining"]), *describe_activity(run, status)]):
        print(line)
    return status


def describe_activity(run: Path, status: dict[str, Any]) -> list[str]:
    """Say, from a `run_status`, what holds a run up or who is writing it, and what its jobs are doing."""
    lines = [f"{hold} `cycleda release` ends that."] if (hold := describe_hold(status)) else []
    if status["writer"]:
        jobs = sorted(active_jobs(run), key=lambda job: (not job.is_stuck, job.state == "RUNNING"))
        lines += [f"It is being written by {status['writer']}.", *(job.describe() for job in jobs[:MAX_JOBS])]
        lines += [f"There are {len(jobs) - MAX_JOBS:,} more jobs; --json has them all."] * (len(jobs) > MAX_JOBS)
    elif not lines and set(status["counts"]) - {"done"}:
        lines.append("Run the experiment again to bring it up to date.")
    if "failed" in status["counts"]:
        lines.append(f"To see why it failed: cycleda logs {shlex.quote(str(run))}")
    return ["".join(sign if sign.isprintable() else " " for sign in line) for line in lines]


def require_well(statuses: dict[Path, dict[str, Any]]) -> None:
    """Raise a RunError that names each of these directories in which anything is late or failed."""
    if unwell := [f"{run}: {', '.join(found)}" for run, one in statuses.items() if (found := list_problems(one))]:
        raise RunError(f"{'; '.join(unwell)}.")


def show_stretches(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    """Print the last MAX_ROWS rows of a table whose rows are stretches of cycles or days in the same state."""
    if len(rows) > MAX_ROWS:
        print(f"The last {MAX_ROWS} of {len(rows):,} stretches; --json has them all.")
    print_table(header, rows[-MAX_ROWS:])


def _show_usage(usage: dict[str, dict[str, Any]]) -> None:
    formats: dict[str, Any] = {"seconds": format_seconds, "queue_seconds": format_seconds}
    formats |= {"core_hours": format_core_hours, "peak_bytes": format_size}
    rows = [(stage, *(write(one[key]) for key, write in formats.items())) for stage, one in usage.items()]
    if rows:
        print(f"\nA cycle's cost, over the last {next(iter(usage.values()))['cycles']}:")
        print_table(("stage", "time", "queue", "core-hours", "peak memory"), rows)


def _show_warnings(warnings: list[dict[str, Any]]) -> None:
    if len(warnings) > MAX_WARNINGS:
        print(f"The last {MAX_WARNINGS} of {len(warnings):,} warnings; --json has them all.")
    for warning in warnings[-MAX_WARNINGS:]:
        first, last = warning["first"], warning["last"]
        when = f"since {first}" if warning["ongoing"] else f"at {first}" if first == last else f"{first} to {last}"
        print(f"Warning, {when}: " + "".join(sign if sign.isprintable() else " " for sign in warning["message"]))
