"""Precipitation over any period that stored amounts add up to, or differ by."""

from collections import defaultdict, deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from datetime import timedelta

import numpy as np
import pandas as pd

from cycleda.base.times import format_duration
from cycleda.grids.base import Floats

Span = tuple[pd.Timestamp, pd.Timestamp]


@dataclass(frozen=True)
class Amount:
    """A stored precipitation total from `start` to `end`, in UTC. `read` loads its values in mm."""

    start: pd.Timestamp
    end: pd.Timestamp
    read: Callable[[], Floats]


class Accumulations:
    """Stored totals, from which those of other periods are derived by adding and subtracting.

    Attributes:
        spans: The (start, end) of each stored total.
    """

    def __init__(self, amounts: Iterable[Amount]) -> None:
        self.spans: list[Span] = []
        self._edges: dict[pd.Timestamp, list[tuple[pd.Timestamp, Amount]]] = defaultdict(list)
        for amount in amounts:
            if amount.start < amount.end:
                self.spans.append((amount.start, amount.end))
                self._edges[amount.start].append((amount.end, amount))
                self._edges[amount.end].append((amount.start, amount))

    def covers(self, span: Span) -> bool:
        """Say whether the stored totals can give the total over a (start, end)."""
        return self._shortest_path(span) is not None

    def total(self, span: Span) -> Floats | None:
        """Return the total over a (start, end) in mm, or None if the stored totals cannot give it.

        A point that is missing in any of the parts is missing. A negative result becomes 0.
        """
        if (route := self._shortest_path(span)) is None:
            return None
        return np.maximum(sum(sign * np.asarray(amount.read(), float) for sign, amount in route), 0)

    def _shortest_path(self, span: Span) -> list[tuple[int, Amount]] | None:
        """The fewest amounts that lead from the span's start to its end. One that leads backwards counts -1."""
        start, end = span
        if start not in self._edges or end not in self._edges:
            return None
        predecessors: dict[pd.Timestamp, tuple[pd.Timestamp, Amount] | None] = {start: None}
        frontier = deque([start])
        while frontier and end not in predecessors:
            for time, amount in self._edges[here := frontier.popleft()]:
                if time not in predecessors:
                    predecessors[time] = here, amount
                    frontier.append(time)
        route = []
        while step := predecessors.get(end):
            route.append((1 if step[1].end == end else -1, step[1]))
            end = step[0]
        return route or None


def describe_periods(spans: Iterable[Span]) -> str:
    """Describe the lengths and end times of accumulation periods, for a message."""
    listed = sorted(set(spans), key=lambda span: span[1])
    if not listed:
        return "no amount with a period"
    lengths = sorted({timedelta(seconds=(end - start).total_seconds()) for start, end in listed})
    ends = " to ".join(dict.fromkeys(f"{listed[place][1]:%Y-%m-%d %H:%M}" for place in (0, -1)))
    return f"totals of {', '.join(map(format_duration, lengths[:6]))} ending {ends}"
