"""The Huber norm, under which a large residual pulls with a bounded force. With r in units of the error,

    rho(r) = r^2 / 2 up to |r| = c, and c |r| - c^2 / 2 beyond

Its minimum is that of least squares with the weights min(1, c / |r|) at the analysis.
"""

import numpy as np

from cycleda.grids.base import Floats
from cycleda.observations.qc.buddy_check import WIDE_RADIUS_KM, summarise_buddies
from cycleda.observations.rows import Rows


def huber_cost(residuals: Floats, thresholds: Floats | float) -> float:
    """Return the sum of rho, for residuals in units of their errors. An infinite threshold gives least squares."""
    force = np.clip(residuals, -thresholds, thresholds)
    return float(force @ (2 * residuals - force)) / 2


def huber_weights(residuals: Floats, thresholds: Floats | float) -> Floats:
    """Return min(1, c / |r|), for residuals in units of their errors."""
    return thresholds / np.maximum(np.abs(residuals), thresholds)


def predict_huber_weights(rows: Rows, departure: Floats, spread: Floats, threshold: float) -> Floats:
    """Return the weights before the analysis is known, for a filter that cannot iterate.

    A lone value with departure d, error o and background spread b has at the Huber minimum the residual

        |r| = |d| / o - c b^2 / o^2,    if that exceeds c

    so a Kalman update with its weight is that minimum. A departure that the stations around share is the background's
    error, which they will correct together. So d is measured from their median, where that makes it smaller.

    Args:
        rows: The values to assimilate, with their errors.
        departure: O - B of each.
        spread: The background's standard deviation at each, in the same unit.
        threshold: c.
    """

    def weigh(size: Floats) -> Floats:
        return huber_weights(np.maximum(size / rows.error - threshold * (spread / rows.error) ** 2, 0), threshold)

    shared = summarise_buddies(rows, departure, WIDE_RADIUS_KM, weigh(np.abs(departure)) < 1).median
    return weigh(np.fmin(np.abs(departure), np.abs(departure - shared)))
