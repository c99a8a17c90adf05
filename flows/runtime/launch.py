"""The one way to get a server and an executor and run a flow, and all else that depends on the kind of executor."""

import gc
import inspect
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, ExitStack
from pathlib import Path
from typing import Any

import psutil
from prefect import Flow
from prefect.context import FlowRunContext
from prefect.settings import get_current_settings
from prefect.task_runners import ThreadPoolTaskRunner

from cycleda.base.files import ensure_directory
from cycleda.base.threads import usable_cores
from cycleda.flows.runtime.dead_runs import mark_dead_runs, obey_cancellation
from cycleda.flows.runtime.executors import Executor, InlineExecutor, Pool, PrefectExecutor, call_flow
from cycleda.flows.runtime.repeating import best_effort
from cycleda.flows.runtime.server import LOOPBACK, find_user_api, prefect_api
from cycleda.flows.runtime.slurm.commands import cancel_leftover_jobs
from cycleda.flows.runtime.watching import attend
from cycleda.settings.operations import ExecutorSettings
from cycleda.stages.troubles import read_recipients
from cycleda.store.lock import write_lock

MAX_DEFAULT_PROCESSES = 8  # a login node has many cores, and they are not ours


def launch(
    flow: Flow[..., None],
    name: str,
    settings: ExecutorSettings,
    folder: Path,
    *arguments: Any,
    is_done: Callable[..., bool] = lambda *_: False,
    **live: Any,
) -> None:
    """Run a flow with the Prefect server and the workers that its settings call for, and stop them afterwards.

    The inline executor needs neither, so the flow's function is simply called. Inside another flow the server is
    already there, and the flow becomes a subflow. Inside a deployment it is part of the deployment's own flow run.

    Args:
        flow: Takes `folder`, `arguments` and `live`. If it has a parameter `executor`, it also gets an `Executor`.
        name: The flow run's name in Prefect's UI.
        settings: Where tasks run.
        folder: The directory that the flow writes, whose lock the caller holds. The server's and SLURM's files go here.
        arguments: Plain values, which Prefect stores as the flow run's parameters.
        is_done: Takes `folder` and `arguments`, and tells whether the flow has no task to run. The flow is then
            called inline, so that no server or worker starts.
        live: Objects that only make sense in this process, such as callbacks. Prefect neither stores nor sends them.

    Raises:
        InputError: The user's Prefect server does not answer.
        RunError: The server failed.
    """
    gc.freeze()  # every full collection would otherwise walk the libraries' million objects
    cancel_leftover_jobs(folder)
    parent = FlowRunContext.get()
    inline = (settings.kind == "inline" and parent is None) or is_done(folder, *arguments)
    with ExitStack() as stack:
        if not inline and parent is None:
            stack.enter_context(prefect_api(folder, choose_server_host(settings)))
        if not inline:
            with best_effort():
                mark_dead_runs(folder, starting=True)
            if settings.kind == "slurm" or read_recipients(folder):
                stack.enter_context(attend(folder))
            stack.enter_context(obey_cancellation(folder))
        if "executor" in inspect.signature(flow.fn).parameters:
            live["executor"] = InlineExecutor(settings) if inline else _start_executor(stack, folder, settings)
        if inline or (parent and parent.flow_run and parent.flow_run.deployment_id):
            flow.fn(folder, *arguments, **live)
        else:
            call_flow(flow, name, folder, *arguments, **live)


def locked_directory(folder: Path, *executors: ExecutorSettings) -> AbstractContextManager[None]:
    """Check that the executors can get their workers and server, make the directory, and return its write lock."""
    for settings in executors:
        require_workers(settings)
    widest, url = choose_widest(executors), get_current_settings().api.url
    if widest.kind == "slurm" and url:
        from cycleda.flows.runtime.slurm.network import require_reachable_server

        require_reachable_server(widest.slurm, url)
    if widest.kind != "inline":
        find_user_api()
    return write_lock(ensure_directory(folder))


def require_workers(settings: ExecutorSettings) -> None:
    """Raise InputError if the workers cannot be had, as when SLURM would not take their jobs."""
    if settings.kind == "slurm":
        from cycleda.flows.runtime.slurm.jobs import require_submittable

        require_submittable(settings.slurm)


def describe_analysis_workers(settings: ExecutorSettings) -> tuple[int, float, str]:
    """Return how many tasks of an analysis run at once, the bytes of memory that each has, and the key that sets it."""
    if settings.kind == "slurm":
        jobs, key = settings.slurm.analysis or settings.slurm, ".analysis" * bool(settings.slurm.analysis)
        memory = jobs.memory_gb * 2**30 / jobs.workers_per_job
        return jobs.max_jobs * jobs.workers_per_job, memory, f"executor.slurm{key}.memory_gb"
    workers = 1 if settings.kind == "inline" else _count_local_workers(settings)
    return workers, psutil.virtual_memory().total / workers, "executor.workers" if workers > 1 else "executor.kind"


def choose_server_host(settings: ExecutorSettings) -> str:
    """Return the address for our own server. Workers report to it, so those on other nodes need more than loopback."""
    if settings.kind != "slurm":
        return LOOPBACK
    from cycleda.flows.runtime.slurm.network import find_reachable_host

    return find_reachable_host(settings.slurm)


def choose_widest(executors: Iterable[ExecutorSettings]) -> ExecutorSettings:
    """Return the settings that ask most of a Prefect server, so that one server suits them all."""
    return max(executors, key=lambda settings: ("inline", "local", "slurm").index(settings.kind))


def share_machine(settings: ExecutorSettings, runs: int, at_once: int | None) -> tuple[int, list[str]]:
    """Divide this machine among several `cycleda run` processes.

    Args:
        settings: The executor of each.
        runs: How many there are to run.
        at_once: How many the user wants at a time, if they have said.

    Returns:
        How many to run at a time, and the command-line options that hold each to its share of the cores.
    """
    cores = min(usable_cores(), MAX_DEFAULT_PROCESSES)
    default = MAX_DEFAULT_PROCESSES if settings.kind == "slurm" else max(cores // (settings.workers or 1), 1)
    at_once, shares_cores = min(at_once or default, runs or 1), settings.kind == "local" and not settings.workers
    return at_once, [f"--set=executor.workers={max(cores // at_once, 1)}"] if shares_cores else []


def _count_local_workers(settings: ExecutorSettings) -> int:
    return settings.workers or min(usable_cores(), MAX_DEFAULT_PROCESSES)


def _start_executor(stack: ExitStack, folder: Path, settings: ExecutorSettings) -> Executor:
    """Inside a flow, as in a deployment, `inline` still stays in one process but shows its tasks in the UI."""
    if settings.kind == "inline":
        pools = {"": Pool(stack.enter_context(ThreadPoolTaskRunner(max_workers=1)), 1)}
    elif settings.kind == "local":
        from cycleda.flows.runtime.local import local_pool

        pools = {"": stack.enter_context(local_pool(_count_local_workers(settings)))}
    else:
        from cycleda.flows.runtime.slurm.jobs import slurm_pools

        pools = stack.enter_context(slurm_pools(folder, settings.slurm))
    return PrefectExecutor(settings, pools)
