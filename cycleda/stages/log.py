"""The log of one cycle."""

import logging
import re
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime

from cycleda.base.accounting import InputNote
from cycleda.base.errors import InputError, InputWarning, RunError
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


def log_cycle(cycle: Cycle, message: str, level: int = logging.INFO, detail: str = "") -> None:
    """Append a line to the cycle's log file and, under Prefect, to the log in its UI. Only the file gets `detail`."""
    with suppress(OSError):  # a full disk must not hide the error that is being logged
        cycle.files.path.mkdir(parents=True, exist_ok=True)
        with cycle.files.log.open("a", encoding="utf-8") as log:
            log.write(f"{format_time(datetime.now(UTC))} {logging.getLevelName(level)} {message}\n{detail}")
    LOGGER.log(level, message)


def log_failure(cycle: Cycle, message: str, error: BaseException, level: int) -> None:
    """Log a failure with the notes of its causes, such as the model's last lines, and with its traceback.

    The UI gets the traceback only of an error that cycleda did not raise itself, since that alone shows its cause.
    """
    causes = [error]
    while causes[-1].__cause__:
        causes.append(causes[-1].__cause__)
    notes = dict.fromkeys(note for cause in causes for note in getattr(cause, "__notes__", ()))
    trace = "".join(traceback.format_exception(error))
    if notes or isinstance(error, InputError | RunError | OSError):
        for note in notes:
            trace = trace.replace(f"{note}\n", "")
        log_cycle(cycle, "\n".join([message, *notes]), level, trace)
    else:
        log_cycle(cycle, f"{message}\n{trace.rstrip()}", level)


@contextmanager
def log_input_remarks(cycle: Cycle) -> Iterator[None]:
    """Send the warnings and notes that are issued inside to the cycle's log, where `read_input_remarks` finds them."""
    with warnings.catch_warnings(record=True, action="always", category=InputWarning) as caught:
        warnings.simplefilter("always", InputNote, append=True)
        yield
    for message, category in {str(warning.message): warning.category for warning in caught}.items():
        if issubclass(category, InputWarning | InputNote):
            message = f"Input: {' '.join(message.splitlines())}"
        log_cycle(cycle, message, logging.INFO if issubclass(category, InputNote) else logging.WARNING)


def read_input_remarks(cycle: Cycle, since: datetime) -> list[tuple[str, str]]:
    """Return the label, Note or Warning, and the message of what `log_input_remarks` has logged since a UTC time."""
    try:
        text = cycle.files.log.read_text(encoding="utf-8", errors="replace")
    except OSError:
        return []
    return [
        ("Note" if level == "INFO" else "Warning", message)
        for time, level, message in re.findall(r"^(\S+) (INFO|WARNING) Input: (.*)", text, re.MULTILINE)
        if time >= format_time(since)
    ]
