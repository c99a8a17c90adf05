"""Waiting for observation files. The flow does this itself, so that no worker sits idle for it."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from cycleda.base.errors import InputError, RunError, warn
from cycleda.base.times import format_time
from cycleda.observations.sources import is_remote, source_stamps
from cycleda.stages.log import log_cycle
from cycleda.store.controls import read_skip
from cycleda.store.run import Cycle

SETTLED_SECONDS = 3  # a file that changed more recently may still be arriving
SERVER_POLL_SECONDS = 30  # public archives shut out clients that ask too often


@contextmanager
def tolerate_outage(tolerated: bool = True) -> Iterator[None]:
    """If `tolerated`, end the block with a warning when it finds fault with the input, which may yet arrive."""
    try:
        yield
    except (InputError, RunError) as error:
        if not tolerated:
            raise
        warn(f"{error} The schedule starts all the same, and tries again at each of its runs.")


def await_observations(cycle: Cycle, stopping: threading.Event) -> dict[str, list[int] | None]:
    """Wait until every observation file of a cycle has arrived whole, `schedule.cut_off` has passed, or it is skipped.

    Args:
        cycle: The cycle.
        stopping: Ends the wait when it is set.

    Returns:
        Each file's size and time of change, as `source_stamps` gives them, or None if it is missing.

    Raises:
        RunError: `stopping` was set.
    """
    cut_off, announced = cycle.time + cycle.experiment.schedule.cut_off, False
    pause = SERVER_POLL_SECONDS if any(map(is_remote, cycle.experiment.observations.sources)) else 1
    while True:
        found, now = source_stamps(cycle.experiment.observations, cycle.time), time.time()
        awaited = [
            path for path, stamp in found.items() if stamp is None or abs(now - stamp[1] / 1e9) < SETTLED_SECONDS
        ]
        if not awaited or now >= cut_off.timestamp() or read_skip(cycle.run, cycle.time):
            return found
        if not announced:
            log_cycle(cycle, f"Waiting until {format_time(cut_off)} for {', '.join(awaited)}")
            announced = True
        if stopping.wait(min(pause, cut_off.timestamp() - now)):
            raise RunError("it was stopped while waiting for observations")
