"""When freed memory goes back to the system, in a large job."""

import ctypes
import gc
from functools import cache

import pyarrow as pa

_MIN_VALUES = 2_000_000  # below which the collection costs more time than the memory is worth
_M_TRIM_THRESHOLD, _M_TOP_PAD, _M_MMAP_THRESHOLD = -1, -2, -3  # of glibc's mallopt


def release_after(values: int) -> None:
    """Return to the system what a step on this many values has freed, if they are many.

    glibc keeps freed arrays under 32 MB in its heap, where larger ones cannot reuse them.
    """
    if values < _MIN_VALUES:
        return
    gc.collect()
    pa.default_memory_pool().release_unused()
    trim_heap()


def trim_heap() -> None:
    """Return the free parts of glibc's heap to the system."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)


@cache
def reuse_freed_memory() -> None:
    """Make this process keep up to 128 MB of freed arrays for the next ones, if it runs on glibc.

    By default each member's arrays are returned and asked for again, and the system clears every page anew.
    """
    _set_malloc_options({_M_MMAP_THRESHOLD: 2**25, _M_TRIM_THRESHOLD: 2**27})


@cache
def keep_xla_scratch() -> None:
    """XLA allocates its scratch space in every call. By default glibc hands it back, and each page faults again."""
    _set_malloc_options({_M_TRIM_THRESHOLD: 2**30, _M_TOP_PAD: 2**28, _M_MMAP_THRESHOLD: 2**30})


def _set_malloc_options(options: dict[int, int]) -> None:
    """They hold for the whole process, so a later call overrides an earlier one."""
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        for option, value in options.items():
            mallopt(option, value)
