"""Optimal interpolation and inverse distance weighting."""

import numpy as np

from cycleda.grids.base import Floats
from cycleda.precipitation.methods import base
from cycleda.precipitation.methods.base import Estimate, Gauges, Neighbours, error_variance, normal_estimate
from cycleda.precipitation.methods.gain import CovarianceBlend, solve_gain
from cycleda.precipitation.settings import IdwSettings, OiSettings

_RATIO_OFFSET_MM = 0.5  # added to a first guess that divides


class OptimalInterpolation:
    """Gandin's optimal interpolation of departures from the ensemble mean b.

      a = b + s sum_i w_i (y_i - b_i) / s_i,    (C + noise I) w = c,    s = (b + 0.5 mm)^ratio_power

    C holds the correlations among the gauges and c those with the point. Both are exp(-distance / length_km).
    """

    def __init__(self, settings: OiSettings, gauges: Gauges) -> None:
        self._settings, self._gauges, self.neighbours = settings, gauges, settings.gauges
        first_guess = gauges.members.mean(axis=1)
        self._departures = (gauges.values - first_guess) / self._scale(first_guess)

    def __call__(self, members: Floats, near: Neighbours) -> Estimate:
        settings, gauges, first_guess = self._settings, self._gauges, members.mean(axis=1)
        near = near.within(settings.gauges, settings.radius_km)
        blend = CovarianceBlend(1, settings.length_km, settings.noise)
        used, weights, unexplained = solve_gain(blend, members[:, :0], gauges.members[:, :0], gauges.positions, near)
        mean = first_guess + self._scale(first_guess) * (weights * self._departures[used]).sum(axis=1)
        local = base.gauge_variance(weights, gauges.values[used], mean)
        return normal_estimate(mean, error_variance(local, members.var(axis=1, ddof=1), unexplained), near.counts)

    def _scale(self, first_guess: Floats) -> Floats:
        return (first_guess + _RATIO_OFFSET_MM) ** self._settings.ratio_power


class InverseDistance:
    """Shepard's inverse distance weighting, a = sum_i d_i^-p y_i / sum_i d_i^-p.

    The ensemble serves only where no gauge is in reach.
    """

    def __init__(self, settings: IdwSettings, gauges: Gauges) -> None:
        self._settings, self._values, self.neighbours = settings, gauges.values, settings.gauges

    def __call__(self, members: Floats, near: Neighbours) -> Estimate:
        near = near.within(self._settings.gauges, self._settings.radius_km)
        weights, values = np.maximum(near.distances, 1e-3) ** -self._settings.power, self._values[near.indices]
        reached = near.counts > 0
        weights[reached] /= weights[reached].sum(axis=1, keepdims=True)
        mean = np.where(reached, (weights * values).sum(axis=1), members.mean(axis=1))
        variance = np.where(reached, base.gauge_variance(weights, values, mean), members.var(axis=1, ddof=1))
        return normal_estimate(mean, variance, near.counts)
