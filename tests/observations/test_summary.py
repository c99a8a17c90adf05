from datetime import UTC, datetime

import numpy as np

from cycleda.observations.summary import Counts, summarise
from cycleda.observations.table import empty_table, make_table


def test_counts_by_platform_and_variable():
    table = make_table(
        time=["2020-01-02", "2020-01-01", "2020-01-03", "2020-01-04"],
        latitude=[1, np.nan, 1, 1],
        longitude=2,
        station=["A", "A", "B", ""],
        platform=["sonde", "sonde", "sonde", "amv"],
        variable=["t", "t", "t", "u"],
        value=[1, 2, np.nan, 4],
    )
    summary = summarise(table)
    first, last = datetime(2020, 1, 1, tzinfo=UTC), datetime(2020, 1, 3, tzinfo=UTC)
    assert list(summary.groups) == [("amv", "u"), ("sonde", "t")]
    assert summary.groups["sonde", "t"] == Counts(3, 2, 1, first, last, {"ok": 2, "missing": 1})
    assert (summary.total.values, summary.total.stations) == (4, 2)


def test_an_empty_table():
    assert summarise(empty_table()).total == Counts(0, 0, 0, None, None, {})
