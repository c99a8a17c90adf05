"""`cycleda status`."""

import gc
import json
from collections.abc import Sequence
from itertools import groupby
from pathlib import Path
from typing import Any

from cycleda.base.errors import RunError
from cycleda.cli.tables import print_table
from cycleda.store.status import list_problems, run_status

MAX_ROWS = 40
MAX_WARNINGS = 10


def show_status(run: Path, as_json: bool) -> dict[str, Any]:
    """Print the state of a run's cycles and its warnings, in stretches or as JSON, and return its `run_status`."""
    gc.disable()  # the records make no garbage, and looking for some takes a fifth of the time
    try:
        status = run_status(run)
    finally:
        gc.enable()
    if as_json:
        print(json.dumps(status))
        return status
    counts = ", ".join(f"{count:,} {state}" for state, count in status["counts"].items()) or "none due yet"
    print(f"{status['name']}: {len(status['cycles']):,} cycles; {counts}")
    rows = []
    for (state, remark), group in groupby(status["cycles"], lambda cycle: (cycle["state"], _describe_cycle(cycle))):
        cycles = list(group)
        assimilated = sum(cycle["flags"].get("assimilated", 0) for cycle in cycles)
        rows.append((cycles[0]["cycle"], cycles[-1]["cycle"], len(cycles), state, assimilated, remark))
    show_stretches(("from", "to", "cycles", "state", "assimilated", ""), rows)
    _show_warnings(status["warnings"])
    if status["writer"]:
        print(f"It is being written by {status['writer']}.")
    elif set(status["counts"]) - {"done"}:
        print("Run the experiment again to bring it up to date.")
    return status


def require_well(statuses: dict[Path, dict[str, Any]]) -> None:
    """Raise a RunError that names each of these directories in which anything is late or failed."""
    if unwell := [f"{run}: {', '.join(found)}" for run, one in statuses.items() if (found := list_problems(one))]:
        raise RunError(f"{'; '.join(unwell)}.")


def show_stretches(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    """Print the last MAX_ROWS rows of a table whose rows are stretches of cycles or days in the same state."""
    if len(rows) > MAX_ROWS:
        print(f"The last {MAX_ROWS} of {len(rows):,} stretches; --json has them all.")
    print_table(header, rows[-MAX_ROWS:])


def _show_warnings(warnings: list[dict[str, Any]]) -> None:
    if len(warnings) > MAX_WARNINGS:
        print(f"The last {MAX_WARNINGS} of {len(warnings):,} warnings; --json has them all.")
    for warning in warnings[-MAX_WARNINGS:]:
        first, last = warning["first"], warning["last"]
        when = f"since {first}" if warning["ongoing"] else f"at {first}" if first == last else f"{first} to {last}"
        print(f"Warning, {when}: " + "".join(sign if sign.isprintable() else " " for sign in warning["message"]))


def _describe_cycle(cycle: dict[str, Any]) -> str:
    remarks = ["late" if cycle["late"] and cycle["state"] != "late" else "", cycle["error"]]
    if cycle["failed_members"] and not cycle["error"]:
        remarks.append(f"replaced failed members {', '.join(cycle['failed_members'])}")
    if cycle["missing_sources"] and not cycle["error"]:
        remarks.append(f"went without {len(cycle['missing_sources'])} observation file(s)")
    if cycle["pruned"]:
        remarks.append("members pruned")
    return "; ".join(filter(None, remarks))
