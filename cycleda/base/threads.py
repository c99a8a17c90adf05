"""Keeping numerical libraries from choosing their own threads."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from functools import cache
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401  (loads the BLAS that compiled kernels call, so that the controller finds it)
from threadpoolctl import ThreadpoolController

T = TypeVar("T")


def usable_cores() -> int:
    """Count the cores that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def single_threaded_blas() -> AbstractContextManager[Any]:
    """Return a context in which BLAS uses one thread.

    BLAS orders its sums by thread count, and small products gain nothing from threads.
    """
    return _controller().limit(limits=1, user_api="blas")


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def in_threads(function: Callable[[Any], T], items: Sequence[Any], threads: int) -> list[T]:
    """Call a function on each item, on up to `threads` threads, and return the results in order."""
    if threads == 1 or len(items) < 2:
        return [function(item) for item in items]
    pool = ThreadPoolExecutor(min(threads, len(items)))
    try:
        return list(pool.map(function, items))
    finally:
        pool.shutdown(cancel_futures=True)


def map_chunks(function: Callable[[slice], None], count: int, size: int, threads: int) -> None:
    """Call a function on consecutive slices of range(count), with BLAS held to one thread.

    Args:
        function: Takes one slice. It gains from threads only as far as it releases the GIL.
        count: The length of the whole range.
        size: The length of each slice but the last.
        threads: How many slices may run at once.
    """
    with single_threaded_blas():
        in_threads(function, [slice(first, min(first + size, count)) for first in range(0, count, size)], threads)
