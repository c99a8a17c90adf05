"""Duplicates and thinning. Which value survives never depends on the order of the rows."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cycleda.grids.base import EARTH_RADIUS_KM, on_sphere
from cycleda.observations.settings import Thinning

SAME_PLACE_KM = 12.0  # more than rounding a position to a tenth of a degree can move it


def duplicates(table: pd.DataFrame) -> NDArray[np.bool_]:
    """Repeats of a variable at one minute, level and place that share either the station or the value."""
    latitude, longitude, value = (table[name].to_numpy() for name in ("latitude", "longitude", "value"))
    pressure, height = np.round(table["pressure"].to_numpy() / 10), np.round(table["height"].to_numpy())
    level = np.where(np.isnan(pressure), np.nan_to_num(height, nan=-1e5) + 1e6, pressure)
    minute = table["time"].to_numpy("datetime64[us]").astype("datetime64[m]").astype(np.int64)
    station, position = _ranks(table["station"]), on_sphere(latitude, longitude)
    what = [_ranks(table["variable"]), minute, level]

    repeated = np.full(len(table), False)
    for shared in (station, value):
        rows = np.flatnonzero(~repeated)
        keys = [key[rows] for key in (*what, shared)]
        order, follows = _grouped(keys, [key[rows] for key in (latitude, longitude, station, value)])
        ordered = rows[order]
        near = np.linalg.norm(np.diff(position[ordered], axis=0), axis=1) <= SAME_PLACE_KM
        repeated[ordered[1:][follows & near]] = True
    return repeated


def thinned(table: pd.DataFrame, offset: NDArray[np.float64], thinning: Thinning) -> NDArray[np.bool_]:
    """All but the best value in each box: the nearest in time, then to the middle of the layer, then the most exact."""
    surplus = np.full(len(table), False)
    if not thinning.horizontal_km:
        return surplus
    latitude, longitude = table["latitude"].to_numpy(), table["longitude"].to_numpy()
    side = np.degrees(thinning.horizontal_km / EARTH_RADIUS_KM)
    band = np.floor((latitude + 90) / side)
    boxes_in_band = np.maximum(1, np.round(360 * np.cos(np.radians((band + 0.5) * side - 90)) / side))
    box = np.floor(longitude % 360 / 360 * boxes_in_band)
    layers = np.nan_to_num(table["pressure"].to_numpy() / (100 * thinning.vertical_hpa), nan=-1)
    layer = np.round(layers)

    keys = [_ranks(table["platform"]), _ranks(table["variable"]), band, box, layer]
    merit = [np.abs(offset), np.abs(layers - layer), table["error"].to_numpy()]
    ties = [offset, layers, _ranks(table["station"]), latitude, longitude, table["value"].to_numpy()]
    order, follows = _grouped(keys, merit + ties)
    surplus[order[1:][follows]] = True
    return surplus


def _ranks(texts: pd.Series) -> NDArray[np.intp]:
    return pd.factorize(texts, sort=True)[0]


def _grouped(keys: list[NDArray[Any]], within: list[NDArray[Any]]) -> tuple[NDArray[np.intp], NDArray[np.bool_]]:
    """The order that sorts by `keys` and then `within`, and whether each row after the first shares all its keys."""
    order = np.lexsort((keys + within)[::-1])
    return order, np.logical_and.reduce([np.diff(key[order]) == 0 for key in keys])
