"""Dask workers in SLURM jobs, through dask-jobqueue."""

import hashlib
import logging
import shlex
import shutil
import socket
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from ipaddress import ip_address
from pathlib import Path
from typing import Any

import dask
from dask_jobqueue.slurm import SLURMCluster, SLURMJob
from distributed import Security
from distributed.utils import get_ip_interface
from prefect_dask import DaskTaskRunner

from cycleda.base.errors import InputError
from cycleda.flows.executors import Pool
from cycleda.flows.local import DASK_SETTINGS, worker_environment
from cycleda.flows.slurm_scaling import Scaler, slurm_command
from cycleda.settings.operations import Jobs, Slurm


def job_name(run: Path) -> str:
    """Every job of a run has this name, so a later start can find what a killed one left."""
    return f"cycleda-{hashlib.sha256(str(run.resolve()).encode()).hexdigest()[:10]}"


def cancel_jobs(run: Path) -> None:
    slurm_command("scancel", "--me", f"--name={job_name(run)}")


def reachable_host(settings: Slurm) -> str:
    """The address at which the nodes reach this machine."""
    try:
        return (
            get_ip_interface(settings.interface) if settings.interface else socket.gethostbyname(socket.gethostname())
        )
    except (ValueError, OSError) as error:
        raise InputError(f"executor.slurm.interface: {error}. Name the interface that reaches the nodes.") from None


def require_submittable(settings: Slurm) -> None:
    """Ask SLURM whether it would take the jobs. Left to itself, Dask would log a refusal and wait for ever."""
    if not shutil.which("sbatch"):
        raise InputError("executor.kind: there is no sbatch on this machine. Run on a login node, or choose local.")
    reachable_host(settings)
    for key, jobs in (("executor.slurm", settings), ("executor.slurm.analysis", settings.analysis)):
        if jobs:
            header = SLURMJob("", **_resources(jobs)).job_header
            answer = slurm_command("sbatch", "--test-only", script=f"#!/bin/sh\n{header}\ntrue\n")
            if answer.returncode:
                said = "; ".join(answer.stderr.strip().splitlines())
                raise InputError(f"{key}: SLURM refuses the job: {said}. Correct its partition, account or size.")


@contextmanager
def slurm_pools(run: Path, settings: Slurm) -> Iterator[dict[str, Pool]]:
    folder = run / "slurm"
    folder.mkdir(exist_ok=True)
    with ExitStack() as stack:
        stack.callback(cancel_jobs, run)
        stack.enter_context(dask.config.set(DASK_SETTINGS))
        credentials = stack.enter_context(_credentials(folder / ".credentials"))
        pools = {}
        for name, jobs in (("", settings), ("analysis", settings.analysis)):
            if jobs:
                cluster = stack.enter_context(_cluster(run, settings, jobs, credentials))
                runner = DaskTaskRunner(address=cluster.scheduler_address, client_kwargs={"security": cluster.security})
                pools[name] = Pool(stack.enter_context(runner), jobs.max_jobs * jobs.workers_per_job)
                stack.enter_context(Scaler(cluster, pools[name], jobs, settings.idle_time, folder))
        yield pools


class _Job(SLURMJob):
    """dask-jobqueue quotes no path, so those that may hold spaces are passed here."""

    def __init__(self, *arguments: Any, logs: Path, security: Security, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.submit_command = shlex.join(["sbatch", f"--output={str(logs).replace('%', '%%')}/job-%j.log"])


def _resources(jobs: Jobs) -> dict[str, Any]:
    return {
        "queue": jobs.partition,
        "account": jobs.account,
        "job_cpu": jobs.cores,
        "cores": jobs.workers_per_job,  # Dask's threads: each worker runs one task at a time
        "processes": jobs.workers_per_job,
        "memory": f"{jobs.memory_gb}GiB",
        "job_mem": f"{round(jobs.memory_gb * 1024)}M",
        "walltime": str(_minutes(jobs)),
        "job_extra_directives": list(jobs.directives),
    }


def _minutes(jobs: Jobs) -> int:
    return int(-(-jobs.walltime.total_seconds() // 60))


def _cluster(run: Path, settings: Slurm, jobs: Jobs, credentials: Path) -> SLURMCluster:
    """Whoever reaches a Dask port can run code there, so every connection needs this run's own certificate."""
    key = str(credentials / "tls.pem")
    security = Security(
        require_encryption=True,
        tls_ca_file=key,
        **{f"tls_{role}_{part}": key for role in ("client", "scheduler", "worker") for part in ("cert", "key")},
    )
    walltime = 60 * _minutes(jobs)
    margin = min(walltime // 4, 300)
    arguments = [
        *("--tls-ca-file", key, "--tls-cert", key, "--tls-key", key),
        *("--memory-limit", "0", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"),
        *("--lifetime", f"{walltime - margin}s", "--lifetime-stagger", f"{margin // 4}s"),
        *("--preload", "cycleda.flows.worker"),
        *_worker_address(settings),
    ]
    return SLURMCluster(
        job_cls=_Job,  # type: ignore[arg-type]
        job_name=job_name(run),
        logs=run / "slurm",
        python=shlex.join([sys.executable, "-P"]),
        security=security,
        scheduler_options={"host": reachable_host(settings), "dashboard": False, "dashboard_address": "127.0.0.1:0"},
        silence_logs=logging.CRITICAL,
        worker_extra_args=[shlex.quote(argument) for argument in arguments],
        job_script_prologue=[*jobs.prologue, f". {shlex.quote(str(credentials / 'environment'))} || exit 1"],
        **_resources(jobs),
    )


def _worker_address(settings: Slurm) -> tuple[str, ...]:
    """Unless told, a worker listens on its node's outside address, even when its scheduler is on loopback."""
    if ip_address(host := reachable_host(settings)).is_loopback:
        return "--host", host
    return ("--interface", settings.interface) if settings.interface else ()


@contextmanager
def _credentials(folder: Path) -> Iterator[Path]:
    """Secrets go in a folder that only the user can read, and not in the job script."""
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(mode=0o700)
    made = Security.temporary()
    (folder / "tls.pem").write_text(made.tls_worker_key + made.tls_worker_cert)
    environment = worker_environment() | {"DASK_INTERNAL_INHERIT_CONFIG": dask.config.serialize(dask.config.config)}
    (folder / "environment").write_text("".join(f"export {k}={shlex.quote(v)}\n" for k, v in environment.items()))
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)
