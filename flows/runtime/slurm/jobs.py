"""Dask workers in SLURM jobs, through dask-jobqueue."""

import logging
import shlex
import shutil
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from ipaddress import ip_address
from pathlib import Path
from typing import Any

import dask
from dask_jobqueue.slurm import SLURMCluster, SLURMJob
from distributed import Security
from prefect.settings import get_current_settings

from cycleda.base.errors import InputError
from cycleda.flows.runtime.dask_runner import LeanDaskRunner
from cycleda.flows.runtime.executors import Pool
from cycleda.flows.runtime.local import DASK_SETTINGS, worker_environment
from cycleda.flows.runtime.slurm.commands import call_slurm, cancel_leftover_jobs, job_name
from cycleda.flows.runtime.slurm.journal import JobJournal
from cycleda.flows.runtime.slurm.network import find_reachable_host, require_reachable_server
from cycleda.flows.runtime.slurm.scaling import Scaler
from cycleda.settings.operations import Jobs, Slurm


def require_submittable(settings: Slurm) -> None:
    """Raise InputError if SLURM would not take the jobs. Left to itself, Dask would log that and wait for ever."""
    if not shutil.which("sbatch"):
        raise InputError("executor.kind: there is no sbatch on this machine. Run on a login node, or choose local.")
    find_reachable_host(settings)
    for key, jobs in (("executor.slurm", settings), ("executor.slurm.analysis", settings.analysis)):
        if jobs:
            header = SLURMJob("", **_resource_options(jobs)).job_header
            answer = call_slurm("sbatch", "--test-only", script=f"#!/bin/sh\n{header}\ntrue\n")
            if answer.returncode:
                reason = "; ".join(answer.stderr.strip().splitlines())
                raise InputError(f"{key}: SLURM refuses the job: {reason}. Correct its partition, account or size.")


@contextmanager
def slurm_pools(run: Path, settings: Slurm) -> Iterator[dict[str, Pool]]:
    """Start a Dask scheduler for each kind of job, and cancel the jobs afterwards. Jobs are submitted as tasks arrive.

    Args:
        run: The directory whose slurm/ folder gets the jobs' logs.
        settings: The jobs' resources.

    Yields:
        The default pool under "", and one under "analysis" if the analysis has jobs of its own.
    """
    require_reachable_server(settings, str(get_current_settings().api.url))
    folder = run / "slurm"
    folder.mkdir(exist_ok=True)
    cancel_leftover_jobs(run)
    with ExitStack() as stack:
        stack.callback(cancel_leftover_jobs, run)
        stack.enter_context(dask.config.set(DASK_SETTINGS))
        credentials = stack.enter_context(_write_credentials(folder / ".credentials"))
        pools = {}
        for name, jobs in (("", settings), ("analysis", settings.analysis)):
            if jobs:
                cluster = stack.enter_context(_make_cluster(run, settings, jobs, credentials))
                runner = LeanDaskRunner(address=cluster.scheduler_address, client_kwargs={"security": cluster.security})
                slots, threads = jobs.max_jobs * jobs.workers_per_job, max(jobs.cores // jobs.workers_per_job, 1)
                pools[name] = Pool(stack.enter_context(runner), slots, threads)
                journal = JobJournal(run, name, jobs.cores)
                pools[name].on_submit = journal.note_task
                stack.enter_context(Scaler(cluster, pools[name], jobs, settings.idle_time, folder, journal))
        yield pools


class _Job(SLURMJob):
    """dask-jobqueue quotes no path, so those that may hold spaces are passed here."""

    def __init__(self, *arguments: Any, logs: Path, security: Security, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.submit_command = shlex.join(["sbatch", f"--output={str(logs).replace('%', '%%')}/job-%j.log"])


def _resource_options(jobs: Jobs) -> dict[str, Any]:
    return {
        "queue": jobs.partition,
        "account": jobs.account,
        "job_cpu": jobs.cores,
        "cores": jobs.workers_per_job,  # Dask's threads: each worker runs one task at a time
        "processes": jobs.workers_per_job,
        "memory": f"{jobs.memory_gb}GiB",
        "job_mem": f"{round(jobs.memory_gb * 1024)}M",
        "walltime": str(_walltime_minutes(jobs)),
        "job_extra_directives": ["--no-requeue", *jobs.directives],  # SLURM would hold a lost job back for 2 minutes
    }


def _walltime_minutes(jobs: Jobs) -> int:
    return int(-(-jobs.walltime.total_seconds() // 60))


def _make_cluster(run: Path, settings: Slurm, jobs: Jobs, credentials: Path) -> SLURMCluster:
    """Whoever reaches a Dask port can run code there, so every connection needs this run's own certificate."""
    key = str(credentials / "tls.pem")
    security = Security(
        require_encryption=True,
        tls_ca_file=key,
        **{f"tls_{role}_{part}": key for role in ("client", "scheduler", "worker") for part in ("cert", "key")},
    )
    host, walltime = find_reachable_host(settings), 60 * _walltime_minutes(jobs)
    margin = min(walltime // 4, 300)
    # Unless told, a worker listens on its node's outside address, even when its scheduler is on loopback.
    interface = ("--interface", settings.interface) if settings.interface else ()
    arguments = [
        *("--tls-ca-file", key, "--tls-cert", key, "--tls-key", key),
        *("--memory-limit", "0", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"),
        *("--lifetime", f"{walltime - margin}s", "--lifetime-stagger", f"{margin // 4}s"),
        *("--preload", "cycleda.flows.runtime.worker"),
        *(("--host", host) if ip_address(host).is_loopback else interface),
    ]
    return SLURMCluster(
        job_cls=_Job,  # type: ignore[arg-type]
        job_name=job_name(run),
        logs=run / "slurm",
        python=shlex.join([sys.executable, "-P"]),
        security=security,
        scheduler_options={"host": host, "dashboard": False, "dashboard_address": "127.0.0.1:0"},
        silence_logs=logging.CRITICAL,
        worker_extra_args=[shlex.quote(argument) for argument in arguments],
        job_script_prologue=[*jobs.prologue, f". {shlex.quote(str(credentials / 'environment'))} || exit 1"],
        **_resource_options(jobs),
    )


@contextmanager
def _write_credentials(folder: Path) -> Iterator[Path]:
    """Secrets go in a folder that only the user can read, and not in the job script."""
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(mode=0o700)
    security = Security.temporary()
    (folder / "tls.pem").write_text(security.tls_worker_key + security.tls_worker_cert)
    environment = worker_environment() | {"DASK_INTERNAL_INHERIT_CONFIG": dask.config.serialize(dask.config.config)}
    (folder / "environment").write_text("".join(f"export {k}={shlex.quote(v)}\n" for k, v in environment.items()))
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)
