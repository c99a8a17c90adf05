"""Calling SLURM's own commands. Every launch imports this, so it imports nothing of Dask."""

import hashlib
import os
import shutil
import subprocess
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from cycleda.store.jobs import ACTIVE_STATES, active_jobs, record_job

# By such variables users narrow what these commands see, and a job of ours that is not seen would count as ended.
_FILTER_VARIABLES = ("SQUEUE_", "SCANCEL_", "SINFO_")


def call_slurm(*command: str, script: str = "") -> subprocess.CompletedProcess[str]:
    """Run a SLURM command with `script` as its input. If it does not answer within 60 s, its return code is 1."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith(_FILTER_VARIABLES)}
    environment["SLURM_TIME_FORMAT"] = "%s"
    try:
        return subprocess.run(
            command, input=script, env=environment, capture_output=True, text=True, timeout=60, check=False
        )
    except subprocess.TimeoutExpired:
        return subprocess.CompletedProcess(command, 1, "", f"{command[0]} did not answer within 60 s")


def job_name(run: Path) -> str:
    """Return the name that every job of a run has, by which a later start finds what a killed one left."""
    return f"cycleda-{hashlib.sha256(str(run.resolve()).encode()).hexdigest()[:10]}"


def read_queue(*options: str) -> dict[str, dict[str, Any]] | None:
    """Return the user's jobs by id, as fields of a `JobRecord`, or None if SLURM does not answer.

    Jobs that ended in the last few minutes are among them. `options` are further ones for squeue.
    """
    answer = call_slurm("squeue", "--me", "--all", "--noheader", "--states=all", "--format=%i|%T|%N|%S|%e|%r", *options)
    if answer.returncode:
        return None
    jobs = {}
    for line in (line for line in answer.stdout.splitlines() if line.count("|") >= 5):
        job_id, state, node, start, end, reason = line.split("|", 5)
        job: dict[str, Any] = {"state": state, "reason": reason if state == "PENDING" and reason != "None" else ""}
        if state != "PENDING" and node and start.isdigit():  # a waiting job's start is an estimate
            job |= {"node": node, "started": float(start)}
        if state not in ACTIVE_STATES:
            job["ended"] = float(end) if end.isdigit() else time.time()
        jobs[job_id] = job
    return jobs


def cancel_leftover_jobs(run: Path, unless: Callable[[], bool] = lambda: False) -> None:
    """Cancel whatever jobs a run has in the queue, if it has ever used SLURM, and record their end.

    Args:
        run: The directory.
        unless: Tells whether another process is writing it, for a caller that does not hold its lock. It is asked
            after the jobs are listed, so the jobs of a writer that starts meanwhile are safe.
    """
    if not (run / "slurm").exists() or not shutil.which("scancel"):
        return
    recorded, queue = active_jobs(run), read_queue(f"--name={job_name(run)}")
    if queue is None or unless():
        return
    if left := [job_id for job_id, job in queue.items() if job["state"] in ACTIVE_STATES]:
        call_slurm("scancel", *left)
    for job in recorded:
        job = replace(job, **queue.get(job.id, {"state": "ENDED", "reason": "", "ended": time.time()}))
        if job.id in left:
            job = replace(job, state="CANCELLED", reason="as its run had died", ended=time.time())
        record_job(run, job)
