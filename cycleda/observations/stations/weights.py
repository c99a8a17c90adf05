"""The weight of stations that stay bad.

A value is bad if it is far from the background, from the analysis and from the departures of the stations around it. A
station without neighbours is never blamed, since the fault may be the model's. Each station and variable has a record
of the share of its recent values that were bad. It starts with three good cycles, so one gross error costs nothing.
"""

from datetime import datetime

import numpy as np
import pandas as pd

from cycleda.observations.qc.buddy_check import WIDE_RADIUS_KM, summarise_buddies
from cycleda.observations.qc.flags import COMPARED
from cycleda.observations.rows import Rows
from cycleda.observations.stations.records import (
    KEY,
    add_to_record,
    find_in_record,
    identify_stations,
    make_empty_record,
)
from cycleda.observations.stations.settings import StationWeights
from cycleda.observations.table import OK, SCANNING_PLATFORMS
from cycleda.observations.weighting import STATION_WEIGHT, expected_departure

GOOD_CYCLES = 3.0
BAD_SHARES = (0.3, 0.8)  # up to the first a station has full weight, and from the second the least
MIN_WEIGHT = 0.01

EMPTY_WEIGHTS = make_empty_record(["cycles", "bad_cycles", "weight"])


def look_up_weights(table: pd.DataFrame, record: pd.DataFrame) -> pd.DataFrame:
    """Return a screened table with the column `STATION_WEIGHT`, which is NaN for a row that has no record to keep."""
    stations = identify_stations(table[table["flag"] == OK])
    weights = np.append(record["weight"].to_numpy(), 1)[find_in_record(record, stations)]
    return table.assign(**{STATION_WEIGHT: pd.Series(weights, stations.index)})


def update_weights(
    feedback: pd.DataFrame, record: pd.DataFrame, time: datetime, settings: StationWeights
) -> pd.DataFrame:
    """Add one analysis's feedback to the record, and return it with the weights for the next.

    weight = max(((0.8 - share) / 0.5)^2, 0.01), for a share of bad values from 0.3 to 0.8
    """
    rows = feedback[feedback["flag"].isin(COMPARED) & ~feedback["platform"].isin(SCANNING_PLATFORMS)]
    if (stations := identify_stations(rows)).empty:
        return record
    before, after = rows["o_minus_b"].to_numpy(), rows["o_minus_a"].to_numpy()
    limit = settings.sigmas * expected_departure(rows)
    bad = np.fmin(np.abs(before), np.abs(after)) > limit
    bad &= np.abs(before - summarise_buddies(Rows.of(rows), before, WIDE_RADIUS_KM, bad).median) > limit
    terms = {"cycles": np.ones(len(stations)), "bad_cycles": 1.0 * bad[rows.index.get_indexer(stations.index)]}
    record = add_to_record(record, stations, terms, time, settings.memory)
    share, (low, high) = record["bad_cycles"] / (record["cycles"] + GOOD_CYCLES), BAD_SHARES
    return record.assign(weight=np.maximum(np.clip((high - share) / (high - low), 0, 1) ** 2, MIN_WEIGHT))


def list_suspects(record: pd.DataFrame) -> pd.DataFrame:
    """Select the stations that have lost weight, the worst first, with their place and their share of bad values."""
    suspects = record[record["weight"] < 1].sort_values(["weight", *KEY], ignore_index=True)
    shown = suspects[[*KEY, "latitude", "longitude", "weight"]]
    return shown.assign(bad_share=suspects["bad_cycles"] / suspects["cycles"], reported=suspects["reported"])
