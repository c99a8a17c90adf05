"""Sums that are kept for each station and variable from cycle to cycle, and that fade with time.

A record is a table with the columns of `KEY` and `PLACE`, `updated`, `reported` and its own numbers.
"""

from collections.abc import Sequence
from datetime import datetime, timedelta

import numpy as np
import pandas as pd

from cycleda.grids.base import Floats, to_cartesian
from cycleda.observations.rows import Index
from cycleda.observations.table import LAND_PLATFORMS, SCANNING_PLATFORMS, SURFACE_PLATFORMS

KEY = ["platform", "station", "variable"]
PLACE = ["latitude", "longitude", "height"]

ANONYMOUS = ("", "SHIP", "MASKSTST", "BUOY", "UNKNOWN")
SUPEROB = "+"
MAX_HOURLY_KM = 100.0  # an identifier that is at two places this far apart within an hour is shared
MAX_SHIFT_KM, MAX_RISE_M = 25.0, 10.0  # a land station that moves further is a new one
MEMORIES_KEPT = 4  # after its last report, until a station is dropped


def identify_stations(table: pd.DataFrame) -> pd.DataFrame:
    """Return `KEY` and `PLACE` of the rows whose instrument can be followed from cycle to cycle, with their index.

    A ship or an aircraft is followed by its identifier, wherever it goes. A land station that has none of its own is
    named after its position. Anything else without one is left out, and so are radars and satellites. A superob is
    named after the best station of its box, with `SUPEROB` added.
    """
    followed = ~table["platform"].isin(SCANNING_PLATFORMS)
    rows = table.loc[followed, [*KEY, *PLACE, "time"]]
    position = pd.DataFrame(to_cartesian(rows["latitude"].to_numpy(), rows["longitude"].to_numpy()), rows.index)
    hourly = position.groupby([rows["platform"], rows["station"], rows["time"].dt.floor("h")], dropna=False)
    apart = np.linalg.norm(hourly.transform("max") - hourly.transform("min"), axis=1) > MAX_HOURLY_KM
    shared = pd.Series(apart & rows["platform"].isin(SURFACE_PLATFORMS), rows.index)
    nameless = shared.groupby([rows["platform"], rows["station"]], dropna=False).transform("any")
    nameless |= rows["station"].str.strip().str.upper().isin(ANONYMOUS)
    averaged = table.loc[followed, "averaged"].notna() if "averaged" in table else pd.Series(False, rows.index)
    rows.loc[averaged, "station"] += SUPEROB
    fixed = nameless & rows["platform"].isin(LAND_PLATFORMS) & ~averaged
    places = rows.loc[fixed, ["latitude", "longitude"]].to_numpy()
    rows.loc[fixed, "station"] = [f"{latitude:.2f},{longitude:.2f}" for latitude, longitude in places]
    return rows.loc[fixed | ~nameless, [*KEY, *PLACE]]


def make_empty_record(numbers: Sequence[str]) -> pd.DataFrame:
    """Return a record without stations, which has these columns of numbers."""
    never = pd.DatetimeIndex([], dtype="datetime64[us, UTC]")
    columns = {name: pd.array([], dtype="str") for name in KEY} | {name: np.zeros(0) for name in (*PLACE, *numbers)}
    return pd.DataFrame(columns | {"updated": never, "reported": never})


def find_in_record(record: pd.DataFrame, stations: pd.DataFrame) -> Index:
    """Return the record's row for each of `identify_stations`, or -1 for one that is new or has been moved."""
    if record.empty or stations.empty:
        return np.full(len(stations), -1)
    found = pd.MultiIndex.from_frame(record[KEY]).get_indexer(pd.MultiIndex.from_frame(stations[KEY]))
    (*before, low), (*now, high) = record[PLACE].to_numpy()[found].T, stations[PLACE].to_numpy().T
    shift = np.linalg.norm(to_cartesian(*now) - to_cartesian(*before), axis=1)
    moved = (shift > MAX_SHIFT_KM) | (np.abs(high - low) > MAX_RISE_M)
    fixed = stations["platform"].isin(LAND_PLATFORMS) & ~stations["station"].str.endswith(SUPEROB)
    return np.where(moved & fixed, -1, found)


def add_to_record(
    record: pd.DataFrame, stations: pd.DataFrame, terms: dict[str, Floats], time: datetime, memory: timedelta
) -> pd.DataFrame:
    """Fade a record's sums by exp(-elapsed / memory), and add one cycle to them.

    Args:
        record: The one that the previous cycle left.
        stations: This cycle's rows, from `identify_stations`.
        terms: Sum -> each row's term. A station adds the mean over its rows, so that each cycle counts once.
        time: The cycle's time.
        memory: The time scale of the fading.

    Returns:
        The stations in the order of their keys, at their latest places, with these sums and no other numbers.
    """
    names, stamp = list(terms), pd.Timestamp(time).as_unit("us")
    cycle = stations.assign(**terms).sort_values([*KEY, *PLACE, *names], kind="stable").groupby(KEY, as_index=False)
    new = cycle.agg(dict.fromkeys(PLACE, "first") | dict.fromkeys(names, "mean")).assign(reported=stamp)
    fading = np.exp(-np.maximum((stamp - record["updated"]) / memory, 0).to_numpy())
    old = record[[*KEY, *PLACE, *names, "reported"]].assign(**{name: record[name] * fading for name in names})
    known = (found := find_in_record(old, new)) >= 0
    new.loc[known, names] += old[names].to_numpy()[found[known]]
    silent = old[stamp - old["reported"] < MEMORIES_KEPT * memory]
    joined = pd.concat([new, silent]).drop_duplicates(KEY).sort_values(KEY, ignore_index=True)
    return joined.assign(updated=stamp)
