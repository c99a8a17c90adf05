"""What is wrong with a directory of cycles or of daily maps, judged from its files alone, and what is news about it."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from datetime import UTC, datetime
from itertools import groupby
from pathlib import Path

from cycleda.base.times import cycle_name, format_time, parse_time
from cycleda.store.alarms import Alarm, AlarmBook
from cycleda.store.jobs import active_jobs
from cycleda.store.layout import EXPERIMENT, cycle_folder, stored_settings
from cycleda.store.lock import lock_holder
from cycleda.store.map_status import maps_status, maps_timetable
from cycleda.store.precipitation import RECORD, PrecipitationRun
from cycleda.store.records import CycleRecord
from cycleda.store.run import Cycle, experiment_of
from cycleda.store.status import NOT_BEGUN, run_status
from cycleda.store.timetable import Timetable
from cycleda.store.verification_plan import VerificationPlan

MAX_LINES = 10  # troubles that one message spells out
INTERRUPTIONS = ("crash", "cancel", "node")  # the kinds that are over as soon as the work goes on


@dataclass(frozen=True)
class Trouble:
    """Something to tell.

    Attributes:
        kind: failed, verification, late, health, stuck (a job), error (of the run as a whole), or an interruption.
        item: Tells it from others of its kind. If it concerns a cycle or a day, the first word is that one's name.
        subject: A few words, for the message's subject.
        text: Whole sentences, for its body.
        ongoing: False for a health warning that has already ended.
    """

    kind: str
    item: str
    subject: str
    text: str
    ongoing: bool = True


@dataclass(frozen=True)
class Survey:
    """The condition of a directory.

    Attributes:
        name: The name in its settings.
        troubles: Those that its files show now.
        unfinished: The names of the cycles or days that have yet to be done.
        done: How many are done.
        next_deadline: The next time at which one of them becomes late, if any can.
        is_complete: Whether it has an end, and all is done up to there.
        is_verified: Tells by a cycle's name whether its verification and product are done.
    """

    name: str
    troubles: list[Trouble] = field(default_factory=list)
    unfinished: frozenset[str] = frozenset()
    done: int = 0
    next_deadline: datetime | None = None
    is_complete: bool = False
    is_verified: Callable[[str], bool] = lambda _: True


def read_recipients(run: Path) -> tuple[str, ...]:
    """Return the notification blocks that a directory's settings name. Other kinds of directory have none."""
    if (run / EXPERIMENT).exists():
        return experiment_of(run).notify
    return PrecipitationRun.opened(run).settings.notify if (run / RECORD).exists() else ()


def survey_run(run: Path, now: datetime | None = None) -> Survey:
    """Find the condition of a directory at `now`, by default the present. Cycles behind a hold are not late."""
    now = now or datetime.now(UTC)
    if (run / EXPERIMENT).exists():
        survey = _survey_cycles(run, now)
    else:
        survey = _survey_maps(run, now) if (run / RECORD).exists() else Survey(run.name)
    for job in active_jobs(run) if lock_holder(run) else ():
        if job.is_stuck:
            text = f"{job.describe()} It will not start until someone releases it or opens its partition."
            survey.troubles.append(Trouble("stuck", job.id, f"job {job.id} cannot start", text))
    return survey


def mask_numbers(message: str) -> str:
    """Return a message without its digits, so that a failure that recurs with other job ids or times is the same."""
    return re.sub(r"\d+", "#", message.partition("\n")[0])


def update_alarms(
    book: AlarmBook, survey: Survey, events: Iterable[Trouble] = (), succeeded: bool = False
) -> list[tuple[str, str]]:
    """Open an alarm for the new troubles of each kind, and close the alarms that are over.

    Args:
        book: What was told before. It is changed.
        survey: The directory's condition.
        events: Troubles that its files do not show, such as a crash.
        succeeded: Whether a run has just done all that it was asked.

    Returns:
        The subject and body of each message to send.
    """
    if book.is_new:
        book.past += [trouble.item for trouble in survey.troubles if not trouble.ongoing]
    told = {(alarm.kind, item) for alarm in book.open for item in alarm.items} | {("health", one) for one in book.past}
    found = [*survey.troubles, *events]
    new = sorted((one for one in found if (one.kind, one.item) not in told), key=lambda trouble: trouble.kind)
    messages = []
    for kind, group in groupby(new, lambda trouble: trouble.kind):
        troubles = list(group)
        subject = troubles[0].subject + (f", and {len(troubles) - 1:,} more" if troubles[1:] else "")
        lines = [trouble.text for trouble in troubles[:MAX_LINES]] + ["..."] * (len(troubles) > MAX_LINES)
        messages.append((f"{survey.name}: {subject}", "\n".join(lines)))
        book.open.append(Alarm(kind, [trouble.item for trouble in troubles], subject, survey.done))

    present = {(trouble.kind, trouble.item) for trouble in found if trouble.ongoing}
    over = [alarm for alarm in book.open if _is_over(alarm, survey, present, succeeded)]
    book.open = [alarm for alarm in book.open if alarm not in over]
    book.past += [item for alarm in over if alarm.kind == "health" for item in alarm.items]
    if over:
        messages.append((f"{survey.name}: recovered", "\n".join(f"This is over: {alarm.subject}." for alarm in over)))
    return messages


def _is_over(alarm: Alarm, survey: Survey, present: set[tuple[str, str]], succeeded: bool) -> bool:
    """A failed cycle that is being tried again no longer shows as failed, but has not recovered until it is done."""
    if any((alarm.kind, item) in present for item in alarm.items):
        return False
    if alarm.kind in (*INTERRUPTIONS, "error"):
        return succeeded or (alarm.kind != "error" and survey.done > alarm.done)
    names = [item.partition(" ")[0] for item in alarm.items]
    return survey.unfinished.isdisjoint(names) and (alarm.kind != "verification" or all(map(survey.is_verified, names)))


def _survey_cycles(run: Path, now: datetime) -> Survey:
    status, timetable = run_status(run, now), Timetable.of_cycles(run, stored_settings(run))
    held_from = status["hold"]["cycle"] if status["hold"] else None
    troubles, unfinished, finished = [], set(), [one["state"] in ("done", "damaged") for one in status["cycles"]]
    for cycle in (cycle for cycle, is_done in zip(status["cycles"], finished, strict=True) if not is_done):
        unfinished.add(name := cycle_name(time := parse_time(cycle["cycle"])))
        if cycle["state"] == "failed":
            text = f"cycle {name} failed: {cycle['error']}. Its log is {cycle_folder(run, time).log}"
            troubles.append(Trouble("failed", f"{name} {mask_numbers(cycle['error'])}", f"cycle {name} failed", text))
        is_held = held_from and cycle["cycle"] >= held_from
        if cycle["late"] and not is_held and (cycle["state"] in NOT_BEGUN or not _was_analysed(run, time)):
            troubles.append(_describe_lateness("cycle", name, time, timetable))

    def onset(warning: dict[str, str]) -> str:
        return f"{cycle_name(parse_time(warning['first']))} {warning['kind']}"

    for item, group in groupby(sorted(status["warnings"], key=onset), onset):
        warnings = list(group)
        subject, text = f"health warning at cycle {item.split()[0]}", " ".join(one["message"] for one in warnings)
        troubles.append(Trouble("health", item, subject, text, any(one["ongoing"] for one in warnings)))

    def is_verified(name: str) -> bool:
        cycle = Cycle(run, parse_time(name))
        return not VerificationPlan(cycle).is_due(CycleRecord.read(cycle.files.record))

    complete, deadline = bool(timetable.count) and all(finished), _find_next_deadline(timetable, finished, now)
    return Survey(status["name"], troubles, frozenset(unfinished), sum(finished), deadline, complete, is_verified)


def _was_analysed(run: Path, time: datetime) -> bool:
    """A cycle keeps its output hash while it is redone, and an old cycle that is being rerun is not late."""
    return bool(CycleRecord.read(cycle_folder(run, time).record, brief=True).output_hash)


def _survey_maps(folder: Path, now: datetime) -> Survey:
    status, timetable = maps_status(folder, now), maps_timetable(PrecipitationRun.opened(folder))
    finished = [day["state"] in ("done", "rejected") for day in status["days"]]
    late = {day["day"]: index for index, day in enumerate(status["days"]) if day["state"] == "late"}
    troubles = [
        _describe_lateness("day", day, timetable.first + index * timetable.interval, timetable)
        for day, index in late.items()
    ]
    complete, deadline = bool(timetable.count) and all(finished), _find_next_deadline(timetable, finished, now)
    return Survey(status["name"], troubles, frozenset(late), sum(finished), deadline, complete)


def _describe_lateness(unit: str, name: str, time: datetime, timetable: Timetable) -> Trouble:
    assert timetable.deadline is not None
    text = f"The {unit} {name} was to be done by {format_time(time + timetable.deadline)}, and is not."
    return Trouble("late", name, f"{unit} {name} is late", text)


def _find_next_deadline(timetable: Timetable, finished: list[bool], now: datetime) -> datetime | None:
    index = timetable.count_overdue(now)
    while index < len(finished) and finished[index]:
        index += 1
    if timetable.deadline is None or index == timetable.count:
        return None
    return timetable.first + index * timetable.interval + timetable.deadline
