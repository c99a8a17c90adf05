"""Looking after something at intervals, beside the work."""

import contextvars
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress

import httpx
from prefect.settings import get_current_settings, temporary_settings

from cycleda.base.errors import warn

_MAX_CPU_SHARE = 0.01


@contextmanager
def best_effort() -> Iterator[None]:
    """Give up a block in seconds if Prefect's server does not answer. Any other failure of it is only a warning."""
    is_set = get_current_settings().client.max_retries <= 1  # to rebuild the settings costs more than most blocks
    try:
        with suppress(httpx.HTTPError), nullcontext() if is_set else temporary_settings({"client.max_retries": 1}):
            yield
    except Exception as error:
        warn(f"The watch over the run failed, and will be tried again: {type(error).__name__}: {error}")


@contextmanager
def repeating(action: Callable[[], object], seconds: float) -> Iterator[None]:
    """Call `action` in a thread, as a `best_effort`, every so many seconds during the block.

    An action that is costly, as reading ten years of records is, is called less often: it gets 1 % of a core.
    """
    ending = threading.Event()

    @best_effort()
    def repeat() -> None:
        cost = 0.0
        while not ending.wait(min(max(seconds, cost / _MAX_CPU_SHARE), 12 * seconds)):
            started = time.thread_time()
            with best_effort():
                action()
            cost = time.thread_time() - started

    thread = threading.Thread(target=contextvars.copy_context().run, args=(repeat,), daemon=True)
    thread.start()
    try:
        yield
    finally:
        ending.set()
        thread.join(5)
