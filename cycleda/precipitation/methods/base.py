"""What the methods share: the gauges, the search among them, and what an estimate holds."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from cycleda.grids.base import EARTH_RADIUS_KM, Floats

INTERVAL = 0.9  # the share of gauges that should lie between an estimate's bounds
INTERVAL_Z = 1.6448536269514722  # that interval's half-width, for a normal distribution


@dataclass(frozen=True)
class Gauges:
    """One day's usable gauges, with their totals [gauge] and the background there, in mm."""

    positions: Floats  # [gauge, 3], in km from the Earth's centre
    values: Floats
    members: Floats  # [gauge, member]

    @cached_property
    def tree(self) -> KDTree:
        """A search tree over the positions."""
        return KDTree(self.positions)


class Neighbours(NamedTuple):
    """Each point's gauges as [point, rank], the nearest first. An infinite distance marks an empty place."""

    indices: NDArray[np.intp]
    distances: Floats  # along the surface, in km

    def within(self, count: int, radius: float) -> "Neighbours":
        """Keep each point's nearest `count` gauges, and empty the places of those beyond `radius` km."""
        distances = self.distances[:, :count]
        return Neighbours(self.indices[:, :count], np.where(distances <= radius, distances, np.inf))

    @property
    def counts(self) -> NDArray[np.intp]:
        """The number of gauges that each point has [point]."""
        return np.isfinite(self.distances).sum(axis=1)


def find_nearest(tree: KDTree, points: Floats, count: int, beyond_km: float | None = None) -> Neighbours:
    """Find each point's nearest gauges, with their great-circle distances.

    Args:
        tree: Over the gauges' positions.
        points: Positions [point, 3], in km from the Earth's centre.
        count: How many gauges to find for each point.
        beyond_km: If given, gauges at this distance or closer are passed over.
    """
    skipped = np.zeros(len(points), np.intp)
    if beyond_km is not None:
        reach = 2 * EARTH_RADIUS_KM * np.sin(beyond_km / (2 * EARTH_RADIUS_KM)) + 1e-6
        skipped = tree.query_ball_point(points, reach, return_length=True)
    chords, indices = tree.query(points, list(range(1, count + skipped.max(initial=0) + 1)))
    if skipped.any():
        ranks = skipped[:, None] + np.arange(count)
        chords, indices = np.take_along_axis(chords, ranks, 1), np.take_along_axis(indices, ranks, 1)
    arcs = 2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(chords / (2 * EARTH_RADIUS_KM), 1))
    absent = np.isinf(chords)
    return Neighbours(np.where(absent, 0, indices), np.where(absent, np.inf, arcs))


class Estimate(NamedTuple):
    """Precipitation [point] in mm. A gauge there should read between the bounds with the probability INTERVAL."""

    precip: Floats
    lower: Floats
    upper: Floats
    gauge_count: NDArray[np.intp]


class Method(Protocol):
    """One day's gauges, ready to estimate any points. Threads may share it."""

    neighbours: int
    """How many of a point's nearest gauges it must be given."""

    def __call__(self, members: Floats, near: Neighbours) -> Estimate:
        """Estimate precipitation at points from their background [point, member] in mm and their gauges."""


def normal_estimate(mean: Floats, variance: Floats, counts: NDArray[np.intp]) -> Estimate:
    """Make an estimate with Gaussian bounds from a mean (mm) and a variance. Negative rain is cut to 0."""
    mean, half = np.maximum(mean, 0), INTERVAL_Z * np.sqrt(variance)
    return Estimate(mean, np.maximum(mean - half, 0), mean + half, counts)


def weighted_mean(weights: Floats, values: NDArray[Any]) -> Floats:
    """Average values [point, rank] over each point's gauges, by the absolute size of their weights."""
    sizes = np.abs(weights)
    return (sizes * values).sum(axis=1) / np.maximum(sizes.sum(axis=1), 1e-300)


def gauge_variance(weights: Floats, values: Floats, centre: Floats) -> Floats:
    """Compute the weighted mean square of gauge values [point, rank] about each point's estimate [point]."""
    return weighted_mean(weights, (values - centre[:, None]) ** 2)


def error_variance(local: Floats, background: Floats, unexplained: Floats) -> Floats:
    """Blend the gauges' scatter and the background's variance into an estimate's error variance.

      variance = (1 - u) local + u^2 background

    Among gauges, their scatter says how patchy this day's rain is. Far from them only the ensemble can say.

    Args:
        local: The gauges' mean square about the estimate [point].
        background: The ensemble's variance [point].
        unexplained: u, the analysis variance over the background's [point].
    """
    return (1 - unexplained) * local + unexplained**2 * background
