"""What the methods share: the gauges, the search among them, and what an estimate holds."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from cycleda.grids.base import EARTH_RADIUS_KM, Floats

INTERVAL = 0.9  # the share of gauges that should lie between an estimate's bounds
DEVIATIONS = 1.6448536269514722  # that interval's half-width, for a normal distribution


@dataclass(frozen=True)
class Gauges:
    """One day's usable gauges."""

    positions: Floats  # [gauge, 3], in km from the Earth's centre
    values: Floats
    members: Floats  # [gauge, member]

    @cached_property
    def tree(self) -> KDTree:
        return KDTree(self.positions)


class Near(NamedTuple):
    """Each point's gauges as [point, rank], the nearest first. An infinite distance marks an empty place."""

    indices: NDArray[np.intp]
    distances: Floats  # along the surface, in km

    def within(self, count: int, radius: float) -> "Near":
        distances = self.distances[:, :count]
        return Near(self.indices[:, :count], np.where(distances <= radius, distances, np.inf))

    @property
    def counts(self) -> NDArray[np.intp]:
        return np.isfinite(self.distances).sum(axis=1)


def nearest(tree: KDTree, points: Floats, count: int, beyond_km: float | None = None) -> Near:
    """With `beyond_km`, gauges at that distance or closer are passed over."""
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
    return Near(np.where(absent, 0, indices), np.where(absent, np.inf, arcs))


class Estimate(NamedTuple):
    """In mm. A gauge at the point should read between the bounds with the probability INTERVAL."""

    precip: Floats
    lower: Floats
    upper: Floats
    gauge_count: NDArray[np.intp]


class Method(Protocol):
    """One day's gauges, ready to estimate any points. Threads may share it."""

    neighbours: int
    """How many of a point's nearest gauges it must be given."""

    def __call__(self, members: Floats, near: Near) -> Estimate:
        """From the background as [point, member]."""


def normal_estimate(mean: Floats, variance: Floats, counts: NDArray[np.intp]) -> Estimate:
    """Negative rain is cut to zero."""
    mean, half = np.maximum(mean, 0), DEVIATIONS * np.sqrt(variance)
    return Estimate(mean, np.maximum(mean - half, 0), mean + half, counts)


def weighted_mean(weights: Floats, values: NDArray[Any]) -> Floats:
    """Over each point's gauges [point, rank], by the size of their weights."""
    sizes = np.abs(weights)
    return (sizes * values).sum(axis=1) / np.maximum(sizes.sum(axis=1), 1e-300)


def scatter(weights: Floats, values: Floats, centre: Floats) -> Floats:
    """The mean square of the gauges about each point's estimate."""
    return weighted_mean(weights, (values - centre[:, None]) ** 2)


def error_variance(local: Floats, background: Floats, unexplained: Floats) -> Floats:
    """Among gauges, their scatter says how patchy this day's rain is. Far from them only the ensemble can say."""
    return (1 - unexplained) * local + unexplained**2 * background
