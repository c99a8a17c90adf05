"""Which times belong to a cycle's window."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import cached_property

import numpy as np
import pandas as pd

from cycleda.analysis.settings import AnalysisSettings
from cycleda.grids.base import Floats

DEFAULT_SLOTS = 6


@dataclass(frozen=True)
class WindowTimes:
    """The model runs from `start` to `end`, and is compared with the observations from `first` on.

    A window that is longer than the interval slides: the values before `first` have served earlier cycles, and are in
    the background already. So has a value at `first` itself, unless the span is `closed`.
    """

    start: datetime
    first: datetime
    end: datetime
    closed: bool
    slot: timedelta

    @property
    def span(self) -> tuple[datetime, datetime]:
        """The earliest and the latest time at which a value is used."""
        return self.first + timedelta(microseconds=not self.closed), self.end

    @cached_property
    def slots(self) -> list[datetime]:
        """The times at which the trajectory is compared."""
        return sorted({self.first, *self.times_every(self.slot)})

    def times_every(self, step: timedelta) -> list[datetime]:
        """Return the times `step` apart in the span, counted back from its end."""
        return [self.end - count * step for count in range((self.end - self.span[0]) // step, -1, -1)]

    def places(self, table: pd.DataFrame) -> Floats:
        """Return where each row lies among the slots: 1.5 is midway between the second and the third."""
        seconds = (table["time"] - self.first).dt.total_seconds().to_numpy()
        slots = [(time - self.first).total_seconds() for time in self.slots]
        return np.interp(np.nan_to_num(seconds), slots, np.arange(len(slots)))

    def by_slot(self, table: pd.DataFrame) -> list[tuple[int, pd.DataFrame]]:
        """Return each slot that is the nearest to some rows, and those rows."""
        nearest = np.rint(self.places(table)).astype(int)
        return [(int(slot), table[nearest == slot]) for slot in np.unique(nearest)]


def window_times(
    time: datetime,
    earliest: datetime,
    interval: timedelta,
    step: timedelta,
    settings: AnalysisSettings,
    first_cycle: bool = False,
) -> WindowTimes:
    """Lay out the window of one cycle.

    Args:
        time: Of the analysis, where the window ends.
        earliest: There is no state from before this, so the first sliding windows are shorter.
        interval: Between cycles.
        step: The model's time step.
        settings: Their `window` and `time_slot` are used.
        first_cycle: Whether it is the run's first, which also takes the values at the very start of its span.
    """
    window = settings.window or interval
    span = min(window, interval)
    slot = settings.time_slot or max(span // step // DEFAULT_SLOTS, 1) * step
    return WindowTimes(max(time - window, earliest), time - span, time, span < interval or first_cycle, slot)
