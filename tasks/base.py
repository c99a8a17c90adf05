"""What every task shares: the retry rule, the time limit, and the passing of its log to Prefect."""

import logging
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from datetime import timedelta
from functools import partial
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

STEPS: dict[str, Task[..., Any]] = {}
"""Each task whose module has been imported, by its name."""


def step(function: Callable[P, R]) -> Task[P, R]:
    """Make a function a Prefect task, named after the function with spaces for underscores.

    Prefect caches nothing, because the run directory knows what is done. The executor sets the number of retries.
    """
    task = Task(
        function,
        name=function.__name__.replace("_", " "),
        cache_policy=NO_CACHE,
        persist_result=False,
        retry_condition_fn=_is_retryable_state,
    )
    STEPS[task.name] = task
    return task


def is_retryable(error: BaseException) -> bool:
    """Return whether another attempt could succeed. Bad input and damaged files fail the same way every time."""
    return not isinstance(error, InputError | DamagedFile)


def _is_retryable_state(task: Any, task_run: Any, state: Any) -> bool:
    return is_retryable(state.data)


def time_limit(cycle: Cycle) -> AbstractContextManager[None]:
    """Limit the time that a block may take to the cycle's `executor.timeout`, as `limit_time` does."""
    return limit_time(cycle.experiment.executor.timeout, partial(log_cycle, cycle))


@contextmanager
def limit_time(limit: timedelta | None, log: Callable[[str, int], None]) -> Iterator[None]:
    """Limit the time that a block may take, if there is a limit.

    A Dask worker that is stuck beyond Python's reach tells `log`, ends itself a few seconds later, and is replaced.

    Raises:
        TimeoutError: The block took longer.
    """
    if limit is None:
        yield
        return

    def end_worker() -> None:
        log(f"A task ignored executor.timeout, so its worker {os.getpid()} is ending.", logging.ERROR)
        os._exit(1)

    watchdog = threading.Timer(limit.total_seconds() + _GRACE_SECONDS, end_worker)
    watchdog.daemon = True
    if _on_dask_worker():
        watchdog.start()
    try:
        with timeout(limit.total_seconds(), _TimeLimitExceeded):
            yield
    except _TimeLimitExceeded:
        raise TimeoutError(f"it took longer than the {format_duration(limit)} of executor.timeout") from None
    finally:
        watchdog.cancel()


class _TimeLimitExceeded(TimeoutError):
    """Tells our time limit from a TimeoutError of the task's own."""


def _on_dask_worker() -> bool:
    with suppress(KeyError, ValueError):  # Dask is not loaded, or this is no worker's task
        return sys.modules["distributed"].get_worker() is not None
    return False


class _PrefectLogHandler(logging.Handler):
    """Repeats the lines of the cycles' logs in the log of the flow or task that is running, if one is."""

    def emit(self, record: logging.LogRecord) -> None:
        with suppress(MissingContextError):
            get_run_logger().log(record.levelno, record.getMessage())


LOGGER.addHandler(_PrefectLogHandler())
