"""Which observations a point uses, and with what weights."""

import math
from typing import NamedTuple

import numpy as np

from cycleda.analysis.letkf.neighbours import Cells, Indices, within
from cycleda.analysis.letkf.simd import compiled
from cycleda.grids.base import Floats

CUT_OFF = 2 * math.sqrt(10 / 3)


class Reach(NamedTuple):
    """Positions are Cartesian. With a radius, distances are arcs on that sphere."""

    radius: float = 0.0
    gaspari_cohn: bool = False
    limit: int = 0  # the most observations at a point; 0 for all

    def chord(self, distance: float) -> float:
        if not self.radius:
            return distance
        return 2 * self.radius * math.sin(distance / (2 * self.radius)) if distance < math.pi * self.radius else np.inf


class Places(NamedTuple):
    """Where observations are, and how far each reaches."""

    positions: Floats
    heights: Floats  # NaN reaches every level
    horizontal_factors: Floats  # on the point's sigma
    vertical_sigmas: Floats


class Nearby(NamedTuple):
    """One thread's buffers: a column's neighbours, and those of them that one level uses."""

    indices: Indices
    distances: Floats
    heights: Floats
    sharpness: Floats  # 1 / vertical sigma
    squares: Floats  # of the distance in sigmas
    chosen: Indices  # places among the neighbours, and in the end observations
    roots: Floats  # square roots of the weights of the chosen


def nearby_buffers(count: int) -> Nearby:
    (indices, chosen), (a, b, c, d, roots) = np.empty((2, count + 1), np.int64), np.empty((5, count + 1))
    return Nearby(indices, a, b, c, d, chosen, roots)


@compiled
def find_neighbours(cells: Cells, position: Floats, key: int, places: Places, reach: Reach, near: Nearby) -> int:
    found = within(cells, position, key, near.indices, near.distances)
    for i in range(found):
        j, distance = near.indices[i], near.distances[i]
        if reach.radius:
            distance = 2 * reach.radius * math.asin(min(distance / (2 * reach.radius), 1.0))
        near.distances[i] = distance / places.horizontal_factors[j]
        near.heights[i], near.sharpness[i] = places.heights[j], 1 / places.vertical_sigmas[j]
    return found


@compiled
def choose(near: Nearby, found: int, height: float, sigma: float, reach: Reach) -> int:
    """Fill in near.chosen and near.roots for one level of the column, and return how many there are."""
    squares, chosen, count = near.squares, near.chosen, 0
    for i in range(found):
        across, up = near.distances[i] / sigma, _gap(near.heights[i], height, near.sharpness[i])
        squares[i] = across * across + up * up if (across < CUT_OFF) & (up < CUT_OFF) else math.inf
    for i in range(found):
        square = squares[i]
        chosen[count], squares[count] = i, square
        count += square < math.inf
    if 0 < reach.limit < count:
        count = _keep_nearest(squares[:count], chosen, reach.limit)
    for n in range(count):
        i = chosen[n]
        if reach.gaspari_cohn:
            up = _gap(near.heights[i], height, near.sharpness[i])
            near.roots[n] = math.sqrt(_gaspari_cohn(near.distances[i] / sigma) * _gaspari_cohn(up))
        else:
            near.roots[n] = math.exp(-0.25 * squares[n])
        chosen[n] = near.indices[i]
    return count


@compiled
def _gap(one: float, other: float, sharpness: float) -> float:
    gap = abs(one - other) * sharpness
    return gap if gap > 0 else 0.0  # also for NaN


@compiled
def _gaspari_cohn(sigmas: float) -> float:
    r = 2 * sigmas / CUT_OFF
    if r < 1:
        return 1 + r * r * (-5 / 3 + r * (5 / 8 + r * (1 / 2 - r / 4)))
    return (2 - r) ** 4 * (r * r + 2 * r - 0.5) / (12 * r)


@compiled
def _keep_nearest(squares: Floats, chosen: Indices, limit: int) -> int:
    """Bisect for the distance that holds `limit` of them: counting vectorizes, and sorting does not.

    Among those that are equally far, the first are kept.
    """
    low, high, inside = 0.0, 2 * CUT_OFF**2, 0
    for _ in range(32):
        middle, count = (low + high) / 2, 0
        for i in range(len(squares)):
            count += squares[i] < middle
        if count > limit:
            high = middle
        else:
            low, inside = middle, count
        if count == limit:
            break
    kept, ties = 0, limit - inside
    for i in range(len(squares)):
        square = squares[i]
        tie = (square >= low) & (square < high) & (ties > 0)
        chosen[kept], squares[kept] = chosen[i], square
        kept, ties = kept + ((square < low) | tie), ties - tie
    return kept
