"""The Kalman gain of a point, for a blend of ensemble and distance-based covariances."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cycleda.analysis.letkf.simd import compiled, compiled_sum, dot
from cycleda.grids.base import EARTH_RADIUS_KM, Floats
from cycleda.precipitation.methods.base import Neighbours


class CovarianceBlend(NamedTuple):
    """B = a a' + static exp(-distance / length), where a are scaled perturbations, and R = noise I."""

    static: float
    length: float
    noise: float


class Gain(NamedTuple):
    """Each point's gauges in the order of their indices, their Kalman weights, and the variance that is left."""

    indices: NDArray[np.intp]  # [point, place]
    weights: Floats  # 0 in an empty place
    unexplained: Floats  # the analysis variance over the background's


def solve_gain(
    blend: CovarianceBlend, at_points: Floats, at_gauges: Floats, positions: Floats, near: Neighbours
) -> Gain:
    """Solve (H B H' + R) w = H B for the Kalman gain of each point.

    Args:
        blend: The static part of B, with its length in km, and R.
        at_points: Scaled perturbations [point, member]. Pure optimal interpolation has no member.
        at_gauges: The same [gauge, member].
        positions: Of the gauges [gauge, 3], in km from the Earth's centre.
        near: The gauges that each point uses.
    """
    order = np.argsort(np.where(np.isfinite(near.distances), near.indices, len(positions)), axis=1, kind="stable")
    indices, distances = np.take_along_axis(near.indices, order, 1), np.take_along_axis(near.distances, order, 1)
    result = Gain(indices, blend.static * np.exp(-distances / blend.length), np.empty(len(indices)))
    a, b = (np.ascontiguousarray(part, np.float32) for part in (at_points, at_gauges))
    factor = np.empty((indices.shape[1],) * 2)
    _solve(CovarianceBlend(*map(float, blend)), a, b, np.ascontiguousarray(positions), near.counts, factor, result)
    return result


@compiled
def _solve(
    blend: CovarianceBlend,
    at_points: Floats,
    at_gauges: Floats,
    positions: Floats,
    counts: NDArray[np.intp],
    factor: Floats,
    result: Gain,
) -> None:
    """Neighbouring points often have the same gauges, and then share the Cholesky factor."""
    for point in range(len(counts)):
        count, gauges, w = counts[point], result.indices[point], result.weights[point]
        kept = 0
        while point and kept < min(count, counts[point - 1]) and gauges[kept] == result.indices[point - 1, kept]:
            kept += 1
        _factorise(blend, at_gauges, positions, gauges[:count], kept, factor)
        for i in range(count):
            w[i] = (w[i] + _product(at_points[point], at_gauges[gauges[i]]) - dot(factor[i, :i], w)) / factor[i, i]
        variance = blend.static + _product(at_points[point], at_points[point])
        result.unexplained[point] = max(1 - dot(w[:count], w) / variance, 0.0) if variance > 0 else 1.0
        for i in range(count - 1, -1, -1):
            w[i] /= factor[i, i]
            for j in range(i):
                w[j] -= factor[i, j] * w[i]


@compiled
def _factorise(
    blend: CovarianceBlend, at_gauges: Floats, positions: Floats, gauges: NDArray[np.intp], first: int, factor: Floats
) -> None:
    """The rows of the lower Cholesky factor from `first` on. Those above depend only on their own gauges."""
    for i in range(first, len(gauges)):
        for j in range(i + 1):
            one, other, squared = gauges[i], gauges[j], 0.0
            for axis in range(3):
                squared += (positions[one, axis] - positions[other, axis]) ** 2
            arc = 2 * EARTH_RADIUS_KM * math.asin(min(math.sqrt(squared) / (2 * EARTH_RADIUS_KM), 1.0))
            covariance = blend.static * math.exp(-arc / blend.length) + _product(at_gauges[one], at_gauges[other])
            rest = covariance - dot(factor[i, :j], factor[j])
            factor[i, j] = rest / factor[j, j] if j < i else math.sqrt(rest + blend.noise)


@compiled_sum
def _product(a: Floats, b: Floats) -> float:
    """Summed in single precision, which is twice as fast. The noise keeps its rounding harmless."""
    result = np.float32(0)
    for i in range(len(a)):
        result += a[i] * b[i]
    return float(result)
