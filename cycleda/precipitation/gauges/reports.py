"""What every gauge reader gives: a row for each total that has a value.

=====================  ==========================================================================================
station                text
date                   the date that the total bears, at 00:00
hours                  when it ends, in hours after 00 UTC of that date; NaN if the file does not say
local_hours            the same by the station's own clock
period                 the hours that it covers, which is 24 unless the file says otherwise
latitude, longitude    NaN if they are left to the station list
value                  mm
flag                   "ok", or the first check that rejected it
=====================  ==========================================================================================
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from cycleda.observations.table import OK

ACCUMULATED = "accumulated"  # the total of several days

_MAX_NAMED = 20


def make_reports(station: Any, date: Any, value: Any, flag: Any = OK, **known: Any) -> pd.DataFrame:
    """Build a table of gauge reports, leaving out totals without a value.

    The arguments are the columns that this module describes. Those that `known` does not give are NaN,
    but for the period.
    """
    unknown = dict.fromkeys(("hours", "local_hours", "latitude", "longitude"), np.nan) | {"period": 24.0}
    given = {"station": pd.array(station, dtype="str"), "date": np.asarray(date, "datetime64[s]")}
    reports = pd.DataFrame(given | unknown | known | {"value": np.asarray(value, float), "flag": flag})
    return reports[reports["value"].notna()].astype({"flag": "str"})


def empty_reports() -> pd.DataFrame:
    """Make an empty table of gauge reports."""
    return make_reports([], [], [])


def format_stations(stations: Iterable[str]) -> str:
    """List station names for a message: sorted, each once, and cut short if there are many."""
    names = [repr(name[:40]) for name in sorted(set(stations))]
    return ", ".join(names[:_MAX_NAMED]) + (f" and {len(names) - _MAX_NAMED:,} more" * (len(names) > _MAX_NAMED))
