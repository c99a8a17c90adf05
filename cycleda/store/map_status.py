"""The state of a directory of daily maps, which is known without its input files."""

from collections import Counter
from datetime import UTC, date, datetime, timedelta
from pathlib import Path
from typing import Any

from cycleda.observations.table import OK
from cycleda.store import provenance
from cycleda.store.lock import lock_holder
from cycleda.store.precipitation import PrecipitationRun
from cycleda.store.timetable import Timetable, choose_deadline

DAY = timedelta(days=1)


def maps_status(folder: Path, now: datetime | None = None) -> dict[str, Any]:
    """Summarize daily maps as plain data: their name, writer, counts, how many days are late, and the days.

    Each day is pending, late, done, rejected or damaged. A day without gauges is not late once a later one is mapped,
    because the schedule has then looked at it.
    """
    run = PrecipitationRun.opened(folder)
    settings, days, timetable = run.settings, run.settings.days(), maps_timetable(run)
    states = [_read_state(run, day) for day in days]
    newest = max((index for index, state in enumerate(states) if state != "pending"), default=-1)
    for index, day in enumerate(days[: timetable.count_overdue(now or datetime.now(UTC))]):
        if states[index] == "pending" and (index > newest or run.file("gauges", day).exists()):
            states[index] = "late"
    status = {"name": settings.name, "writer": lock_holder(folder), "counts": dict(Counter(states))}
    listed = [{"day": str(day), "state": state} for day, state in zip(days, states, strict=True)]
    return status | {"late": states.count("late"), "days": listed}


def maps_timetable(run: PrecipitationRun) -> Timetable:
    """Return when each day's map is due and when it is late."""
    settings, schedule = run.settings, run.settings.schedule
    deadline = choose_deadline(run.path, schedule.deadline, schedule.delay + DAY / 2, settings.end is None)
    count = len(settings.days()) if settings.end else None
    return Timetable(settings.end_of(settings.start), DAY, count, schedule.delay, deadline)


def _read_state(run: PrecipitationRun, day: date) -> str:
    if not (feedback := run.file("feedback", day)).exists():
        return "pending"
    if all(path.exists() and provenance.size(path) == path.stat().st_size for path in (feedback, *run.maps(day))):
        return "done"
    rejected = provenance.is_intact(feedback) and not (provenance.read_table(feedback)["flag"] == OK).any()
    return "rejected" if rejected else "damaged"
