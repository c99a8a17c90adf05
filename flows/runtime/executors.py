"""Where tasks run. Each workflow is written once, against `Executor`."""

import contextvars
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask
from prefect import Flow, Task
from prefect.context import FlowRunContext
from prefect.futures import PrefectFuture
from prefect.task_runners import TaskRunner
from prefect.utilities.callables import get_call_parameters

from cycleda.base.errors import RunError
from cycleda.base.threads import usable_cores
from cycleda.flows.runtime.history import run_tags, sanitize_name
from cycleda.flows.runtime.prefect_internals import NotRecorded, Unstored, run_named_flow
from cycleda.flows.runtime.priorities import get_priority
from cycleda.flows.runtime.task_calls import TaskCall
from cycleda.settings.experiment import Experiment
from cycleda.settings.operations import ExecutorSettings
from cycleda.stages.log import LOGGER
from cycleda.tasks.base import is_retryable

MAX_NESTED = 50  # subflows under one flow run. Later ones stand alone, as the UI draws no graph of 10,000 nodes.

_WORKERS_KILLED = (
    "a task ended every worker that took it. If memory ran out, raise executor.analysis_tiles or "
    "executor.slurm.memory_gb, or lower executor.workers. Otherwise look at executor.timeout and the jobs' walltime"
)


class Executor(ABC):
    """Runs a workflow's tasks and subflows. A task that fails is retried here, with delays that double.

    Attributes:
        slots: How many tasks can run at once.
        backlog: How many tasks to submit ahead of their results, to keep every worker busy.
        stopping: Is set when the run is ending, so that whatever waits gives up.
    """

    def __init__(self, settings: ExecutorSettings, slots: int = 1, backlog: int = 0) -> None:
        self.slots, self.backlog, self.stopping = slots, backlog, threading.Event()
        self._delays = [settings.retry_delay.total_seconds() * 2**attempt for attempt in range(settings.retries)]
        self._subflows: list[Future[Any]] = []
        self._started = 0

    @abstractmethod
    def submit(self, task: Task[..., Any], *arguments: Any, after: Sequence[Any] = (), pool: str = "") -> Any:
        """Start a task and return its future.

        Args:
            task: A function decorated with `tasks.base.step`.
            arguments: Its arguments. A future among them stands for its result.
            after: Further futures that must succeed first.
            pool: "analysis" for a task of the analysis, which may have workers of its own.
        """

    def result(self, future: Any) -> Any:
        """Wait for a task, and return its result or raise its failure. Anything but a future passes through."""
        return future.result() if isinstance(future, Future) else future

    def results(self, *futures: Any) -> list[Any]:
        """Wait for each task in turn, and return their results or raise the first failure."""
        return [self.result(future) for future in futures]

    def capacity(self, pool: str = "", tasks: int | None = None) -> tuple[int, int]:
        """Return how many tasks a pool runs at once, and how many threads each may use if there are only `tasks`."""
        return self.slots, max(usable_cores() // min(self.slots, tasks or self.slots), 1)

    def start_flow(self, flow: Flow[..., Any], name: str, *arguments: Any, **live: Any) -> Future[Any]:
        """Start a subflow beside the caller and return its future. It gets this executor; see also `call_flow`."""
        future: Future[Any] = Future()
        self._started += 1
        nested, given = self._started <= MAX_NESTED, live | {"executor": self}

        def run() -> None:
            try:
                if FlowRunContext.get():
                    try:
                        return future.set_result(_call(flow, name, arguments, given, nested=nested, tolerant=True))
                    except NotRecorded as error:
                        LOGGER.warning(f"Prefect's server failed to take {name}, which goes on here: {error}")
                future.set_result(flow.fn(*arguments, executor=self, **live))
            except BaseException as error:
                future.set_exception(error)

        self._subflows = [*(other for other in self._subflows if not other.done()), future]
        threading.Thread(target=contextvars.copy_context().run, args=(run,), daemon=True).start()
        return future

    def stop(self) -> None:
        """Make the subflows that are still running give up, and allow them 10 s to report that."""
        self.stopping.set()
        wait(self._subflows, timeout=10)


class InlineExecutor(Executor):
    """Calls each task and subflow at once, in this thread and with no Prefect server."""

    def submit(self, task: Task[..., Any], *arguments: Any, after: Sequence[Any] = (), pool: str = "") -> Future[Any]:
        future: Future[Any] = Future()
        values, delays = self.results(*arguments), iter(self._delays)
        call = TaskCall.of(task, values, [], 1)
        while not future.done():
            try:
                future.set_result(call(*values))
            except Exception as error:
                if is_retryable(error) and (delay := next(delays, None)) is not None:
                    time.sleep(delay)
                else:
                    future.set_exception(error)
        return future

    def start_flow(self, flow: Flow[..., Any], name: str, *arguments: Any, **live: Any) -> Future[Any]:
        future: Future[Any] = Future()
        try:
            future.set_result(flow.fn(*arguments, executor=self, **live))
        except Exception as error:
            future.set_exception(error)
        return future


@dataclass
class Pool:
    """Workers behind a Prefect task runner.

    Attributes:
        runner: Takes the tasks.
        slots: How many tasks can run at once.
        threads: The cores of each worker, or None if the workers share this machine's.
        failure: Is set if the workers can never take a task.
        on_submit: Is called with the arguments of each task, in the flow that submits it.
    """

    runner: TaskRunner[Any]
    slots: int
    threads: int | None = None
    failure: Exception | None = None
    on_submit: Callable[[Sequence[Any]], None] = lambda _: None


@dataclass(frozen=True)
class _Submitted:
    future: PrefectFuture[Any]
    pool: Pool


class PrefectExecutor(Executor):
    """Submits Prefect task runs to named pools of workers that last for all the cycles. The pool "" is the default."""

    def __init__(self, settings: ExecutorSettings, pools: dict[str, Pool]) -> None:
        super().__init__(settings, pools[""].slots, backlog=4 * pools[""].slots)
        self._pools = pools

    def submit(self, task: Task[..., Any], *arguments: Any, after: Sequence[Any] = (), pool: str = "") -> _Submitted:
        target = self._pools.get(pool, self._pools[""])
        target.on_submit(arguments)

        def convert(argument: Any) -> Any:
            """A future means nothing in another pool, but its final state does, and draws the same edge in the UI."""
            if not isinstance(argument, _Submitted):
                return argument
            if argument.pool is target:
                return argument.future
            self.result(argument)
            return argument.future.state

        parameters = get_call_parameters(task.fn, tuple(map(convert, arguments)), {})
        upstream = [convert(future) for future in after]
        call = TaskCall.of(task, arguments, self._delays, target.threads or 1)
        with dask.annotate(priority=get_priority(task.name, pool)):
            return _Submitted(target.runner.submit(call.as_task(), parameters, upstream), target)

    def result(self, future: Any) -> Any:
        if not isinstance(future, _Submitted):
            return future
        finished = threading.Event()
        future.future.wrapped_future.add_done_callback(lambda _: finished.set())  # type: ignore[attr-defined]
        while not finished.wait(0.2):
            if future.pool.failure or self.stopping.is_set():
                raise future.pool.failure or RunError("it was stopped")
        try:
            return future.future.result()
        except Exception as error:
            if type(error).__name__ == "KilledWorker":  # by name, as importing distributed would slow inline runs
                raise RunError(_WORKERS_KILLED) from error
            raise

    def capacity(self, pool: str = "", tasks: int | None = None) -> tuple[int, int]:
        target = self._pools.get(pool, self._pools[""])
        return (target.slots, target.threads) if target.threads else super().capacity(pool, tasks)


def call_flow(flow: Flow[..., Any], name: str, *arguments: Any, **live: Any) -> Any:
    """Run a flow under Prefect, and return its result.

    Args:
        flow: The flow.
        name: The flow run's name in Prefect's UI.
        arguments: Plain values, which Prefect stores as the flow run's parameters. A directory first gives its tags.
        live: Objects that only make sense in this process. Prefect stores just the names of their types.
    """
    return _call(flow, name, arguments, live, nested=True, tolerant=False)


def _call(flow: Flow[..., Any], name: str, arguments: Sequence[Any], live: dict[str, Any], **how: bool) -> Any:
    parameters = get_call_parameters(flow.fn, tuple(arguments), {key: Unstored(value) for key, value in live.items()})
    tags = run_tags(arguments[0]) if isinstance(arguments[0], Path) else []
    return run_named_flow(flow, sanitize_name(name), parameters, tags, **how)


def split_batches(members: Sequence[Any], experiment: Experiment, cheap_size: int) -> list[list[Any]]:
    """Group members into one list for each forecast task.

    A list has `executor.members_per_task` members. If that is unset, it has `cheap_size` for a cheap model, else one.
    """
    size = experiment.executor.members_per_task or (cheap_size if experiment.model.cheap else 1)
    return [list(members[first : first + size]) for first in range(0, len(members), size)]
