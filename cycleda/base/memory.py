"""Handing memory back to the system between the steps of a large job."""

import ctypes
import gc

import pyarrow as pa


def release_freed_memory() -> None:
    """Free what is unreachable, and return it. glibc keeps freed arrays under 32 MB, where large ones cannot go."""
    gc.collect()
    pa.default_memory_pool().release_unused()
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)
