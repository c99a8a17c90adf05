"""The buddy check: a departure from the background must resemble those of the stations around it."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from cycleda.grids.base import Floats, to_cartesian
from cycleda.observations.rows import Mask, Rows, split

RADIUS_KM = 300.0
WIDE_RADIUS_KM = 800.0  # for weights, which must find buddies among soundings and on a coarse grid too
DEPTH_LN_P = 0.1
MIN_BUDDIES = 3
MAX_BUDDIES = 12
SIGMA_PER_MAD = 1.4826
_MAX_BATCH_ROWS = 100_000


class Buddies(NamedTuple):
    """What the stations around each row say. All is NaN for a row that has too few."""

    median: Floats
    """Of their departures."""
    scatter: Floats
    """Their standard deviation, from the median absolute deviation."""
    distance: Floats
    """Their median distance, as a share of the radius."""


def check_buddies(rows: Rows, departure: Floats, spread: Floats, sigmas: float) -> Mask:
    """Tell which departures the stations around them contradict.

        |d - median(d of the buddies)| > sigmas sqrt(error^2 + scatter^2 + (r spread / 2)^2)

    Buddies are other stations' values of the same variable. Their scatter comes from the median absolute deviation,
    so one bad buddy condemns nobody. Their median distance r, as a share of the radius, allows for the background's
    error changing on the way to them.

    Args:
        rows: The rows that are still good.
        departure: O - B of each.
        spread: The background's standard deviation at each, in the same unit.
        sigmas: The threshold.
    """
    buddies = summarise_buddies(rows, departure, RADIUS_KM, np.full(len(rows), True))
    expected = np.sqrt(rows.error**2 + buddies.scatter**2 + (buddies.distance * spread / 2) ** 2)
    return np.abs(departure - buddies.median) > sigmas * expected


def summarise_buddies(rows: Rows, departure: Floats, radius_km: float, wanted: Mask) -> Buddies:
    """Summarise for the `wanted` rows the departures of their buddies, which may be any of the rows."""
    level = np.nan_to_num(np.log(rows.level)) / DEPTH_LN_P
    points = np.column_stack([to_cartesian(rows.latitude, rows.longitude) / radius_km, level])
    station = np.where(rows.station.map(bool), rows.station.codes, -1 - np.arange(len(rows)))
    summary = Buddies(*np.full((3, len(rows)), np.nan))
    for alike in split(2 * rows.variable.codes + rows.at_surface):
        # The tree breaks ties by position in its input, which must not be the order of the rows.
        alike = alike[np.lexsort([rows.station.codes[alike], departure[alike], *points[alike].T])]
        tree, own = KDTree(points[alike]), alike[wanted[alike]]
        for tested in np.split(own, range(_MAX_BATCH_ROWS, len(own), _MAX_BATCH_ROWS)):
            distance, found = tree.query(points[tested], k=MAX_BUDDIES + 1, distance_upper_bound=1)
            buddies = alike[np.minimum(found, len(alike) - 1)]
            valid = np.isfinite(distance) & (station[buddies] != station[tested, None])
            names = np.sort(np.where(valid, station[buddies], station[tested, None]), axis=1)
            enough = (np.diff(names, axis=1) != 0).sum(axis=1) >= MIN_BUDDIES
            tested, valid, others = tested[enough], valid[enough], departure[buddies[enough]]
            summary.median[tested] = centre = _median(others, valid)
            summary.scatter[tested] = SIGMA_PER_MAD * _median(np.abs(others - centre[:, None]), valid)
            summary.distance[tested] = _median(distance[enough], valid)
    return summary


def _median(values: Floats, valid: Mask) -> Floats:
    ordered, count, row = np.sort(np.where(valid, values, np.inf), axis=1), valid.sum(axis=1), np.arange(len(values))
    return (ordered[row, (count - 1) // 2] + ordered[row, count // 2]) / 2
