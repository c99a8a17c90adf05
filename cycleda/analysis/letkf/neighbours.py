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
    """Points sorted into cubic cells of this `width`, for finding all those within `radius` of a position."""

    positions: Floats  # sorted by key
    order: Indices  # each sorted point's original index
    keys: Indices
    width: float
    radius: float


def bin_points(positions: Floats, radius: float, extent: float) -> Cells:
    """Sort points into cells by their first three coordinates.

    Leaving out distant points changes neither a position's neighbours nor their order, so tiles give the same bits.

    Args:
        positions: Cartesian coordinates, [point, axis].
        radius: The search radius, in the same unit. No cell is narrower.
        extent: A bound on the size of the coordinates.
    """
    width = float(max(radius, 4 * extent / _SIDE))
    keys = cell_keys(positions, width)
    order = np.argsort(keys, kind="stable")
    return Cells(positions[order], order, keys[order], width, float(radius))


def cell_keys(positions: Floats, width: float) -> Indices:
    """Return the key [point] of the cell that holds each of the positions [point, axis], for cells of this width."""
    cells = np.zeros((len(positions), 3))
    cells[:, : positions.shape[1]] = np.floor(positions[:, :3] / width)
    return np.clip(cells + _SIDE // 2, 1, _SIDE - 2).astype(np.int64) @ np.array([_SIDE**2, _SIDE, 1])


@compiled
def search_radius(cells: Cells, point: Floats, key: int, indices: Indices, distances: Floats) -> int:
    """Find the binned points within the search radius of a position.

    Args:
        cells: The binned points.
        point: The position, [axis].
        key: The key of its cell.
        indices: Receives the neighbours' original indices. It must be one longer than the number of binned points.
        distances: Receives their Euclidean distances, and is as long.

    Returns:
        How many neighbours there are.
    """
    found = 0
    for neighbour in range(9):
        row = key + ((neighbour // 3 - 1) * _SIDE + neighbour % 3 - 1) * _SIDE
        j = _bisect_left(cells.keys, row - 1)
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
def _bisect_left(keys: Indices, key: int) -> int:
    low, high = 0, len(keys)
    while low < high:
        middle = (low + high) >> 1
        if keys[middle] < key:
            low = middle + 1
        else:
            high = middle
    return low
