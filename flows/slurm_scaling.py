"""Adaptive scaling of a pool of SLURM jobs.

Dask's own Adaptive learns of a job only through its workers. It waits for ever for a job that was cancelled in the
queue or died in its prologue, so this one also asks SLURM.
"""

import asyncio
import re
import subprocess
import time
from datetime import timedelta
from pathlib import Path
from typing import Any, Self

from dask_jobqueue.slurm import SLURMCluster

from cycleda.base.errors import InputError, RunError
from cycleda.flows.executors import Pool
from cycleda.settings.operations import Jobs

QUEUE_SECONDS = 10  # between calls of squeue
MAX_BARREN_ROUNDS = 3
REFUSAL_SECONDS = 300  # how long sbatch may keep failing while the pool has no job

# Unless a site sets EnforcePartLimits, sbatch accepts such jobs, also with --test-only, and they wait for ever.
_NEVER = re.compile(
    r"Partition(TimeLimit|NodeLimit|Config)|(Account|QOS)NotAllowed|Invalid(Account|QOS)|BadConstraints|PerJobLimit"
    r"|use this partition"
)


def slurm_command(*command: str, script: str = "") -> subprocess.CompletedProcess[str]:
    try:
        return subprocess.run(command, input=script, capture_output=True, text=True, timeout=60, check=False)
    except subprocess.TimeoutExpired:
        return subprocess.CompletedProcess(command, 1, "", f"{command[0]} did not answer within 60 s")


class Scaler:
    """Asks for as many jobs as there are tasks, replaces lost ones, and gives them back when idle."""

    def __init__(self, cluster: SLURMCluster, pool: Pool, jobs: Jobs, idle_time: timedelta, logs: Path) -> None:
        self._cluster, self._pool, self._jobs, self._logs = cluster, pool, jobs, logs
        self._idle_seconds = idle_time.total_seconds()
        self._busy_at = self._asked_at = self._held_at = time.monotonic()
        self._joined: set[str] = set()
        self._barren = 0

    def __enter__(self) -> Self:
        loop: Any = self._cluster.loop
        self._scaling = asyncio.run_coroutine_threadsafe(self._keep_scaling(), loop.asyncio_loop)
        return self

    def __exit__(self, *_: Any) -> None:
        self._scaling.cancel()

    async def _keep_scaling(self) -> None:
        while not self._pool.failure:
            try:
                await self._scale()
            except Exception as error:  # sbatch fails now and then on a busy machine, or at a limit on jobs
                await self._forget({name for name, job in self._cluster.workers.items() if job.job_id is None})
                if self._cluster.workers:
                    self._held_at = time.monotonic()
                elif time.monotonic() - self._held_at > REFUSAL_SECONDS:
                    self._pool.failure = RunError(f"SLURM takes no more jobs: {' '.join(str(error).split())}")
                await asyncio.sleep(QUEUE_SECONDS)
            await asyncio.sleep(0.25)

    async def _scale(self) -> None:
        cluster, now = self._cluster, time.monotonic()
        self._held_at = now if cluster.worker_spec or not self._tasks() else self._held_at
        if now - self._asked_at > QUEUE_SECONDS and cluster.workers:
            self._asked_at = now
            await self._forget_ended_jobs()
        names = {str(worker.name) for worker in cluster.scheduler.workers.values()}
        if joined := {job for job in cluster.workers if job in names or f"{job}-0" in names} - self._joined:
            self._joined |= joined
            self._barren = 0
        if tasks := self._tasks():
            self._busy_at = now
            wanted = min(self._jobs.max_jobs, -(-tasks // self._jobs.workers_per_job))
            while len(cluster.worker_spec) < wanted:
                cluster.worker_spec.update(cluster.new_worker_spec())
                self._asked_at = now - QUEUE_SECONDS + 3  # by then SLURM has said why a new job waits
            await cluster._correct_state_internal()
        elif now - self._busy_at > self._idle_seconds:
            await self._forget(set(cluster.worker_spec))

    def _tasks(self) -> int:
        return sum(
            task.state in ("no-worker", "queued", "processing") for task in self._cluster.scheduler.tasks.values()
        )

    async def _forget_ended_jobs(self) -> None:
        submitted = {name: job.job_id for name, job in self._cluster.workers.items()}
        states = "--states=PENDING,CONFIGURING,RUNNING,SUSPENDED"
        queue = await asyncio.to_thread(slurm_command, "squeue", "--me", "--noheader", states, "--format=%i %r")
        if queue.returncode:
            return
        reasons = dict(line.partition(" ")[::2] for line in queue.stdout.splitlines())
        doomed = [reasons[job_id] for job_id in submitted.values() if _NEVER.search(reasons.get(job_id, ""))]
        if doomed and not self._cluster.scheduler.workers:
            self._pool.failure = InputError(
                f"executor.slurm: SLURM queued the jobs but will never start them: {doomed[0]}. "
                "Correct their partition, account or size"
            )
        ended = {name for name, job_id in submitted.items() if job_id not in reasons}
        if barren := ended - self._joined:
            self._barren += 1
            if self._barren >= MAX_BARREN_ROUNDS and not self._cluster.scheduler.workers:
                log = self._logs / f"job-{submitted[min(barren)]}.log"
                tail = " ".join(log.read_text(errors="replace").splitlines()[-3:]) if log.exists() else "nothing"
                self._pool.failure = RunError(
                    f"SLURM jobs keep ending before their workers connect. {log} says: {tail}. "
                    "Check executor.slurm.prologue and executor.slurm.interface"
                )
        await self._forget(ended)

    async def _forget(self, names: set[str]) -> None:
        for name in names:
            self._cluster.worker_spec.pop(name, None)
        self._joined -= names
        if names:
            self._cluster._i += 1  # a new job must not take the name of one whose worker is still leaving
            await self._cluster._correct_state_internal()
