"""Duplicates and thinning. Which value survives never depends on the order of the rows."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cycleda.grids.base import EARTH_RADIUS_KM, Floats, to_cartesian
from cycleda.observations.rows import Index, Mask, Rows, split
from cycleda.observations.settings import Thinning
from cycleda.observations.table import SCANNING_PLATFORMS

ROUNDED_KM = 12.0  # more than rounding a position to a tenth of a degree can move it
PRECISE_KM = 1.5  # the same for a hundredth
SCANNED_KM = 0.01

_MAX_PART_ROWS = 30_000


def find_duplicates(rows: Rows, good: Mask) -> Mask:
    """Tell which good rows repeat a variable at one minute, level and place, and share the station or the value.

    Two gauges that are both dry share nothing, and nor do totals over different periods.
    """
    by_height = np.nan_to_num(np.round(rows.height), nan=-1e5) + 1e6
    level = np.where(rows.at_surface, -1, np.where(np.isnan(rows.pressure), by_height, np.round(rows.pressure / 10)))
    what = [rows.variable.codes, np.floor(rows.seconds / 60), level]
    what += [rows.period_hours] if rows.period_hours.any() else []
    named, scanned = rows.station.map(bool), rows.platform.among(SCANNING_PLATFORMS)

    repeated = np.full(len(rows), False)
    for where in _partition(what, good):
        part, keys = rows[where], [key[where] for key in what]
        rounded = _is_tenths(part.latitude) & _is_tenths(part.longitude)
        for shared, eligible, reach in (
            (part.station.codes, named[where], np.full(len(part), ROUNDED_KM)),
            (
                part.value,
                ~(part.variable.among(("precip",)) & named[where] & (part.value == 0)),
                np.where(rounded, ROUNDED_KM, PRECISE_KM),
            ),
        ):
            left = np.flatnonzero(eligible & ~repeated[where])
            reach_km = np.where(scanned[where], SCANNED_KM, reach)[left]
            repeated[where[left]] = _find_repeats(part[left], [key[left] for key in (*keys, shared)], reach_km)
    return repeated


def _is_tenths(degrees: Floats) -> Mask:
    return np.abs(degrees - np.round(degrees, 1)) < 1e-4


def _find_repeats(rows: Rows, keys: list[NDArray[Any]], reach_km: Floats) -> Mask:
    """Rows near an earlier one with the same keys. Sorted by latitude, each need only look a short way back."""
    repeated = np.full(len(rows), False)
    order, group = _sort_into_groups(keys, [rows.latitude, rows.longitude, rows.error, *_tie_breakers(rows)])
    if not len(rows) or group[-1] == len(rows) - 1:
        return repeated
    latitude, reach_km = rows.latitude[order], reach_km[order]
    position, band = to_cartesian(latitude, rows.longitude[order]), np.degrees(reach_km.max() / EARTH_RADIUS_KM)
    looking, lag = np.arange(1, len(rows)), 1
    while len(looking):
        looking = looking[
            (group[looking - lag] == group[looking]) & (latitude[looking] - latitude[looking - lag] <= band)
        ]
        distance = np.linalg.norm(position[looking] - position[looking - lag], axis=1)
        near = distance <= np.maximum(reach_km[looking], reach_km[looking - lag])
        repeated[order[looking[near]]] = True
        lag += 1
        looking = looking[~near & (looking >= lag)]
    return repeated


def find_redundant_mslp(rows: Rows, good: Mask) -> Mask:
    """Tell which good sea-level pressures come with the station pressure from which they were derived."""
    reduced = rows.variable.among(("mslp",)) & good
    if reduced.any():
        measured = rows.variable.among(("ps",)) & rows.station.map(bool) & good
        report = (np.where(good, rows.seconds, 0) // 60).astype(np.int64) * len(rows.station.names) + rows.station.codes
        reduced[reduced] = pd.Index(report[reduced]).isin(report[measured])
    return reduced


def select_best_in_box(
    rows: Rows, good: Mask, time_seconds: float, thinning: Thinning, doubtful: Mask | None = None
) -> Index:
    """Choose the best row of each thinning box: the nearest in time, then to mid-layer, then the most exact.

    Boxes have nearly equal areas: each band of latitude holds as many as fit around it.

    Args:
        rows: All the rows.
        good: Which of them take part.
        time_seconds: The cycle's time, in seconds since 1970.
        thinning: The sizes of the boxes.
        doubtful: Rows that are chosen only where a box has no other, and that share a superob only with each other.

    Returns:
        For each row, the position of its box's best. A row that takes no part gets its own.
    """
    best = np.arange(len(rows))
    side = np.degrees(rows.platform.map(thinning.side_km, float) / EARTH_RADIUS_KM)
    if not side.any():
        return best
    doubtful = np.full(len(rows), False) if doubtful is None else doubtful
    thin, side = side > 0, np.where(side > 0, side, 1)
    band = np.floor((rows.latitude + 90) / side)
    for where in _partition([rows.platform.codes, rows.variable.codes, band], good & thin):
        part = rows[where]
        around = 360 * np.cos(np.radians((band[where] + 0.5) * side[where] - 90)) / side[where]
        box = np.floor(part.longitude % 360 / 360 * np.maximum(1, np.round(around)))
        layers: Floats = np.nan_to_num(part.level / (100 * thinning.vertical_hpa), nan=-1)
        keys = [part.platform.codes, part.variable.codes, band[where], box, np.round(layers)]
        if thinning.superobs:  # a mean position needs the same coordinates from all
            keys += [np.isnan(part.pressure), np.isnan(part.height), doubtful[where]]
        merit = [doubtful[where], np.abs(part.seconds - time_seconds), np.abs(layers - np.round(layers)), part.error]
        order, group = _sort_into_groups(keys, [*merit, part.latitude, part.longitude, *_tie_breakers(part)])
        best[where[order]] = where[order[np.flatnonzero(np.diff(group, prepend=-1))[group]]]
    return best


def _tie_breakers(rows: Rows) -> list[NDArray[Any]]:
    """What settles ties. The value comes last, so that u and v are taken from the same report."""
    return [rows.station.codes, rows.platform.codes, rows.seconds, rows.pressure, rows.height, rows.value]


def _partition(keys: list[NDArray[Any]], chosen: Mask) -> Iterator[Index]:
    """The chosen rows, in sets small enough to sort in the processor's cache. Rows with equal keys stay together."""
    rows = np.flatnonzero(chosen)
    if len(rows) <= _MAX_PART_ROWS:
        yield rows
        return
    count, part = np.uint64(-(-len(rows) // _MAX_PART_ROWS)), np.empty(len(rows), np.uint16)
    for first in range(0, len(rows), _MAX_PART_ROWS):
        block = rows[first : first + _MAX_PART_ROWS]
        mixed = np.zeros(len(block), np.uint64)
        for key in keys:
            mixed += key[block].astype(np.int64).view(np.uint64)
            mixed *= np.uint64(0x9E3779B97F4A7C15)
        part[first : first + _MAX_PART_ROWS] = (mixed >> np.uint64(32)) % count
    yield from (rows[where] for where in split(part))


def _sort_into_groups(keys: list[NDArray[Any]], within: list[NDArray[Any]]) -> tuple[Index, Index]:
    """The order that sorts by `keys` and then `within`, and in that order the number of each row's group."""
    order = np.lexsort(keys[::-1])
    starts = np.full(len(order), False)
    for key in keys:
        ordered = key[order]
        starts[1:] |= ordered[1:] != ordered[:-1]
    group = np.cumsum(starts)
    shared = np.flatnonzero(np.bincount(group)[group] > 1)
    if len(shared):
        members = order[shared]
        order[shared] = members[np.lexsort([*(key[members] for key in reversed(within)), group[shared]])]
    return order, group
