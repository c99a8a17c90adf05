"""Keeping the ensemble's spread up."""

import math

import numpy as np
import xarray as xr

from cycleda.analysis.letkf.simd import compiled, dot, total
from cycleda.grids.base import Floats
from cycleda.grids.fields import member_mean, state_names, with_values

INFLATION = "inflation"  # the variable that carries the adaptive factor, beside an ensemble's fields
ADAPTIVE_RANGE = (1.0, 10.0)
_WELL_OBSERVED = 0.2  # a value of whose variance the analysis removes this share


@compiled
def relax_to_prior(prior: Floats, posterior: Floats, rtpp: float, rtps: float, factor: float) -> None:
    """Put back part of the spread that the analysis removed, and inflate it. The mean stays.

        X_a <- (1 - rtpp) X_a + rtpp X_b                   (RTPP)
        X_a <- factor (1 + rtps (s_b / s_a - 1)) X_a       (RTPS; Whitaker and Hamill 2012)

    Args:
        prior: The background members, [value, member], whose perturbations are X_b and spread s_b. It is overwritten.
        posterior: The analysis members, of the same shape, updated in place.
        rtpp: 0 leaves the analysis alone, and 1 restores the background's perturbations.
        rtps: 0 leaves the analysis alone, and 1 restores the background's spread.
        factor: The fixed multiplicative inflation.
    """
    if not rtpp and not rtps and factor == 1:
        return
    members = prior.shape[1]
    for row in range(len(prior)):
        before, after = prior[row], posterior[row]
        prior_mean, mean = total(before) / members, total(after) / members
        for i in range(members):
            before[i] -= prior_mean
            after[i] -= mean
            after[i] += rtpp * (before[i] - after[i])
        old, new = dot(before, before), dot(after, after)
        gain = factor * (1 + rtps * (math.sqrt(old / new) - 1)) if new > 0 else factor
        for i in range(members):
            after[i] = mean + gain * after[i]


@compiled
def retain_inflation(prior: Floats, posterior: Floats, used: Floats, supported: Floats) -> None:
    """Inflate the background that RTPP and RTPS relax to, and leave no analysis wider than that. The means stay.

        f = 1 + (supported - 1) min(K / 0.2, 1),    K = 1 - s_a^2 / (used s_b^2)

    What stays in the members is inflated again in every cycle, and the estimate falls far too slowly to stop that
    growth. So the variance keeps only the factor f. It fades with K, the share of a value's variance that the
    observations removed, because they cannot tell when a value that they do not see has grown too wide.

    Args:
        prior: The background members before inflation, [point, variable, member], updated in place.
        posterior: The analysis members, of the same shape, updated in place.
        used: The factor on the background covariance that the analysis used, [point].
        supported: The part of it that the departures allow, from `supported_inflation`, [point].
    """
    members = prior.shape[2]
    for point in range(len(prior)):
        for variable in range(prior.shape[1]):
            before, after = prior[point, variable], posterior[point, variable]
            prior_mean, mean, old, new = total(before) / members, total(after) / members, 0.0, 0.0
            for i in range(members):
                old += (before[i] - prior_mean) ** 2
                new += (after[i] - mean) ** 2
            if old == 0 or used[point] == 1:
                continue
            removed = max(1 - new / (used[point] * old), 0.0)
            factor = 1 + (supported[point] - 1) * min(removed / _WELL_OBSERVED, 1.0)
            widen, narrow = math.sqrt(factor), math.sqrt(factor * old / new) if new > factor * old else 1.0
            for i in range(members):
                before[i] = prior_mean + widen * (before[i] - prior_mean)
                after[i] = mean + narrow * (after[i] - mean)


def supported_inflation(inflation: Floats, sums: Floats) -> Floats:
    """Return the largest factor that one cycle's departures allow, kept between 1 and the one that was used.

    That is (D - n) / V, where n is lowered by two of its standard errors. Without that margin, chance alone would
    take the inflation away in half of the cycles.

    Args:
        inflation: The factors that this analysis used, of any shape.
        sums: n, D and V at each of those points, [..., 3], as for `update_inflation`.
    """
    count, misfit, variance = np.moveaxis(sums, -1, 0)
    excess = misfit - np.maximum(count - 2 * np.sqrt(2 * count), 0)
    return np.clip(np.divide(excess, variance, out=np.ones(count.shape), where=variance > 0), 1, inflation)


def update_inflation(inflation: Floats, sums: Floats, std: float) -> Floats:
    """Update the factor on the background covariance with a scalar Kalman filter (Miyoshi 2011).

    With the localized sums n of 1, D of d^2 / r and V of variance / r, the innovations say (D - n) / V, with a
    variance of 2 / n ((factor V + n) / V)^2.

    Args:
        inflation: The factors that this analysis used, of any shape.
        sums: n, D and V at each of those points, [..., 3].
        std: The standard deviation assumed for the error of the old factors.

    Returns:
        The factors for the next analysis, within ADAPTIVE_RANGE.
    """
    count, misfit, variance = np.moveaxis(sums, -1, 0)
    certainty = std**2 * count * variance  # the usual gain times V^2 / V^2, which stays finite as V goes to 0
    scale = certainty * variance + 2 * (inflation * variance + count) ** 2
    change = np.divide(certainty * (misfit - count - inflation * variance), scale, out=0 * scale, where=scale > 0)
    return np.clip(inflation + change, *ADAPTIVE_RANGE)


def inflate_additively(ensemble: xr.Dataset, differences: dict[str, Floats], scale: float) -> xr.Dataset:
    """Return the ensemble with one forecast difference added to each member (additive inflation).

        x_i <- x_i + scale (d_i - mean(d))

    Removing their mean removes the forecasts' bias, and keeps the analysis mean.

    Args:
        ensemble: The analysis members.
        differences: Variable -> differences in that field's shape [member, ...] and unit. Other fields are unchanged.
        scale: Multiplies them.
    """
    names = [name for name in state_names(ensemble) if name in differences]
    added = {name: scale * (differences[name] - member_mean(differences[name])) for name in names}
    return with_values(ensemble, {name: ensemble.variables[name].values + added[name] for name in names})


def with_inflation(fields: xr.Dataset, factors: Floats | None) -> xr.Dataset:
    """Add adaptive inflation's factors [level, *horizontal], if there are any, as the variable `INFLATION`."""
    if factors is None:
        return fields
    dims = [dim for dim in fields.variables[state_names(fields)[0]].dims if dim != "member"]
    return fields.assign(
        {INFLATION: (dims, factors, {"long_name": "factor on the background covariance", "units": "1"})}
    )
