"""The default: the Kalman update of transformed amounts, with ensemble and distance-based covariances blended."""

import math
from typing import NamedTuple

import numpy as np

from cycleda.grids.base import Floats
from cycleda.precipitation.methods import base
from cycleda.precipitation.methods.base import INTERVAL_Z, Estimate, Gauges, Neighbours, error_variance
from cycleda.precipitation.methods.gain import CovarianceBlend, solve_gain
from cycleda.precipitation.methods.transforms import TRANSFORMS
from cycleda.precipitation.settings import HybridSettings

_ENOUGH_MEMBERS = 50  # the correlations of fewer are mostly chance, and count for less
_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(7)


class _Moments(NamedTuple):
    mean: Floats
    variance: Floats
    scale: Floats  # of the background's error
    perturbations: Floats  # over the scale, so that their products are the ensemble's share of the correlation


class Hybrid:
    """A Kalman update of transformed amounts z, with a blend of ensemble and distance-based covariances.

      z_a = z_b + f sum_i w_i (s / s_i) (z(y_i) - z_b,i)

    Here s is the transformed ensemble's spread with `least_spread` added in quadrature, and w is the gain for the
    blended correlations. The taper f = 1 - (d / radius_km)^2 falls with the distance d to the nearest gauge. The mapped
    amount is the mean of the back-transformed Gaussian about z_a, by Gauss-Hermite quadrature.
    """

    def __init__(self, settings: HybridSettings, gauges: Gauges) -> None:
        self._settings, self._gauges, self.neighbours = settings, gauges, settings.gauges
        self._weight = settings.ensemble_weight * min((gauges.members.shape[1] - 1) / _ENOUGH_MEMBERS, 1)
        self._blend = CovarianceBlend(1 - self._weight, settings.length_km, settings.noise)
        transform = TRANSFORMS[settings.transform](gauges.members)
        self._at_gauges = self._moments(transform.members())
        self._observed = transform.forward(gauges.values[:, None])[:, 0]

    def __call__(self, members: Floats, near: Neighbours) -> Estimate:
        settings, near = self._settings, near.within(self._settings.gauges, self._settings.radius_km)
        transform, at_gauges = TRANSFORMS[settings.transform](members), self._at_gauges
        at_points = self._moments(transform.members())
        used, weights, unexplained = solve_gain(
            self._blend, at_points.perturbations, at_gauges.perturbations, self._gauges.positions, near
        )
        taper = np.maximum(1 - (near.distances[:, 0] / settings.radius_km) ** 2, 0)  # so that no edge shows there
        ratios, unexplained = at_points.scale[:, None] / at_gauges.scale[used], 1 - taper * (1 - unexplained)
        centre = at_points.mean + taper * (weights * ratios * (self._observed - at_gauges.mean)[used]).sum(axis=1)
        local = base.gauge_variance(weights, ratios * self._observed[used], centre)

        def to_mm(variance: Floats, deviations: Floats) -> Floats:
            return transform.inverse(centre[:, None] + np.sqrt(variance)[:, None] * deviations)

        # Scatter among mostly dry gauges is no drizzle.
        wet = base.weighted_mean(weights, self._gauges.values[used] > 0)
        map_variance = error_variance(settings.variance_share * wet**2 * local, at_points.variance, unexplained)
        precip = (to_mm(map_variance, _NODES) * _NODE_WEIGHTS).sum(axis=1) / _NODE_WEIGHTS.sum()
        precip = np.where(near.counts > 0, precip, members.mean(axis=1))
        interval_variance = error_variance(local, at_points.variance, unexplained)
        lower, upper = to_mm(interval_variance, np.array([-INTERVAL_Z, INTERVAL_Z])).T
        return Estimate(precip, np.minimum(lower, precip), np.maximum(upper, precip), near.counts)

    def _moments(self, members: Floats) -> _Moments:
        mean, size = members.mean(axis=1), members.shape[1]
        perturbations = members - mean[:, None]
        variance = np.einsum("pm,pm->p", perturbations, perturbations) / (size - 1)
        scale = np.sqrt(variance + self._settings.least_spread**2)
        perturbations *= (math.sqrt(self._weight / (size - 1)) / scale)[:, None]
        return _Moments(mean, variance, scale, perturbations)
