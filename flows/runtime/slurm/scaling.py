"""Adaptive scaling of a pool of SLURM jobs.

Dask's own Adaptive learns of a job only through its workers. It waits for ever for a job that was cancelled in the
queue or died in its prologue, so this one also asks SLURM.
"""

import asyncio
import itertools
import logging
import re
import time
from datetime import timedelta
from pathlib import Path
from typing import Any, Self

from dask_jobqueue.slurm import SLURMCluster

from cycleda.base.errors import InputError, RunError
from cycleda.flows.runtime.executors import Pool
from cycleda.flows.runtime.slurm.commands import call_slurm, read_queue
from cycleda.flows.runtime.slurm.journal import JobJournal
from cycleda.settings.operations import Jobs
from cycleda.store.jobs import ACTIVE_STATES

POLL_SECONDS = 10  # between calls of squeue
MAX_FAILED_STARTS = 3  # successive polls at which jobs had ended without a worker connecting
MAX_REFUSAL_SECONDS = 300  # how long sbatch may keep failing while the pool has no job

# Unless a site sets EnforcePartLimits, sbatch accepts such jobs, also with --test-only, and they wait for ever.
_NEVER_STARTS = re.compile(
    r"Partition(TimeLimit|NodeLimit|Config)|(Account|QOS)NotAllowed|Invalid(Account|QOS)|BadConstraints|PerJobLimit"
    r"|use this partition|DependencyNeverSatisfied"
)


class Scaler:
    """While entered, asks for as many jobs as there are tasks, replaces lost ones, and gives them back when idle.

    Args:
        cluster: The Dask cluster whose jobs these are.
        pool: Its `failure` is set if SLURM will never give a working job.
        jobs: Their size and greatest number.
        idle_time: How long jobs are kept with no task.
        logs: The folder of the jobs' logs, which a failure quotes.
        journal: Is told what becomes of each job.
    """

    def __init__(
        self, cluster: SLURMCluster, pool: Pool, jobs: Jobs, idle_time: timedelta, logs: Path, journal: JobJournal
    ) -> None:
        self._journal, self._refusal = journal, ""
        self._cluster, self._pool, self._jobs, self._logs = cluster, pool, jobs, logs
        self._idle_seconds = idle_time.total_seconds()
        self._busy_at = self._polled_at = self._held_at = time.monotonic()
        self._joined: set[str] = set()
        self._failed_starts, self._job_numbers = 0, itertools.count()

    def __enter__(self) -> Self:
        loop: Any = self._cluster.loop
        self._scaling = asyncio.run_coroutine_threadsafe(self._keep_scaling(), loop.asyncio_loop)
        return self

    def __exit__(self, *_: Any) -> None:
        self._scaling.cancel()
        if job_ids := self._journal.list_ids():
            if queue := read_queue():
                self._journal.update(queue, job_ids)
            call_slurm("scancel", *job_ids)
            for job_id in job_ids:
                self._journal.give_back(job_id, "as the run has no more work for it")

    async def _keep_scaling(self) -> None:
        while not self._pool.failure:
            try:
                await self._scale()
            except Exception as error:  # sbatch fails now and then on a busy machine, or at a limit on jobs
                await self._drop_jobs({name for name, job in self._cluster.workers.items() if job.job_id is None})
                if (cause := " ".join(str(error).rpartition("stderr:")[2].split())) != self._refusal:
                    self._refusal = cause
                    self._journal.say(f"SLURM did not take a job, and is asked again: {cause}", logging.WARNING)
                if self._cluster.workers:
                    self._held_at = time.monotonic()
                elif time.monotonic() - self._held_at > MAX_REFUSAL_SECONDS:
                    self._pool.failure = RunError(f"SLURM takes no more jobs: {cause}")
                await asyncio.sleep(POLL_SECONDS)
            await asyncio.sleep(0.25)

    async def _scale(self) -> None:
        cluster, now = self._cluster, time.monotonic()
        self._held_at = now if cluster.worker_spec or not self._count_tasks() else self._held_at
        if now - self._polled_at > POLL_SECONDS and (cluster.workers or self._journal.list_ids()):
            self._polled_at = now
            await self._drop_ended_jobs()
        names = {str(worker.name) for worker in cluster.scheduler.workers.values()}
        if joined := {job for job in cluster.workers if job in names or f"{job}-0" in names} - self._joined:
            self._joined |= joined
            self._failed_starts, self._refusal, self._polled_at = 0, "", now - POLL_SECONDS  # to learn its node
        if tasks := self._count_tasks():
            self._busy_at = now
            wanted = min(self._jobs.max_jobs, -(-tasks // self._jobs.workers_per_job))
            while len(cluster.worker_spec) < wanted:
                # No name is used twice, as the worker of a job that ended may still be leaving.
                (cluster.worker_spec[f"job-{next(self._job_numbers)}"],) = cluster.new_worker_spec().values()
                self._polled_at = now - POLL_SECONDS + 3  # by then SLURM has said why a new job waits
            try:
                await cluster  # submits the jobs that worker_spec has gained
            finally:
                for job in cluster.workers.values():
                    if job.job_id:
                        self._journal.add(job.job_id)
        elif now - self._busy_at > self._idle_seconds:
            if job_ids := [job.job_id for job in cluster.workers.values()]:
                await self._drop_jobs(set(cluster.worker_spec))
                await asyncio.to_thread(call_slurm, "scancel", *job_ids)  # dask-jobqueue's obeys SCANCEL_PARTITION
            for job_id in job_ids:
                self._journal.give_back(job_id, "as it was idle")

    def _count_tasks(self) -> int:
        tasks = self._cluster.scheduler.tasks.values()
        return sum(task.state in ("no-worker", "queued", "processing") for task in tasks)

    async def _drop_ended_jobs(self) -> None:
        submitted = {name: job.job_id for name, job in self._cluster.workers.items()}
        if (queue := await asyncio.to_thread(read_queue)) is None:
            return
        await asyncio.to_thread(self._journal.update, queue, self._journal.list_ids())
        reasons = {job_id: job["reason"] for job_id, job in queue.items() if job["state"] in ACTIVE_STATES}
        doomed = [reasons[job_id] for job_id in submitted.values() if _NEVER_STARTS.search(reasons.get(job_id, ""))]
        if doomed and not self._cluster.scheduler.workers:
            self._pool.failure = InputError(
                f"executor.slurm: SLURM queued the jobs but will never start them: {doomed[0]}. "
                "Correct their partition, account, size or directives"
            )
        ended = {name for name, job_id in submitted.items() if job_id not in reasons}
        if unconnected := ended - self._joined:
            self._failed_starts += 1
            if self._failed_starts >= MAX_FAILED_STARTS and not self._cluster.scheduler.workers:
                log = self._logs / f"job-{submitted[min(unconnected)]}.log"
                tail = " ".join(log.read_text(errors="replace").splitlines()[-3:]) if log.exists() else "nothing"
                self._pool.failure = RunError(
                    f"SLURM jobs keep ending before their workers connect. {log} says: {tail}. "
                    "Check executor.slurm.prologue and executor.slurm.interface"
                )
        scheduler = self._cluster.scheduler
        for worker in list(scheduler.workers.values()):  # on a node that is down, Dask would wait minutes for them
            if "-".join(str(worker.name).split("-")[:2]) in ended:
                await scheduler.remove_worker(worker.address, stimulus_id=f"job-ended-{time.time()}")
        await self._drop_jobs(ended)

    async def _drop_jobs(self, names: set[str]) -> None:
        for name in names:
            self._cluster.worker_spec.pop(name, None)
        self._joined -= names
        if names:
            await self._cluster  # cancels the jobs that worker_spec has lost
