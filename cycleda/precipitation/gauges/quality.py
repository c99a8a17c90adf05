"""Checks of one day's gauges against each other."""

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from cycleda.grids.base import to_cartesian
from cycleda.observations.table import OK
from cycleda.precipitation.gauges.days import DUPLICATE
from cycleda.precipitation.methods.base import find_nearest
from cycleda.precipitation.settings import QualitySettings

SPIKE, FALSE_ZERO = "spike", "false_zero"

SAME_PLACE_KM = 0.8  # a position to two decimals is off by up to this much
_BUDDIES, _MIN_BUDDIES = 8, 3


def screen_gauges(table: pd.DataFrame, settings: QualitySettings) -> pd.DataFrame:
    """Flag one day's duplicates, and run the buddy check against each gauge's nearest neighbours.

    A duplicate is an equal total at the same place under another name. A spike exceeds four times the wettest neighbour
    by `spike_mm`. A false zero is dry while every neighbour has more than `false_zero_mm`.

    Args:
        table: Rows of latitude, longitude, value in mm and flag. Only those flagged "ok" take part.
        settings: The radius and those limits.

    Returns:
        The table with the new flags.
    """
    flags, values = table["flag"].to_numpy(object, copy=True), table["value"].to_numpy()
    positions = to_cartesian(table["latitude"].to_numpy(), table["longitude"].to_numpy())
    rows = np.flatnonzero(flags == OK)
    first, second = rows[KDTree(positions[rows]).query_pairs(SAME_PLACE_KM, output_type="ndarray")].T
    flags[second[values[first] == values[second]]] = DUPLICATE

    rows = np.flatnonzero(flags == OK)
    if len(rows) > _MIN_BUDDIES and settings.buddy_km:
        buddies = find_nearest(KDTree(positions[rows]), positions[rows], _BUDDIES, 0).within(
            _BUDDIES, settings.buddy_km
        )
        totals, present, checked = values[rows], np.isfinite(buddies.distances), buddies.counts >= _MIN_BUDDIES
        wettest = totals[buddies.indices].max(axis=1, where=present, initial=0)
        driest = totals[buddies.indices].min(axis=1, where=present, initial=np.inf)
        flags[rows[checked & (totals > 4 * wettest + settings.spike_mm)]] = SPIKE
        flags[rows[checked & (totals == 0) & (driest > settings.false_zero_mm)]] = FALSE_ZERO
    return table.assign(flag=pd.array(flags, dtype="str"))
