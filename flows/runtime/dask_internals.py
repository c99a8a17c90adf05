"""All that relies on Dask's private behaviour. tests/flows/test_internals.py fails when that changes."""

from typing import Any


def dask_setup(scheduler: Any) -> None:
    """Hold every task back until a worker is free, so that priorities decide. Dask calls this as its scheduler starts.

    Dask does so only for tasks that have many of their kind, such as members. It hands the others to a worker at
    once, where they run first whatever their priority, or wait while another worker is idle.
    """
    scheduler.is_rootish = lambda task: True
