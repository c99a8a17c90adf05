"""Calling SLURM's own commands. Every launch imports this, so it imports nothing of Dask."""

import hashlib
import shutil
import subprocess
from pathlib import Path


def call_slurm(*command: str, script: str = "") -> subprocess.CompletedProcess[str]:
    """Run a SLURM command with `script` as its input. If it does not answer within 60 s, its return code is 1."""
    try:
        return subprocess.run(command, input=script, capture_output=True, text=True, timeout=60, check=False)
    except subprocess.TimeoutExpired:
        return subprocess.CompletedProcess(command, 1, "", f"{command[0]} did not answer within 60 s")


def job_name(run: Path) -> str:
    """Return the name that every job of a run has, by which a later start finds what a killed one left."""
    return f"cycleda-{hashlib.sha256(str(run.resolve()).encode()).hexdigest()[:10]}"


def cancel_leftover_jobs(run: Path) -> None:
    """Cancel whatever jobs a run has in the queue, if it has ever used SLURM. The caller holds the run's lock."""
    if (run / "slurm").exists() and shutil.which("scancel"):
        call_slurm("scancel", "--me", f"--name={job_name(run)}")
