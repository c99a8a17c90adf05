"""The history of a run's batch jobs, in slurm/jobs.jsonl. It stays light, for `cycleda status`.

Each change of a job adds a line, so the last line with a job's id is its present state.
"""

import json
import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

ACTIVE_STATES = ("PENDING", "CONFIGURING", "RUNNING", "SUSPENDED")
_STUCK_REASONS = ("JobHeld", "PartitionInactive", "PartitionDown", "requeued held", "held state", "JobHoldMaxRequeue")
_RECENT_BYTES = 1 << 20  # some 5,000 changes


@dataclass(frozen=True)
class JobRecord:
    """One job, as SLURM last described it. Times are seconds since 1970, or None until they happen."""

    id: str
    pool: str = ""
    """It is "analysis" for the analysis's own jobs."""
    cycle: str = ""
    """The name of the cycle that it was submitted for, if any."""
    cores: int = 1
    state: str = "PENDING"
    """SLURM's word: one of `ACTIVE_STATES`, or how it ended, such as COMPLETED or NODE_FAIL. ENDED if unknown."""
    reason: str = ""
    """Why it waits, in SLURM's words, or why cycleda ended it."""
    node: str = ""
    submitted: float = 0.0
    started: float | None = None
    ended: float | None = None

    @property
    def is_stuck(self) -> bool:
        """Whether it waits for a person, as a held job does, and not for its turn."""
        return self.state == "PENDING" and any(reason in self.reason for reason in _STUCK_REASONS)

    def queue_seconds(self, now: float) -> float:
        """Return how long it waited in the queue, or has waited by `now`."""
        return max((self.started or self.ended or now) - self.submitted, 0.0)

    def describe(self) -> str:
        """Say what it is doing or how it ended, in one sentence."""
        job, place = f"Job {self.id}", f" on {self.node}" * bool(self.node)
        if self.state == "PENDING":
            return f"{job} waits in the queue: {self.reason}." if self.reason else f"{job} is submitted."
        if self.state == "RUNNING":
            return f"{job} runs{place}, after {self.queue_seconds(0):,.0f} s in the queue."
        if self.state in ACTIVE_STATES:
            return f"{job} is {self.state}{place}."
        if self.state == "NODE_FAIL":
            return f"{job} was lost with its node {self.node} (NODE_FAIL)."
        lasted = f" after {self.ended - self.started:,.0f} s" if self.started and self.ended else ""
        return f"{job}{place} ended{lasted}: {self.state}{f', {self.reason}' * bool(self.reason)}."


def record_job(run: Path, job: JobRecord) -> None:
    """Add a job's new state to the history. A full disk loses the line, and does not fail the run."""
    with suppress(OSError), _history(run).open("a", encoding="utf-8") as file:
        file.write(f"\n{json.dumps(vars(job))}")  # so that a line that was cut off spoils no other


def read_jobs(run: Path, recent: bool = False) -> list[JobRecord]:
    """Return a run's jobs in the order of submission, or only the `recent` few thousand."""
    try:
        with _history(run).open("rb") as file:
            file.seek(max(os.fstat(file.fileno()).st_size - _RECENT_BYTES, 0) if recent else 0)
            lines = file.read().splitlines()
    except OSError:
        return []
    jobs = {}
    for line in lines:
        with suppress(ValueError, TypeError):
            job = JobRecord(**json.loads(line))
            jobs[job.id, job.submitted] = job  # SLURM's ids come round again
    return list(jobs.values())


def active_jobs(run: Path) -> list[JobRecord]:
    """Return the jobs that are queued or running. They are current only while a process holds the run's lock."""
    return [job for job in read_jobs(run, recent=True) if job.state in ACTIVE_STATES]


def _history(run: Path) -> Path:
    return run / "slurm/jobs.jsonl"
