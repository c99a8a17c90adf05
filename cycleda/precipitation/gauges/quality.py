"""Checks of one day's gauges against each other."""

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from cycleda.grids.base import to_cartesian
from cycleda.observations.table import OK
from cycleda.precipitation.gauges.days import DUPLICATE
from cycleda.precipitation.methods.base import nearest
from cycleda.precipitation.settings import QualitySettings

SPIKE, FALSE_ZERO = "spike", "false_zero"

SAME_PLACE_KM = 0.8  # a position to two decimals is off by up to this much
_BUDDIES, _MIN_BUDDIES = 8, 3


def screen(table: pd.DataFrame, settings: QualitySettings) -> pd.DataFrame:
    """Flag a total that arrives under two names, and those that no neighbour comes near."""
    flags, values = table["flag"].to_numpy(object, copy=True), table["value"].to_numpy()
    positions, rows = (
        to_cartesian(table["latitude"].to_numpy(), table["longitude"].to_numpy()),
        np.flatnonzero(flags == OK),
    )
    first, second = rows[KDTree(positions[rows]).query_pairs(SAME_PLACE_KM, output_type="ndarray")].T
    flags[second[values[first] == values[second]]] = DUPLICATE

    rows = np.flatnonzero(flags == OK)
    if len(rows) > _MIN_BUDDIES and settings.buddy_km:
        near = nearest(KDTree(positions[rows]), positions[rows], _BUDDIES, 0).within(_BUDDIES, settings.buddy_km)
        own, present, judged = values[rows], np.isfinite(near.distances), near.counts >= _MIN_BUDDIES
        wettest = own[near.indices].max(axis=1, where=present, initial=0)
        driest = own[near.indices].min(axis=1, where=present, initial=np.inf)
        flags[rows[judged & (own > 4 * wettest + settings.spike_mm)]] = SPIKE
        flags[rows[judged & (own == 0) & (driest > settings.false_zero_mm)]] = FALSE_ZERO
    return table.assign(flag=pd.array(flags, dtype="str"))
