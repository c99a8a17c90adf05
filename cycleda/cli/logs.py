"""What `cycleda logs` prints."""

import re
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from cycleda.base.errors import InputError
from cycleda.base.times import format_seconds, format_time
from cycleda.cli.tables import print_table
from cycleda.store.run import Cycle
from cycleda.store.status import NOT_BEGUN, run_status
from cycleda.store.steering import find_cycle
from cycleda.store.summary import describe_cycle
from cycleda.store.usage import TaskUsage, read_usage

_ENTRY = re.compile(r"^(?=\d{4}-\d\d-\d\dT\S+Z [A-Z]+ )", re.MULTILINE)
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")  # a model's output must not steer the terminal


def show_logs(run: Path, time: str, member: int | None) -> None:
    """Print a cycle's state, where and when its tasks ran, and its log. For a member, add its model's own output.

    Args:
        run: The run directory.
        time: The cycle as the user gave it, or "" for the first that failed or else the newest that has begun.
        member: Print only what concerns this member.

    Raises:
        InputError: There is no such cycle or member, or the cycle has not begun.
    """
    entries = run_status(run)["cycles"]
    begun = [entry for entry in entries if entry["state"] not in NOT_BEGUN]
    if not begun:
        raise InputError(f"logs: no cycle of {run} has begun, so there is no log yet.")
    chosen = next((entry for entry in begun if entry["state"] == "failed"), begun[-1])
    cycle = find_cycle(run, time or chosen["cycle"], "logs")
    if not cycle.files.path.exists():
        raise InputError(f"logs: cycle: {cycle} has not begun. The newest that has is {begun[-1]['cycle']}.")
    if member is not None and member not in cycle.members:
        raise InputError(f"logs: member: there is no member {member}, only 1 to {cycle.members[-1]}.")

    entry, tasks = entries[cycle.index], read_usage(cycle.files)
    lines, outputs = _ENTRY.split(_read(cycle.files.log)), sorted((cycle.files.path / "logs").glob("*.log"))
    if member is None:
        _print(f"Cycle {cycle} is {entry['state']}" + (f": {remarks}" if (remarks := describe_cycle(entry)) else "."))
    else:
        _print(f"Member {member} of cycle {cycle} {_describe(cycle, member, entry)}")
        tasks = [task for task in tasks if member in task.members]
        lines = [line for line in lines if re.match(rf"\S+ \w+ Member {member}\b", line)]
    _show_tasks(tasks)
    if any(lines):
        _print(f"\n==> {cycle.files.log}\n{''.join(lines).rstrip()}")
    for path in outputs:
        if member is None:
            _print(f"The model's output: {path}")
        elif path.stem.endswith(f"member_{member:03}"):
            _print(f"\n==> {path}\n{_read(path).rstrip()}")
    for job in dict.fromkeys(task.job for task in tasks):
        if (path := run / f"slurm/job-{job}.log").exists():
            _print(f"The output of job {job}: {path}")


def _describe(cycle: Cycle, member: int, entry: dict[str, Any]) -> str:
    if cause := entry["failed_members"].get(str(member)):
        return f"failed: {cause}"
    made = entry["pruned"] or cycle.files.member("background", member).exists()
    return "has its forecast." if made else "has no forecast yet."


def _show_tasks(tasks: list[TaskUsage]) -> None:
    rows = [
        (
            format_time(datetime.fromtimestamp(task.started, UTC)),
            task.task,
            format_seconds(max(task.started - task.ready, 0)),
            format_seconds(task.ended - task.started),
            task.node,
            task.job,
            "failed" * task.failed,
        )
        for task in sorted(tasks, key=lambda task: task.started)
    ]
    if rows:
        print_table(("started", "task", "waited", "took", "node", "job" * any(task.job for task in tasks), ""), rows)


def _read(path: Path) -> str:
    return path.read_text(encoding="utf-8", errors="replace") if path.exists() else ""


def _print(text: str) -> None:
    print(_CONTROL.sub(" ", text))
