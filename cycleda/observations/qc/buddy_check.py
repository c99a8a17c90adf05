"""The buddy check: a departure from the background must resemble those of the stations around it."""

import numpy as np
from scipy.spatial import KDTree

from cycleda.grids.base import Floats, to_cartesian
from cycleda.observations.rows import Mask, Rows, split

RADIUS_KM = 300.0
DEPTH_LN_P = 0.1
MIN_BUDDIES = 3
MAX_BUDDIES = 12
SIGMA_PER_MAD = 1.4826
_MAX_BATCH_ROWS = 100_000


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
    level = np.nan_to_num(np.log(rows.level)) / DEPTH_LN_P
    points = np.column_stack([to_cartesian(rows.latitude, rows.longitude) / RADIUS_KM, level])
    station = np.where(rows.station.map(bool), rows.station.codes, -1 - np.arange(len(rows)))
    rejected = np.full(len(rows), False)
    for alike in split(2 * rows.variable.codes + rows.at_surface):
        # The tree breaks ties by position in its input, which must not be the order of the rows.
        alike = alike[np.lexsort([rows.station.codes[alike], departure[alike], *points[alike].T])]
        tree = KDTree(points[alike])
        for tested in np.split(alike, range(_MAX_BATCH_ROWS, len(alike), _MAX_BATCH_ROWS)):
            distance, found = tree.query(points[tested], k=MAX_BUDDIES + 1, distance_upper_bound=1)
            buddies = alike[np.minimum(found, len(alike) - 1)]
            valid = np.isfinite(distance) & (station[buddies] != station[tested, None])
            names = np.sort(np.where(valid, station[buddies], station[tested, None]), axis=1)
            enough = (np.diff(names, axis=1) != 0).sum(axis=1) >= MIN_BUDDIES
            tested, valid, others = tested[enough], valid[enough], departure[buddies[enough]]
            centre = _median(others, valid)
            scatter = SIGMA_PER_MAD * _median(np.abs(others - centre[:, None]), valid)
            gradient = _median(distance[enough], valid) * spread[tested] / 2
            expected = np.sqrt(rows.error[tested] ** 2 + scatter**2 + gradient**2)
            rejected[tested] = np.abs(departure[tested] - centre) > sigmas * expected
    return rejected


def _median(values: Floats, valid: Mask) -> Floats:
    ordered, count, row = np.sort(np.where(valid, values, np.inf), axis=1), valid.sum(axis=1), np.arange(len(values))
    return (ordered[row, (count - 1) // 2] + ordered[row, count // 2]) / 2
