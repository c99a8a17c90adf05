"""Times and durations as users write them. Every time is UTC and timezone-aware."""

import re
from datetime import UTC, datetime, timedelta
from typing import Annotated, Any

from pydantic import BeforeValidator, PlainSerializer, WithJsonSchema

from cycleda.base.units import SECONDS, find_seconds

TIME_FIELD = re.compile(r"\{time:([^{}]+)\}")


def parse_time(given: Any) -> datetime:
    """Read ISO 8601, YYYYMMDDHH or YYYYMMDDHHMM as a time in UTC. A time without a zone is UTC.

    Raises:
        ValueError: It is neither such a text nor a datetime.
    """
    if not isinstance(given, datetime):
        text = re.sub(r"\s*UTC$", "Z", str(given).strip().upper()).replace("/", "-")
        if text.isdigit() and len(text) in (10, 12):
            text = f"{text[:8]}T{text[8:]}"
        try:
            given = datetime.fromisoformat(text)
        except ValueError:
            raise ValueError(f"'{given}' is not a time. Write it as 1991-08-19T12:00 or 1991081912") from None
    return given.replace(tzinfo=UTC) if given.tzinfo is None else given.astimezone(UTC)


def parse_duration(given: Any) -> timedelta:
    """Read a number with a unit, such as 6h, 30min, 10s or 1.5d.

    Raises:
        ValueError: It is neither such a text nor a timedelta.
    """
    if isinstance(given, timedelta):
        return given
    match = re.fullmatch(r"(\d{1,7}(?:\.\d+)?)\s*([a-z]+)", str(given).strip().lower())
    if not match or not (seconds := find_seconds(match[2])):
        raise ValueError(f"'{given}' is not a duration. Give a number and a unit, such as 6h, 30min, 10s or 2d")
    return timedelta(seconds=float(match[1]) * seconds)


def format_time(time: datetime) -> str:
    """Write a UTC time as 1991-08-19T12:00:00Z."""
    return time.replace(tzinfo=None).isoformat(timespec="seconds") + "Z"


def format_duration(duration: timedelta) -> str:
    """Write a duration in the largest unit that divides it, such as 2d or 90min."""
    seconds = duration.total_seconds()
    for unit, size in SECONDS.items():
        if seconds and seconds % size == 0:
            return f"{int(seconds // size)}{unit}"
    return f"{seconds:f}".rstrip("0").rstrip(".") + "s"


def format_seconds(seconds: float) -> str:
    """Write a duration for reading, such as 0.42 s, 17 min or 3.5 days."""
    for unit, size in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:,.{int(seconds < 10 * size)}f} {unit}"
    return f"{seconds:.{(seconds < 10) + (seconds < 1)}f} s"


def fill_template(template: str, time: datetime) -> str:
    """Put the time in place of each {time:%Y%m%d%H} and the like."""
    return TIME_FIELD.sub(lambda match: time.strftime(match[1]), template)


def cycle_name(time: datetime) -> str:
    """Name a cycle YYYYMMDDHH, followed by MM if its time is off the hour."""
    return f"{time.year:04}{time.month:02}{time.day:02}{time.hour:02}" + (f"{time.minute:02}" if time.minute else "")


Time = Annotated[datetime, BeforeValidator(parse_time), PlainSerializer(format_time, when_used="json")]
Duration = Annotated[
    timedelta,
    BeforeValidator(parse_duration),
    PlainSerializer(format_duration, when_used="json"),
    WithJsonSchema({"type": "string"}),
]
