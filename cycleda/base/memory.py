"""Handing memory back to the system between the steps of a large job."""

import ctypes
import gc

import pyarrow as pa

_MIN_VALUES = 2_000_000  # below which the collection costs more time than the memory is worth


def release_after(values: int) -> None:
    """Return to the system what a step on this many values has freed, if they are many.

    glibc keeps freed arrays under 32 MB in its heap, where larger ones cannot reuse them.
    """
    if values < _MIN_VALUES:
        return
    gc.collect()
    pa.default_memory_pool().release_unused()
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)
