"""From totals that end at their own hours to one value for each station and day of the map."""

from collections.abc import Iterator, Sequence
from datetime import date, timedelta
from itertools import groupby

import numpy as np
import pandas as pd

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

    Args:
        sources: The gauges' files.
        days: The dates to yield, in order.
        day_ends: When a map's day ends, after 00 UTC of its date.
        maximum_mm: A larger total, like a negative one, is flagged "range".

    Yields:
        Each date with a table of COLUMNS, in the order of the stations' names. Values are in mm.
    """
    files = [GaugeFiles(source, day_ends, f"gauges.{number}") for number, source in enumerate(sources)]
    for _, of_year in groupby(days, lambda day: day.year):
        wanted, tables = list(of_year), []
        for each in files:
            totals = each.around(wanted[0], wanted[-1])
            totals = set_flag(totals, ~totals["value"].between(0, maximum_mm), RANGE)
            tables.append(align_to_days(totals, day_ends, each.settings.alignment))
        table = _flag_repeats(pd.concat(tables, ignore_index=True), "day")
        table = table.sort_values(["day", *_PLACE, "flag"], kind="stable")
        edges = np.searchsorted(table["day"].to_numpy(), np.array(wanted, "datetime64[D]")[:, None] + [0, 1])
        table = table[COLUMNS]
        for day, (first, last) in zip(wanted, edges, strict=True):
            yield day, table.iloc[first:last].reset_index(drop=True)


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
    since = totals["end"].to_numpy() - np.timedelta64(day_ends, "s")
    if alignment == "nearest":
        return totals.assign(day=(since + np.timedelta64(12, "h")).astype("datetime64[D]")).drop(columns="end")
    earlier = since.astype("datetime64[D]")
    late = (since - earlier) / _DAY  # the share that fell on the day after `earlier`
    totals = _flag_repeats(totals.assign(day=earlier, late=late), "end")
    split = ((totals["flag"] == OK) & (totals["late"] > 0)).to_numpy()
    parts = totals[split]
    pairs = parts.merge(parts.assign(day=parts["day"] + _DAY), on=[*_PLACE, "day", "late"], suffixes=("", "_before"))
    pairs["value"] = (1 - pairs["late"]) * pairs["value"] + pairs["late"] * pairs["value_before"]
    return pd.concat([totals[~split], pairs], ignore_index=True)[["day", *COLUMNS]]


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
