"""The default: the Kalman update of transformed amounts, with ensemble and distance-based covariances blended."""

import math
from typing import NamedTuple

import numpy as np

from cycleda.grids.base import Floats
from cycleda.precipitation.methods import base
from cycleda.precipitation.methods.base import DEVIATIONS, Estimate, Gauges, Near, error_variance
from cycleda.precipitation.methods.transforms import TRANSFORMS
from cycleda.precipitation.methods.weights import Blend, gain
from cycleda.precipitation.settings import HybridSettings

_ENOUGH_MEMBERS = 50  # the correlations of fewer are mostly chance, and count for less
_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(7)


class _Moments(NamedTuple):
    mean: Floats
    variance: Floats
    scale: Floats  # of the background's error
    perturbations: Floats  # over the scale, so that their products are the ensemble's share of the correlation


class Hybrid:
    def __init__(self, settings: HybridSettings, gauges: Gauges) -> None:
        self._settings, self._gauges, self.neighbours = settings, gauges, settings.gauges
        self._weight = settings.ensemble_weight * min((gauges.members.shape[1] - 1) / _ENOUGH_MEMBERS, 1)
        self._blend = Blend(1 - self._weight, settings.length_km, settings.noise)
        transform = TRANSFORMS[settings.transform](gauges.members)
        self._at_gauges = self._moments(transform.members())
        self._observed = transform.forward(gauges.values[:, None])[:, 0]

    def __call__(self, members: Floats, near: Near) -> Estimate:
        settings, near = self._settings, near.within(self._settings.gauges, self._settings.radius_km)
        transform, there = TRANSFORMS[settings.transform](members), self._at_gauges
        here = self._moments(transform.members())
        used, weights, unexplained = gain(
            self._blend, here.perturbations, there.perturbations, self._gauges.positions, near
        )
        fading = np.maximum(1 - (near.distances[:, 0] / settings.radius_km) ** 2, 0)  # so that no edge shows there
        ratios, unexplained = here.scale[:, None] / there.scale[used], 1 - fading * (1 - unexplained)
        centre = here.mean + fading * (weights * ratios * (self._observed - there.mean)[used]).sum(axis=1)
        local = base.scatter(weights, ratios * self._observed[used], centre)

        def back(variance: Floats, deviations: Floats) -> Floats:
            return transform.back(centre[:, None] + np.sqrt(variance)[:, None] * deviations)

        wet = base.weighted_mean(weights, self._gauges.values[used] > 0)  # scatter among dry gauges is no drizzle
        mapped = error_variance(settings.variance_share * wet**2 * local, here.variance, unexplained)
        precip = (back(mapped, _NODES) * _NODE_WEIGHTS).sum(axis=1) / _NODE_WEIGHTS.sum()
        precip = np.where(near.counts > 0, precip, members.mean(axis=1))
        lower, upper = back(error_variance(local, here.variance, unexplained), np.array([-DEVIATIONS, DEVIATIONS])).T
        return Estimate(precip, np.minimum(lower, precip), np.maximum(upper, precip), near.counts)

    def _moments(self, members: Floats) -> _Moments:
        mean, size = members.mean(axis=1), members.shape[1]
        perturbations = members - mean[:, None]
        variance = np.einsum("pm,pm->p", perturbations, perturbations) / (size - 1)
        scale = np.sqrt(variance + self._settings.least_spread**2)
        perturbations *= (math.sqrt(self._weight / (size - 1)) / scale)[:, None]
        return _Moments(mean, variance, scale, perturbations)
