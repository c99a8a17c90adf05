"""Keeping the ensemble's spread up."""

import numpy as np
import xarray as xr

from cycleda.grids.base import Floats
from cycleda.grids.fields import member_mean, state_names, with_values

INFLATION = "inflation"  # the variable that carries the adaptive factor, beside an ensemble's fields
ADAPTIVE_RANGE = (1.0, 10.0)


def relax(prior: Floats, posterior: Floats, rtpp: float, rtps: float, factor: float) -> Floats:
    """On [..., member]: X <- (1 - rtpp) X + rtpp X_b, and then X <- factor (1 + rtps (spread_b / spread - 1)) X."""
    if not rtpp and not rtps and factor == 1:
        return posterior
    mean = posterior.mean(axis=-1, keepdims=True)
    before, after = prior - prior.mean(axis=-1, keepdims=True), posterior - mean
    if rtpp:
        after += rtpp * (before - after)
    old, new = (np.square(part).sum(axis=-1, keepdims=True) for part in (before, after))
    ratio = np.sqrt(np.divide(old, new, out=np.ones_like(new), where=new > 0))
    after *= factor * (1 + rtps * (ratio - 1))
    return np.add(after, mean, out=after)


def adapted(inflation: Floats, sums: Floats, std: float) -> Floats:
    """Miyoshi (2011): a scalar Kalman filter for the factor on the background covariance.

    With the localized sums n of 1, D of d^2 / r and V of variance / r, the innovations say (D - n) / V, with a
    variance of 2 / n ((factor V + n) / V)^2.
    """
    count, misfit, variance = np.moveaxis(sums, -1, 0)
    certainty = std**2 * count * variance  # the usual gain times V^2 / V^2, which stays finite as V goes to 0
    total = certainty * variance + 2 * (inflation * variance + count) ** 2
    change = np.divide(certainty * (misfit - count - inflation * variance), total, out=0 * total, where=total > 0)
    return np.clip(inflation + change, *ADAPTIVE_RANGE)


def add_differences(ensemble: xr.Dataset, differences: dict[str, Floats], scale: float) -> xr.Dataset:
    """Add one difference to each member. Removing their mean removes the forecasts' bias, and keeps the analysis."""
    names = [name for name in state_names(ensemble) if name in differences]
    added = {name: scale * (differences[name] - member_mean(differences[name])) for name in names}
    return with_values(ensemble, {name: ensemble.variables[name].values + added[name] for name in names})
