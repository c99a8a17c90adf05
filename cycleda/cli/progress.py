"""Progress with a time estimate: a bar on a terminal, and a line now and then in a log."""

import logging
import sys
import time
from collections import deque
from collections.abc import Callable
from datetime import timedelta
from typing import Any, Self

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, SpinnerColumn, TimeElapsedColumn

from cycleda.cli import shown_messages
from cycleda.cli.remarks import CycleRemarks
from cycleda.stages.log import PROGRESS
from cycleda.store.records import CycleRecord
from cycleda.store.run import Cycle

LINE_SECONDS = 5


class StageProgress(logging.Handler):
    """While it is entered, shows how the stages of a large analysis advance.

    Args:
        show: Takes every line. By default the end of each stage is printed, and a count of its tasks now and then.
    """

    def __init__(self, show: Callable[[str], object] | None = None) -> None:
        super().__init__()
        self._show, self._printed = show, time.monotonic()

    def __enter__(self) -> None:
        PROGRESS.addHandler(self)

    def __exit__(self, *_: Any) -> None:
        PROGRESS.removeHandler(self)

    def emit(self, record: logging.LogRecord) -> None:
        if self._show:
            self._show(record.getMessage())
        elif record.levelno >= logging.INFO or time.monotonic() - self._printed > 6 * LINE_SECONDS:
            self._printed = time.monotonic()
            print(record.getMessage(), file=sys.stderr, flush=True)


class CycleProgress:
    """Shows the progress through `total` cycles on standard error. Enter it, and pass it as a flow's `progress`.

    Attributes:
        worked: How many of the cycles so far needed work.
    """

    def __init__(self, total: int) -> None:
        self.worked = 0
        self._total, self._done, self._printed = total, 0, 0.0
        self._ends: deque[float] = deque(maxlen=50)
        console = Console(stderr=True)
        columns = SpinnerColumn(), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn(), "{task.description}"
        self._bar = Progress(*columns, console=console, disable=not console.is_terminal, refresh_per_second=2)
        self._task = self._bar.add_task("starting up; a model's first use also compiles it", total=total)
        self._stages = StageProgress(None if self._bar.disable else self._describe)
        self._remarks = CycleRemarks(shown_messages())

    def __enter__(self) -> Self:
        self._bar.start()
        self._stages.__enter__()
        return self

    def __exit__(self, *_: Any) -> None:
        self._stages.__exit__()
        if not self._bar.disable:
            self._bar.stop()

    def announce(self, text: str) -> None:
        """Print why the run waits."""
        self._describe("waiting")
        print(text, file=sys.stderr, flush=True)

    def _describe(self, text: str) -> None:
        self._bar.update(self._task, description=text)

    def __call__(self, cycle: Cycle, record: CycleRecord | None) -> None:
        self._done = cycle.index + 1
        self._bar.update(self._task, completed=self._done)
        if record is None:
            return
        self.worked += 1
        self._remarks.show(cycle)
        self._ends.append(now := time.monotonic())
        text = f"cycle {cycle}: {record.flags.get('assimilated', 0):,} values assimilated"
        if len(self._ends) > 1 and self._done < self._total:  # the first cycle's time includes starting up
            left = (now - self._ends[0]) / (len(self._ends) - 1) * (self._total - self._done)
            text += f", about {timedelta(seconds=round(left))} left"
        self._describe(text)
        if record.failed_members:
            failed = ", ".join(record.failed_members)
            print(f"Warning: cycle {cycle} replaced failed members {failed}.", file=sys.stderr)
        if self._bar.disable and (now - self._printed > LINE_SECONDS or self._done == self._total):
            self._printed = now
            print(f"[{self._done}/{self._total}] {text}", file=sys.stderr, flush=True)
