"""When a run's cycles, or the days of its maps, are due and when they are late.

Only a run that keeps to the clock can be late: one that was served or deployed, has no end, or has a
`schedule.deadline`. A study of 1991 that stopped half-way is merely pending.
"""

from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

from cycleda.base.files import write_atomically
from cycleda.base.times import parse_duration, parse_time
from cycleda.store.controls import controls_folder

MAX_LISTED = 1_000_000  # as many cycles as an experiment may have


@dataclass(frozen=True)
class Timetable:
    """The regular times of a run's work.

    Attributes:
        first: The time of the first cycle, or the end of the first day.
        interval: The time between them.
        count: How many there are, or None if there is no end.
        delay: How long after its time each is due to start.
        deadline: How long after its time each is late unless it is done. None if the run does not keep to the clock.
    """

    first: datetime
    interval: timedelta
    count: int | None
    delay: timedelta
    deadline: timedelta | None

    @classmethod
    def of_cycles(cls, run: Path, stored: dict[str, Any]) -> "Timetable":
        """Make the timetable of a run of cycles from its `stored_settings`."""
        schedule = {key: parse_duration(value) for key, value in stored["schedule"].items() if value is not None}
        interval, cut_off = parse_duration(stored["interval"]), schedule["cut_off"]
        deadline = choose_deadline(run, schedule.get("deadline"), cut_off + interval / 2, not stored["cycles"])
        return cls(parse_time(stored["start"]), interval, stored["cycles"], schedule.get("delay", cut_off), deadline)

    def count_due(self, now: datetime) -> int:
        """Count those whose time to start has come."""
        return self._count_until(now - self.delay)

    def count_overdue(self, now: datetime) -> int:
        """Count those whose deadline has passed, whether or not they are done."""
        return 0 if self.deadline is None else self._count_until(now - self.deadline)

    def _count_until(self, time: datetime) -> int:
        return min(max(0, (time - self.first) // self.interval + 1), self.count or MAX_LISTED)


def choose_deadline(run: Path, given: timedelta | None, default: timedelta, open_ended: bool) -> timedelta | None:
    """Return the deadline that is `given`, or else the `default` if the run keeps to the clock."""
    return given if given is not None else default if open_ended or _marker(run).exists() else None


def mark_scheduled(run: Path) -> None:
    """Record that a directory is served or deployed, so that its work can be late from now on."""
    write_atomically(_marker(run), b"")


def _marker(run: Path) -> Path:
    return controls_folder(run) / "scheduled"
