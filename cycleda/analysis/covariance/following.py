"""Enlarging the static B until it explains the departures."""

from collections.abc import Callable

import numpy as np
import xarray as xr

from cycleda.analysis.variational.settings import Covariance
from cycleda.grids.base import Floats

_TRACE_DRAWS = 4


def follow_departures(
    settings: Covariance, statistics: xr.Dataset, departures: Floats, response: Callable[[], Floats]
) -> float:
    """Return the factor s >= 1 on B for which d' R^-1 d is within two standard errors of n + s Tr(R^-1 H B H').

    By default only a model's own B follows, and not at storm scale, where one factor would also enlarge what radars
    do not see. Any other gets 1.

    Args:
        settings: Their `follow_departures` overrides that default.
        statistics: The static B.
        departures: d, in units of the observation errors.
        response: Returns what a new draw from B does to the equivalents, in the same units.
    """
    by_default = not settings.path and not statistics.attrs.get("storm_scale")
    excess = np.sum(departures**2) - len(departures) - 2 * np.sqrt(2 * len(departures))
    if excess <= 0 or not (by_default if settings.follow_departures is None else settings.follow_departures):
        return 1.0
    trace = np.mean([np.nansum(response() ** 2) for _ in range(_TRACE_DRAWS)])
    return float(max(excess / trace, 1)) if trace > 0 else 1.0
