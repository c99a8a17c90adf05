"""What every task shares: the retry rule, the time limit and the way of its log to Prefect."""

import logging
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, ParamSpec, TypeVar

from prefect import Task, get_run_logger
from prefect.cache_policies import NO_CACHE
from prefect.exceptions import MissingContextError
from prefect.utilities.timeout import timeout

from cycleda.base.errors import InputError
from cycleda.base.times import format_duration
from cycleda.stages.log import LOGGER, log_cycle
from cycleda.store.provenance import DamagedFile
from cycleda.store.run import Cycle

P = ParamSpec("P")
R = TypeVar("R")

_GRACE_SECONDS = 5


def step(function: Callable[P, R]) -> Task[P, R]:
    """Make a task. Prefect caches nothing, because the run directory knows what is done."""
    return Task(
        function,
        name=function.__name__.replace("_", " "),
        cache_policy=NO_CACHE,
        persist_result=False,
        retry_condition_fn=_failure_is_worth_retrying,
    )


def worth_retrying(error: BaseException) -> bool:
    return not isinstance(error, InputError | DamagedFile)


def _failure_is_worth_retrying(task: Any, task_run: Any, state: Any) -> bool:
    return worth_retrying(state.data)


@contextmanager
def time_limit(cycle: Cycle) -> Iterator[None]:
    """Raise TimeoutError after `executor.timeout`. A worker that is stuck beyond Python's reach ends itself."""
    limit = cycle.experiment.executor.timeout
    if limit is None:
        yield
        return

    def give_up() -> None:
        log_cycle(cycle, f"A task ignored executor.timeout, so its worker {os.getpid()} is ending.", logging.ERROR)
        os._exit(1)

    watchdog = threading.Timer(limit.total_seconds() + _GRACE_SECONDS, give_up)
    watchdog.daemon = True
    if _on_dask_worker():
        watchdog.start()
    try:
        with timeout(limit.total_seconds(), _Overdue):
            yield
    except _Overdue:
        raise TimeoutError(f"it took longer than the {format_duration(limit)} of executor.timeout") from None
    finally:
        watchdog.cancel()


class _Overdue(TimeoutError):
    pass


def _on_dask_worker() -> bool:
    worker = sys.modules.get("distributed.worker")
    return worker is not None and hasattr(worker.thread_state, "execution_state")


class _ToPrefect(logging.Handler):
    """Repeats the lines of the cycles' logs in the log of the flow or task that is running, if one is."""

    def emit(self, record: logging.LogRecord) -> None:
        with suppress(MissingContextError):
            get_run_logger().log(record.levelno, record.getMessage())


LOGGER.addHandler(_ToPrefect())
