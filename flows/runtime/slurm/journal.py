"""Saying what becomes of a pool's jobs: on the terminal, in the cycle's log, in Prefect's UI and in their history."""

import contextvars
import logging
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from cycleda.flows.runtime.watching import report_trouble
from cycleda.stages.log import LOGGER, log_cycle
from cycleda.stages.troubles import Trouble
from cycleda.store.jobs import ACTIVE_STATES, JobRecord, record_job
from cycleda.store.run import Cycle

_LOSSES = ("NODE_FAIL", "BOOT_FAIL", "FAILED", "TIMEOUT", "OUT_OF_MEMORY", "PREEMPTED", "DEADLINE")


class JobJournal:
    """The jobs of one pool that have not ended. Jobs outlast cycles, so their news goes to the newest cycle's log.

    Args:
        run: The directory.
        pool: The pool's name.
        cores: Those of each job.
    """

    def __init__(self, run: Path, pool: str, cores: int) -> None:
        self._run, self._pool, self._cores = run, pool, cores
        self._jobs: dict[str, JobRecord] = {}
        self._seen: set[str] = set()
        self._cycle: Cycle | None = None
        self._context = contextvars.copy_context()

    def note_task(self, arguments: Sequence[Any]) -> None:
        """Learn from a task that is being submitted, in the flow that submits it, whose log is to get the news."""
        cycle = next((argument for argument in arguments if isinstance(argument, Cycle)), None)
        if cycle and cycle.index < 0:
            cycle = cycle.next
        if not (cycle and self._cycle and cycle.time < self._cycle.time):
            self._cycle, self._context = cycle or self._cycle, contextvars.copy_context()

    def add(self, job_id: str) -> None:
        """Record a job that has just been submitted, unless it is known."""
        if job_id not in self._seen:
            self._seen.add(job_id)
            self._say(JobRecord(job_id, self._pool, str(self._cycle or ""), self._cores, submitted=int(time.time())))

    def update(self, queue: dict[str, dict[str, Any]], job_ids: Sequence[str]) -> None:
        """Say what has changed about these jobs, given the `read_queue` that was taken after they were submitted."""
        for old in [self._jobs[job_id] for job_id in job_ids if job_id in self._jobs]:
            new = replace(old, **queue.get(old.id, {"state": "ENDED", "reason": "", "ended": time.time()}))
            if new.state == "COMPLETING":  # SLURM has yet to say how it ended
                continue
            if new.started and not old.started and new.state != "RUNNING":
                self._say(replace(new, state="RUNNING", ended=None))
            if (new.state, new.reason) != (old.state, old.reason):
                self._say(new)
            if new.state == "NODE_FAIL":
                subject, text = f"the node {new.node} was lost", f"{new.describe()} Its tasks start again elsewhere."
                self._context.copy().run(report_trouble, self._run, Trouble("node", new.id, subject, text))

    def give_back(self, job_id: str, reason: str) -> None:
        """Record that cycleda has cancelled a job, unless it had ended."""
        if job := self._jobs.get(job_id):
            self._say(replace(job, state="CANCELLED", reason=reason, ended=time.time()))

    def list_ids(self) -> list[str]:
        """Return the ids of the jobs that are not known to have ended."""
        return list(self._jobs)

    def say(self, message: str, level: int = logging.INFO) -> None:
        """Write a line to the terminal, the newest cycle's log and the log in Prefect's UI."""
        with suppress(OSError):
            print(message, file=sys.stderr, flush=True)
        if self._cycle:
            self._context.copy().run(log_cycle, self._cycle, message, level)
        else:
            self._context.copy().run(LOGGER.log, level, message)

    def _say(self, job: JobRecord) -> None:
        self._jobs[job.id] = job
        if job.state not in ACTIVE_STATES:
            del self._jobs[job.id]
        record_job(self._run, job)
        self.say(job.describe(), logging.WARNING if job.is_stuck or job.state in _LOSSES else logging.INFO)
