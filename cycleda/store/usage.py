"""What each task of a cycle used, in the cycle's usage.jsonl, and the sums for each stage. It stays light."""

import fcntl
import json
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass

from cycleda.store.layout import CycleFolder

STAGES = ("observations", "forecast", "analysis", "verification", "long forecast")


@dataclass(frozen=True)
class TaskUsage:
    """One attempt at a task. Times are seconds since 1970."""

    stage: str
    """One of `STAGES`."""
    task: str
    """Its name in Prefect's UI."""
    members: list[int]
    """The members that it forecast, if any."""
    ready: float
    """When it was submitted. A retry is ready when it starts."""
    started: float
    ended: float
    core_seconds: float
    """Its worker's cores times its duration, or its CPU time if that is more."""
    peak_bytes: int
    """The resident memory of its process and of the programs that it ran."""
    node: str
    job: str
    """SLURM's id, if it ran in a job."""
    failed: bool


@dataclass(frozen=True)
class StageUsage:
    """What the tasks of one stage used together."""

    seconds: float
    """The time in which at least one of them ran."""
    queue_seconds: float
    """The time in which one of them was ready, and no task of the cycle ran."""
    core_hours: float
    peak_bytes: int
    """Of the largest task."""


def record_usage(folder: CycleFolder, usage: TaskUsage) -> None:
    """Add an attempt to a cycle's file. A full disk loses the line, and does not fail the task."""
    with suppress(OSError):
        folder.path.mkdir(parents=True, exist_ok=True)
        with folder.usage.open("ab") as file:
            with suppress(OSError):  # on NFS, appends from two nodes overwrite each other unless the file is locked
                fcntl.flock(file, fcntl.LOCK_EX)
            file.write(f"\n{json.dumps(vars(usage))}".encode())  # a line that was cut off then spoils no other


def read_usage(folder: CycleFolder) -> list[TaskUsage]:
    """Return every attempt at a cycle's tasks, including those that failed or were redone, as they ended."""
    found = []
    with suppress(OSError):
        for line in folder.usage.read_bytes().splitlines():
            with suppress(ValueError, TypeError):
                found.append(TaskUsage(**json.loads(line)))
    return found


def sum_stages(tasks: list[TaskUsage]) -> dict[str, StageUsage]:
    """Sum one cycle's attempts for each stage that has any, in the order of `STAGES`."""
    busy, stages = [(task.started, task.ended) for task in tasks], defaultdict(list)
    for task in tasks:
        stages[task.stage].append(task)
    return {
        name: StageUsage(
            _cover((task.started, task.ended) for task in own),
            max(_cover([*busy, *((task.ready, task.started) for task in own)]) - _cover(busy), 0.0),
            sum(task.core_seconds for task in own) / 3600,
            max(task.peak_bytes for task in own),
        )
        for name in STAGES
        if (own := stages[name])
    }


def _cover(spans: Iterable[tuple[float, float]]) -> float:
    """The length of their union."""
    total, reached = 0.0, -float("inf")
    for start, end in sorted(spans):
        total += max(end - max(start, reached), 0.0)
        reached = max(reached, end)
    return total
