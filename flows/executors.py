"""Where tasks run. The cycle is written once, against `Executor`."""

import threading
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import dask
from prefect import Task
from prefect.context import FlowRunContext, SettingsContext, get_settings_context
from prefect.futures import PrefectFuture
from prefect.task_runners import TaskRunner, ThreadPoolTaskRunner
from prefect.utilities.callables import get_call_parameters

from cycleda.base.errors import RunError
from cycleda.flows.priorities import priority
from cycleda.settings.operations import ExecutorSettings
from cycleda.tasks.base import worth_retrying


class Executor(Protocol):
    slots: int
    """How many tasks can run at once."""
    stopping: threading.Event
    """Set when the run is ending, so that whatever waits gives up."""

    def submit(self, task: Task[..., Any], *arguments: Any, after: Sequence[Any] = (), pool: str = "") -> Any:
        """Start a task and return its future. A future among the arguments stands for its result."""

    def results(self, *futures: Any) -> list[Any]:
        """Wait for each in turn, and raise the first failure. None passes through."""


def _delays(settings: ExecutorSettings) -> list[float]:
    return [settings.retry_delay.total_seconds() * 2**attempt for attempt in range(settings.retries)]


class InlineExecutor:
    """Calls each task's function at once, with no Prefect server."""

    slots = 1

    def __init__(self, settings: ExecutorSettings) -> None:
        self._delays = _delays(settings)
        self.stopping = threading.Event()

    def submit(self, task: Task[..., Any], *arguments: Any, after: Sequence[Any] = (), pool: str = "") -> Future[Any]:
        future: Future[Any] = Future()
        values, delays = self.results(*arguments), iter(self._delays)
        while not future.done():
            try:
                future.set_result(task.fn(*values))
            except Exception as error:
                if worth_retrying(error) and (delay := next(delays, None)) is not None:
                    time.sleep(delay)
                else:
                    future.set_exception(error)
        return future

    def results(self, *futures: Any) -> list[Any]:
        return [future.result() if isinstance(future, Future) else future for future in futures]


@dataclass
class Pool:
    """Workers behind a Prefect task runner. `failure` is set if they can never take a task."""

    runner: TaskRunner[Any]
    slots: int
    failure: Exception | None = None


@dataclass(frozen=True)
class _Submitted:
    future: PrefectFuture[Any]
    pool: Pool


class _Unsent(SettingsContext):
    """Prefect sends all its settings with each task, and rebuilding them there takes longer than a cheap forecast.

    Our workers have the server's address and password in their environment, and need no more.
    """

    def serialize(self, include_secrets: bool = True) -> dict[str, Any]:
        return {}


class PrefectExecutor:
    """Submits task runs to pools of workers that last for all the cycles."""

    def __init__(self, settings: ExecutorSettings, pools: dict[str, Pool]) -> None:
        self._delays, self._pools = _delays(settings), pools
        self._configured: dict[str, Task[..., Any]] = {}
        self.slots = pools[""].slots
        self.stopping = threading.Event()

    def submit(self, task: Task[..., Any], *arguments: Any, after: Sequence[Any] = (), pool: str = "") -> _Submitted:
        chosen = self._pools.get(pool, self._pools[""])
        if task.name not in self._configured:
            self._configured[task.name] = task.with_options(
                retries=len(self._delays), retry_delay_seconds=self._delays or 0, task_run_name=task.name
            )

        def usable(argument: Any) -> Any:
            """A future means nothing in another pool, but its final state does, and draws the same edge in the UI."""
            if not isinstance(argument, _Submitted):
                return argument
            if argument.pool is chosen:
                return argument.future
            self.results(argument)
            return argument.future.state

        parameters = get_call_parameters(task.fn, tuple(map(usable, arguments)), {})
        upstream = [usable(future) for future in after]
        current = get_settings_context()
        with (
            _Unsent.model_construct(profile=current.profile, settings=current.settings),
            dask.annotate(priority=priority(task.name, pool)),
        ):
            return _Submitted(chosen.runner.submit(self._configured[task.name], parameters, upstream), chosen)

    def results(self, *futures: Any) -> list[Any]:
        return [submitted and self._result(submitted) for submitted in futures]

    def _result(self, submitted: _Submitted) -> Any:
        finished = threading.Event()
        submitted.future.wrapped_future.add_done_callback(lambda _: finished.set())  # type: ignore[attr-defined]
        while not finished.wait(0.2):
            if submitted.pool.failure or self.stopping.is_set():
                raise submitted.pool.failure or RunError("it was stopped")
        return submitted.future.result()


@contextmanager
def open_executor(run: Path, settings: ExecutorSettings) -> Iterator[Executor]:
    """Inside a flow, as in a deployment, `inline` still stays in one process but shows its tasks in the UI."""
    if settings.kind == "inline" and FlowRunContext.get() is None:
        yield InlineExecutor(settings)
        return
    with ExitStack() as stack:
        if settings.kind == "inline":
            pools = {"": Pool(stack.enter_context(ThreadPoolTaskRunner(max_workers=1)), 1)}
        elif settings.kind == "local":
            from cycleda.flows.local import local_pool

            pools = {"": stack.enter_context(local_pool(run, settings))}
        else:
            from cycleda.flows.slurm import cancel_jobs, slurm_pools

            cancel_jobs(run)  # whatever a killed run left in the queue
            pools = stack.enter_context(slurm_pools(run, settings.slurm))
        yield PrefectExecutor(settings, pools)
