"""From totals that end at their own hours to one value for each station and day of the map."""

from collections.abc import Iterator, Sequence
from datetime import date, timedelta
from itertools import groupby

import numpy as np
import pandas as pd

from cycleda.base.accounting import Ledger
from cycleda.observations.table import OK
from cycleda.precipitation.gauges.reading import GaugeFiles
from cycleda.precipitation.settings import GaugeSource

DUPLICATE, CONFLICT, RANGE = "duplicate", "conflict", "range"
COLUMNS = ["station", "latitude", "longitude", "value", "flag"]

_PLACE = ["station", "latitude", "longitude"]
_DAY = np.timedelta64(1, "D")
_SAME_MM = 0.051  # a total in inches and the same in tenths of a mm differ by this much


def read_gauge_days(
    sources: Sequence[GaugeSource], days: Sequence[date], day_ends: timedelta, maximum_mm: float
) -> Iterator[tuple[date, pd.DataFrame]]:
    """Read the gauges, and yield their totals day by day. Dated files are held a year at a time.

    After the last day, a note counts the totals that were read and given to no day.

    Args:
        sources: The gauges' files.
        days: The dates to yield, in order.
        day_ends: When a map's day ends, after 00 UTC of its date.
        maximum_mm: A larger total, like a negative one, is flagged "range".

    Yields:
        Each date with a table of COLUMNS, in the order of the stations' names. Values are in mm.
    """
    files = [GaugeFiles(source, day_ends, f"gauges.{number}") for number, source in enumerate(sources)]
    in_period = unpaired = used = 0
    for _, of_year in groupby(days, lambda day: day.year):
        wanted, tables = list(of_year), []
        for each in files:
            totals = each.around(wanted[0], wanted[-1])
            totals = set_flag(totals, ~totals["value"].between(0, maximum_mm), RANGE)
            tables.append(align_to_days(totals, day_ends, each.settings.alignment))
            dates = np.array(wanted, "datetime64[D]")
            in_period += np.isin(_assign_days(totals, day_ends, each.settings.alignment), dates).sum()
            unpaired += np.isin(_find_unpaired(totals, day_ends, each.settings.alignment), dates).sum()
        table = _flag_repeats(pd.concat(tables, ignore_index=True), "day")
        table = table.sort_values(["day", *_PLACE, "flag"], kind="stable")
        edges = np.searchsorted(table["day"].to_numpy(), np.array(wanted, "datetime64[D]")[:, None] + [0, 1])
        table = table[COLUMNS]
        for day, (first, last) in zip(wanted, edges, strict=True):
            used += last - first
            yield day, table.iloc[first:last].reset_index(drop=True)
    read, unplaced = sum(sum(each.totals_read.values()) for each in files), sum(each.unplaced for each in files)
    ledger = Ledger(", ".join(source.path for source in sources), "totals", read)
    ledger.leave_out("of other days", max(read - in_period - unplaced, 0))
    ledger.leave_out("without a position", unplaced)
    ledger.leave_out("that lack the total before them, with which they would share a day", unpaired)
    ledger.close(used)


def set_flag(table: pd.DataFrame, where: pd.Series | np.ndarray, flag: str) -> pd.DataFrame:
    """Return the table with a flag set on the rows `where`. A value that is already rejected keeps its flag."""
    return table.assign(flag=table["flag"].mask(where & (table["flag"] == OK), flag)) if where.any() else table


def align_to_days(totals: pd.DataFrame, day_ends: timedelta, alignment: str) -> pd.DataFrame:
    """Assign totals to the map's days, replacing the column `end` by `day`.

    Args:
        totals: 24 h totals, with `end` in UTC.
        day_ends: When a map's day ends, after 00 UTC of its date.
        alignment: "nearest" gives a total to the day that it overlaps most; of two totals that a day halves, it gets
            the later. "share" weights the two totals that overlap a day by time, and needs both.
    """
    if alignment == "nearest":
        return totals.assign(day=_assign_days(totals, day_ends, alignment)).drop(columns="end")
    whole, pairs = _pair_straddling(totals, day_ends)
    pairs = pairs[pairs["value_before"].notna()]
    pairs = pairs.assign(value=(1 - pairs["late"]) * pairs["value"] + pairs["late"] * pairs["value_before"])
    return pd.concat([whole, pairs], ignore_index=True)[["day", *COLUMNS]]


def _assign_days(totals: pd.DataFrame, day_ends: timedelta, alignment: str) -> np.ndarray:
    since = totals["end"].to_numpy() - np.timedelta64(day_ends, "s")
    return (since + np.timedelta64(12 if alignment == "nearest" else 0, "h")).astype("datetime64[D]")


def _pair_straddling(totals: pd.DataFrame, day_ends: timedelta) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The totals that need no sharing, and the others, each with the station's total of the day before or NaN."""
    earlier = _assign_days(totals, day_ends, "share")
    late = (totals["end"].to_numpy() - np.timedelta64(day_ends, "s") - earlier) / _DAY  # the share of the next day
    totals = _flag_repeats(totals.assign(day=earlier, late=late), "end")
    split = ((totals["flag"] == OK) & (totals["late"] > 0)).to_numpy()
    parts, keys = totals[split], [*_PLACE, "day", "late"]
    return totals[~split], parts.merge(parts.assign(day=parts["day"] + _DAY), "left", keys, suffixes=("", "_before"))


def _find_unpaired(totals: pd.DataFrame, day_ends: timedelta, alignment: str) -> np.ndarray:
    if alignment == "nearest":
        return np.array([], "datetime64[D]")
    pairs = _pair_straddling(totals, day_ends)[1]
    return pairs["day"][pairs["value_before"].isna()].to_numpy().astype("datetime64[D]")


def _flag_repeats(table: pd.DataFrame, when: str) -> pd.DataFrame:
    """A station's repeated total counts once, and totals that disagree not at all.

    Stations that share a name but lie over a degree apart are different ones.
    """
    usable = table[table["flag"] == OK]
    repeated = usable[usable.duplicated(["station", when], keep=False)]
    if repeated.empty:
        return table
    first = repeated.groupby(["station", when])[["latitude", "longitude"]].transform("first")
    apart = (repeated[["latitude", "longitude"]] - first).round()
    values = repeated["value"].groupby([repeated["station"], repeated[when], apart["latitude"], apart["longitude"]])
    differ = values.transform("max") - values.transform("min") > _SAME_MM
    table = set_flag(table, differ.reindex(table.index, fill_value=False), CONFLICT)
    return set_flag(table, (values.cumcount() > 0).reindex(table.index, fill_value=False), DUPLICATE)
