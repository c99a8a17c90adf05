"""Measuring the time, cores and memory that a task uses, on the worker that runs it."""

import os
import resource
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field

import psutil

from cycleda.store.layout import CycleFolder
from cycleda.store.usage import TaskUsage, record_usage

_SAMPLE_SECONDS = 0.25
_CLOCK_SLACK = 1.5  # seconds; the time at which a process began is known only to about one
_SAMPLES_PER_SEARCH = 8  # finding a process's descendants reads the whole process table


@dataclass
class Meter:
    """Records each attempt at one task in a cycle's folder. `TaskUsage` describes the fields.

    Attributes:
        cores: How many the task's worker has.
    """

    folder: CycleFolder
    stage: str
    task: str
    members: list[int]
    cores: int
    ready: float | None = field(default_factory=time.time)

    @contextmanager
    def attempt(self) -> Iterator[None]:
        """Measure the block, and record it however it ends."""
        started, cpu, failed = time.time(), _cpu_seconds(), True
        memory = _MemoryWatch()
        try:
            yield
            failed = False
        finally:
            ended, ready, self.ready = time.time(), self.ready or started, None
            used = max(_cpu_seconds() - cpu, self.cores * (ended - started))
            times = (round(seconds, 3) for seconds in (ready, started, ended, used))
            place = socket.gethostname(), os.environ.get("SLURM_JOB_ID", "")
            measured = (self.stage, self.task, self.members, *times, memory.stop(), *place, failed)
            record_usage(self.folder, TaskUsage(*measured))  # type: ignore[arg-type]


def describe_place() -> str:
    """Say where this process runs, such as "on node7 in job 123"."""
    job = os.environ.get("SLURM_JOB_ID")
    return f"on {socket.gethostname()}" + (f" in job {job}" if job else "")


class _MemoryWatch:
    """Samples the memory of this process and its descendants. A new high-water mark catches what falls between."""

    def __init__(self) -> None:
        self._process, self._marks, self._stopped = psutil.Process(), _high_water_marks(), threading.Event()
        self._descendants: list[psutil.Process] = []
        self._peak, self._since = 0, time.time() - _CLOCK_SLACK
        self._thread = threading.Thread(target=self._watch, daemon=True)
        self._thread.start()

    def stop(self) -> int:
        self._stopped.set()
        self._thread.join()
        own, child = (now if now > before else 0 for now, before in zip(_high_water_marks(), self._marks, strict=True))
        child *= child > _high_water_marks()[0]  # a child starts with its parent's mark
        return max(self._peak, own, self._process.memory_info().rss + child)

    def _is_new(self, process: psutil.Process) -> bool:
        """One that was there before the task, such as a server, is not the task's."""
        with suppress(psutil.Error):
            return process.create_time() >= self._since
        return False

    def _watch(self) -> None:
        samples = 0
        while not self._stopped.wait(_SAMPLE_SECONDS):
            if (samples := samples + 1) % _SAMPLES_PER_SEARCH == 2:
                self._descendants = list(filter(self._is_new, self._process.children(recursive=True)))
            total = 0
            for process in (self._process, *self._descendants):
                with suppress(psutil.Error):
                    total += process.memory_info().rss
            self._peak = max(self._peak, total)


def _cpu_seconds() -> float:
    return sum(os.times()[:4])


def _high_water_marks() -> list[int]:
    """Of this process, and of the largest child that has ended. Linux counts them in KiB."""
    scale = 1 if psutil.MACOS else 1024
    return [resource.getrusage(who).ru_maxrss * scale for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)]
