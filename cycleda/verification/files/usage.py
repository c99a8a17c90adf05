"""What became of everything that `cycleda verify` read: it is scored, or a note says why not."""

from collections import Counter
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from cycleda.base.accounting import Ledger
from cycleda.observations.rows import Index
from cycleda.verification.files.series import FieldSeries

# Why a value is not scored. Of several reasons, the one latest in this list is given.
REASONS = (
    OTHER_TIME := "at no time of the forecast",
    OTHER_PERIOD := "in no period that the forecast can give too",
    NOT_FORECAST := "of a variable that the forecast lacks",
    NOT_CHOSEN := "of a variable that was not asked for",
    NO_PERIOD := "of precipitation without a period",
    NEGATIVE := "of negative precipitation",
    FARTHER := "farther in time than another report of the station",
    GAPPY := "too sparse for the forecast's mean",
    OTHER_LEVEL := "on a level that was not asked for",
    INCOMPLETE := "repeated, or part of a total that is missing or that a longer one gives",
    NO_TRUTH := "missing in what verifies the forecast",
    NO_FORECAST := "where a forecast has no value, as beyond its grid or levels",
    OUTSIDE_BOX := "outside verification.box",
)


class ObservationUsage:
    """Follows the observations that were read.

    Args:
        table: Every row that was read.
        source: What messages call the files.
    """

    def __init__(self, table: pd.DataFrame, source: str) -> None:
        self._table, self._source = table, source
        self._reasons = np.full(len(table), -1, np.int8)
        self._scored = np.zeros(len(table), bool)

    def leave_out(self, rows: Index | pd.Index, reason: str) -> None:
        """Give one of REASONS for rows, by position. It holds only if no forecast is scored on them."""
        self._reasons[rows] = np.maximum(self._reasons[rows], REASONS.index(reason))

    def mark_scored(self, rows: Index) -> None:
        """Record that rows, given by position, went into a score."""
        self._scored[rows] = True

    def close(self, rejected: np.ndarray) -> None:
        """Note the values and the stations that were not scored. `rejected` marks the rows that failed a check."""
        table = self._table
        values = Ledger(self._source, "values", len(table))
        for flag, count in table["flag"][rejected].value_counts().items():
            values.leave_out(f"flagged {flag}", count)
        for number, reason in enumerate(REASONS):
            rows = (self._reasons == number) & ~self._scored & ~rejected
            named = table["variable"][rows].unique() if reason in (NOT_FORECAST, NOT_CHOSEN) else ()
            values.leave_out(reason, rows.sum(), named)
        values.close(self._scored.sum())
        stations = Ledger(self._source, "stations", table["station"].nunique())
        is_scored = pd.Series(self._scored, table.index).groupby(table["station"]).any()
        stations.leave_out("with no value that is scored", names=is_scored.index[~is_scored])
        stations.close(table["station"][self._scored].nunique())


class GridUsage:
    """Counts the grid-point values that were paired.

    Args:
        source: What messages call the analyses.
    """

    def __init__(self, source: str) -> None:
        self._source, self._read, self._scored, self._reasons = source, 0, 0, Counter[str]()

    def add(self, scored: np.ndarray, reasons: dict[str, np.ndarray]) -> None:
        """Count one field, from the mask of its scored points and that of each reason."""
        self._read, self._scored = self._read + scored.size, self._scored + int(np.count_nonzero(scored))
        self._reasons.update({reason: np.count_nonzero(where) for reason, where in reasons.items()})

    def close(self) -> None:
        """Note the values that were not scored."""
        ledger = Ledger(self._source, "paired values", self._read)
        for reason, count in self._reasons.items():
            ledger.leave_out(reason, count)
        ledger.close(self._scored)


def account_for_fields(role: str, series: Sequence[FieldSeries], chosen: Collection[str]) -> None:
    """Note the variables and times of gridded files that went into no score.

    Args:
        role: What the note calls them if there are several, such as "the forecasts".
        series: The files, after all matching.
        chosen: The variables that were asked for, if any were.
    """
    if not series:
        return
    source = series[0].name if len({each.name for each in series}) == 1 else role
    unread = dict.fromkeys(
        name for each in series for name in each.fields.attrs.get("left_out", "").split("; ") if name
    )
    held = dict.fromkeys(name for each in series for name in map(str, each.fields.data_vars))
    used = {name for each in series for name in each.used_variables}
    variables = Ledger(source, "variables", len(unread) + len(held))
    for name in (name for name in held if name not in used):
        if chosen and ("precip" if name.startswith("precip") else name) not in chosen:
            variables.leave_out("not asked for", names=[name])
        else:
            variables.leave_out("with nothing to be scored against", names=[name])
    variables.leave_out("that cycleda does not read", names=unread)
    variables.close(len(used))
    held_times = sorted({time for each in series for time in each.times})
    used_times = {time for each in series for time in each.used_times}
    times = Ledger(source, "times", len(held_times))
    unused = (f"{time:%Y-%m-%d %H:%M}" for time in held_times if time not in used_times)
    times.leave_out("with nothing to be paired with", names=unused)
    times.close(len(used_times))
