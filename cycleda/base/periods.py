"""What a user can say about the periods of precipitation in a file that does not state them."""

from dataclasses import dataclass
from datetime import timedelta

from cycleda.base.times import format_duration, parse_duration

RUNNING = "running"


@dataclass(frozen=True)
class StoredPeriod:
    """Over what period each stored amount fell. It ends at the amount's time.

    Attributes:
        length: The period's length or, for a running total, how often it is emptied, counted from 00 UTC.
        running: Whether the amounts are running totals. Without a `length` they are never emptied.
    """

    length: timedelta | None
    running: bool = False

    @classmethod
    def parse(cls, text: str) -> "StoredPeriod":
        """Read a duration such as "1h", the word "running", or both, as in "running/6h".

        Raises:
            ValueError: It is none of these, or the duration is zero.
        """
        word, slash, rest = (part.strip() for part in text.lower().partition("/"))
        if word == RUNNING and not slash:
            return cls(None, running=True)
        try:
            length = parse_duration(rest if word == RUNNING else text)
        except ValueError:
            length = timedelta(0)
        if not timedelta(seconds=1) <= length <= timedelta(days=366):
            raise ValueError(f"'{text}' is not a period. Give one such as 1h, {RUNNING} or {RUNNING}/6h")
        return cls(length, running=word == RUNNING)

    def __str__(self) -> str:
        return "/".join(filter(None, (RUNNING * self.running, format_duration(self.length) if self.length else "")))
