"""Keeping numerical libraries from choosing their own threads."""

import os
from contextlib import AbstractContextManager
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401  (loads the BLAS that compiled kernels call, so that the controller finds it)
from threadpoolctl import ThreadpoolController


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
