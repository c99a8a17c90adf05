"""How the embedded models use JAX."""

import ctypes
import os
from functools import cache

import jax

from cycleda.base.files import cache_directory

_TRIM_THRESHOLD, _TOP_PAD, _MMAP_THRESHOLD = -1, -2, -3  # of malloc.h


@cache
def configure_jax() -> None:
    """Make JAX use one CPU thread and cache its machine code.

    XLA splits its sums by thread, and chaos magnifies the last bit. For SPEEDY a second thread is no faster.
    """
    os.environ["PJRT_NPROC"] = "1"
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_compilation_cache_dir", str(cache_directory("jax")))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


@cache
def keep_freed_memory() -> None:
    """XLA allocates its scratch space in every call. By default glibc hands it back, and each page faults again."""
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        for option, value in {_TRIM_THRESHOLD: 2**30, _TOP_PAD: 2**28, _MMAP_THRESHOLD: 2**30}.items():
            mallopt(option, value)
