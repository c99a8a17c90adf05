"""The log of one cycle."""

import logging
from contextlib import suppress
from datetime import UTC, datetime

from cycleda.base.times import format_time
from cycleda.store.run import Cycle

LOGGER = logging.getLogger("cycleda.cycle")
"""Gets every line too, and passes it only to its own handlers. The tasks add one that writes to Prefect."""
LOGGER.setLevel(logging.INFO)
LOGGER.propagate = False
LOGGER.addHandler(logging.NullHandler())

PROGRESS = logging.getLogger("cycleda.progress")
"""Gets a line from the flow as each task (DEBUG) and each stage (INFO) of a long step ends, for the terminal."""
PROGRESS.setLevel(logging.DEBUG)
PROGRESS.propagate = False


def log_cycle(cycle: Cycle, message: str, level: int = logging.INFO) -> None:
    """Append a line to the cycle's log file and, under Prefect, to the log in its UI."""
    with suppress(OSError):  # a full disk must not hide the error that is being logged
        cycle.files.path.mkdir(parents=True, exist_ok=True)
        with cycle.files.log.open("a", encoding="utf-8") as log:
            log.write(f"{format_time(datetime.now(UTC))} {logging.getLevelName(level)} {message}\n")
    LOGGER.log(level, message)
