"""Dask workers on this machine, and what they share with those on SLURM."""

import logging
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager

import dask
from distributed import LocalCluster
from prefect.settings import get_current_settings

from cycleda.flows.runtime.dask_runner import LeanDaskRunner
from cycleda.flows.runtime.executors import Pool

DASK_SETTINGS = {
    "distributed.scheduler.allowed-failures": 5,
    "distributed.scheduler.worker-saturation": 1.0,  # a task goes to a worker only when that worker is free
    "distributed.scheduler.preload": ["cycleda.flows.runtime.dask_internals"],
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.tick.limit": "1h",
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.low-level-log-length": 100,
}


def worker_environment() -> dict[str, str]:
    """Return the variables that lead a worker to the Prefect server. Without them it would start one of its own."""
    api = get_current_settings().api
    environment = {"PREFECT_API_URL": str(api.url), "PREFECT_SERVER_ALLOW_EPHEMERAL_MODE": "false"}
    for name, secret in (("PREFECT_API_AUTH_STRING", api.auth_string), ("PREFECT_API_KEY", api.key)):
        if secret:
            environment[name] = secret.get_secret_value()
    return environment


@contextmanager
def local_pool(workers: int) -> Iterator[Pool]:
    # Dask's default makes the C library give freed memory back at once, which slows array code severalfold.
    """Start single-threaded Dask worker processes on loopback, yield them as a pool, and stop them afterwards."""
    spawn = {"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None}
    before = dict(os.environ)
    try:
        os.environ.update(worker_environment())
        with (
            tempfile.TemporaryDirectory(prefix="cycleda-") as scratch,
            dask.config.set(DASK_SETTINGS | spawn | {"temporary-directory": scratch}),
            LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                memory_limit=0,  # a worker that Dask pauses for memory holds no data to spill, and would never resume
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
                silence_logs=logging.CRITICAL,
                preload=["cycleda.flows.runtime.worker"],
            ) as cluster,
            LeanDaskRunner(address=cluster.scheduler_address) as runner,
        ):
            yield Pool(runner, workers)
    finally:
        os.environ.clear()
        os.environ.update(before)
