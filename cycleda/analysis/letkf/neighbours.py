"""Fixed-radius neighbour search on a lattice of cells, callable from compiled code."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cycleda.analysis.letkf.simd import compiled
from cycleda.grids.base import Floats

Indices = NDArray[np.int64]

_SIDE = 2**20  # cells along one axis, so that three indices fit in one 64-bit key


class Cells(NamedTuple):
    positions: Floats  # sorted by key
    order: Indices  # each sorted point's original index
    keys: Indices
    width: float
    radius: float


def bin_points(positions: Floats, radius: float, extent: float) -> Cells:
    """Sort points [n, d] into cells at least `radius` wide, by their first three coordinates.

    `extent` bounds the coordinates. Leaving out distant points changes neither a point's neighbours nor their order.
    """
    width = float(max(radius, 4 * extent / _SIDE))
    keys = cell_keys(positions, width)
    order = np.argsort(keys, kind="stable")
    return Cells(positions[order], order, keys[order], width, float(radius))


def cell_keys(positions: Floats, width: float) -> Indices:
    cells = np.zeros((len(positions), 3))
    cells[:, : positions.shape[1]] = np.floor(positions[:, :3] / width)
    return np.clip(cells + _SIDE // 2, 1, _SIDE - 2).astype(np.int64) @ np.array([_SIDE**2, _SIDE, 1])


@compiled
def within(cells: Cells, point: Floats, key: int, indices: Indices, distances: Floats) -> int:
    """Fill in the neighbours of a point in the cell `key`, and their distances, and return how many there are."""
    found = 0
    for neighbour in range(9):
        row = key + ((neighbour // 3 - 1) * _SIDE + neighbour % 3 - 1) * _SIDE
        j = _first_at_least(cells.keys, row - 1)
        while j < len(cells.keys) and cells.keys[j] <= row + 1:
            squared = 0.0
            for axis in range(len(point)):
                squared += (cells.positions[j, axis] - point[axis]) ** 2
            indices[found], distances[found] = cells.order[j], squared
            found += squared <= cells.radius**2
            j += 1
    for i in range(found):
        distances[i] = math.sqrt(distances[i])
    return found


@compiled
def _first_at_least(keys: Indices, key: int) -> int:
    low, high = 0, len(keys)
    while low < high:
        middle = (low + high) >> 1
        if keys[middle] < key:
            low = middle + 1
        else:
            high = middle
    return low
