"""How the embedded models use JAX."""

import os
from functools import cache

import jax

from cycleda.base.files import cache_directory


@cache
def configure_jax() -> None:
    """Make JAX use one CPU thread and cache its machine code.

    XLA splits its sums by thread, and chaos magnifies the last bit. For SPEEDY a second thread is no faster.
    """
    os.environ["PJRT_NPROC"] = "1"
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_compilation_cache_dir", str(cache_directory("jax")))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
