"""Runs in each Dask worker as it starts."""

import gc
import logging
import signal
from contextlib import suppress
from typing import Any


def dask_setup(worker: Any) -> None:
    """Import the tasks and leave Ctrl-C to the driver. Dask calls this as each worker starts."""
    import cycleda.flows.cycle  # noqa: F401  (importing in the first task would stall the worker's heartbeat)

    logging.raiseExceptions = False  # as in the command
    with suppress(ValueError):  # not in the main thread
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the whole process group; the driver ends us
    gc.freeze()  # every full collection would otherwise walk the libraries' million objects
