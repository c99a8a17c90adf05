"""Which observations a point uses, and with what weights."""

import math
from typing import NamedTuple

import numpy as np

from cycleda.analysis.letkf.neighbours import Cells, Indices, search_radius
from cycleda.analysis.letkf.simd import compiled
from cycleda.grids.base import Floats

CUT_OFF = 2 * math.sqrt(10 / 3)  # in sigmas: where the Gaspari-Cohn function that matches a Gaussian ends


class Taper(NamedTuple):
    """How distances are measured and turned into localization weights.

    Attributes:
        radius: Distances are arcs on a sphere of this radius, or Euclidean if it is 0. Positions are always Cartesian.
        gaspari_cohn: Whether the taper is Gaspari and Cohn's, or else Gaussian.
        limit: The most observations that a point uses, or 0 for all.
    """

    radius: float = 0.0
    gaspari_cohn: bool = False
    limit: int = 0

    def chord(self, distance: float) -> float:
        """Return the straight distance that matches this arc, or inf if the arc is half the circumference or more."""
        if not self.radius:
            return distance
        return 2 * self.radius * math.sin(distance / (2 * self.radius)) if distance < math.pi * self.radius else np.inf


class Sites(NamedTuple):
    """Where the observations are, and how far each reaches. All but the positions are [observation].

    Attributes:
        positions: Cartesian coordinates, [observation, axis].
        heights: The vertical coordinate, which on fields is ln(p / Pa). NaN reaches every level.
        horizontal_factors: Each multiplies the analysed point's horizontal sigma.
        vertical_sigmas: In the unit of the heights. inf reaches every level.
    """

    positions: Floats
    heights: Floats
    horizontal_factors: Floats
    vertical_sigmas: Floats


class Nearby(NamedTuple):
    """One thread's buffers: a column's neighbours, and those of them that one level uses."""

    indices: Indices
    distances: Floats
    heights: Floats
    inverse_sigmas: Floats  # 1 / vertical sigma
    squares: Floats  # of the distance in sigmas
    chosen: Indices  # the indices of the observations that the level uses
    roots: Floats  # square roots of the weights of the chosen


def make_nearby(count: int) -> Nearby:
    """Allocate one thread's buffers for a search among `count` observations."""
    (indices, chosen), (a, b, c, d, roots) = np.empty((2, count + 1), np.int64), np.empty((5, count + 1))
    return Nearby(indices, a, b, c, d, chosen, roots)


@compiled
def find_neighbours(cells: Cells, position: Floats, key: int, places: Sites, reach: Taper, near: Nearby) -> int:
    """Find the observations in horizontal reach of a column, once for all its levels.

    Args:
        cells: The observations, binned.
        position: The column's Cartesian coordinates, [axis].
        key: The key of its cell.
        places: Where the observations are.
        reach: How distances are measured.
        near: Receives the neighbours' indices, heights and inverse vertical sigmas, and their distances divided by
            their horizontal factors.

    Returns:
        How many neighbours there are.
    """
    found = search_radius(cells, position, key, near.indices, near.distances)
    for i in range(found):
        j, distance = near.indices[i], near.distances[i]
        if reach.radius:
            distance = 2 * reach.radius * math.asin(min(distance / (2 * reach.radius), 1.0))
        near.distances[i] = distance / places.horizontal_factors[j]
        near.heights[i], near.inverse_sigmas[i] = places.heights[j], 1 / places.vertical_sigmas[j]
    return found


@compiled
def localize(near: Nearby, found: int, height: float, sigma: float, reach: Taper) -> int:
    """Select and weight the observations that one level of a column uses.

    With dx and dz the horizontal and vertical distances in sigmas, the weight is exp(-(dx^2 + dz^2) / 2), or the
    product of two Gaspari-Cohn functions. It is 0 where either distance reaches CUT_OFF. Under a limit, the
    observations with the smallest dx^2 + dz^2 are kept.

    Args:
        near: The column's neighbours. Its `chosen` and `roots` receive the result.
        found: How many neighbours there are.
        height: The level's vertical coordinate. NaN turns vertical localization off.
        sigma: The horizontal width at this level, in the unit of the positions.
        reach: The taper and the limit.

    Returns:
        How many observations were selected.
    """
    squares, chosen, roots = near.squares, near.chosen, near.roots
    count, bound, inverse_sigma = 0, math.inf, 1 / sigma
    for i in range(found):
        dx, dz = near.distances[i] * inverse_sigma, _vertical_distance(near, i, height)
        squares[i] = dx * dx + dz * dz if (dx < CUT_OFF) & (dz < CUT_OFF) else math.inf
    if 0 < reach.limit < _count_below(squares[:found], bound):
        bound = _bound_nearest(squares[:found], reach.limit)
    for i in range(found):
        chosen[np.uintp(count)] = i  # an unsigned index needs no test for counting from the end
        count += squares[i] < bound
    for n in range(count):
        i = chosen[n]
        chosen[n], roots[n] = near.indices[i], squares[i]
        if reach.gaspari_cohn:
            dx, dz = near.distances[i] * inverse_sigma, _vertical_distance(near, i, height)
            roots[n] = math.sqrt(_gaspari_cohn(dx) * _gaspari_cohn(dz))
    if not reach.gaspari_cohn:
        for n in range(count):
            roots[n] = _exp(-0.25 * roots[n])
    return count


@compiled
def _exp(x: float) -> float:
    """exp(x / 16)^16 by Taylor's series, good to 1e-14 for -7 < x <= 0. Unlike the library's, it vectorizes."""
    result = 1.0
    for n in range(14, 0, -1):
        result = 1 + x * (1 / (16 * n)) * result
    for _ in range(4):
        result *= result
    return result


@compiled
def _vertical_distance(near: Nearby, i: int, height: float) -> float:
    gap = abs(near.heights[i] - height) * near.inverse_sigmas[i]
    return gap if gap > 0 else 0.0  # also for NaN


@compiled
def _gaspari_cohn(sigmas: float) -> float:
    r = 2 * sigmas / CUT_OFF
    if r < 1:
        return 1 + r * r * (-5 / 3 + r * (5 / 8 + r * (1 / 2 - r / 4)))
    return (2 - r) ** 4 * (r * r + 2 * r - 0.5) / (12 * r)


@compiled
def _bound_nearest(squares: Floats, limit: int) -> float:
    """Bisect for the bound that has `limit` squares below it: counting vectorizes, and sorting does not.

    Among those that are equally far, the first are kept, and the others are set to inf.
    """
    low, high, inside = 0.0, 2 * CUT_OFF**2, 0
    for _ in range(32):
        middle = (low + high) / 2
        count = _count_below(squares, middle)
        if count == limit:
            return middle
        if count > limit:
            high = middle
        else:
            low, inside = middle, count
    for i in range(len(squares)):
        if low <= squares[i] < high:
            inside += 1
            if inside > limit:
                squares[i] = math.inf
    return high


@compiled
def _count_below(values: Floats, bound: float) -> int:
    count = 0
    for i in range(len(values)):
        count += values[i] < bound
    return count
