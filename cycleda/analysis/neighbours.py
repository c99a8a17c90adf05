"""Fixed-radius neighbour search on a lattice of cells, callable from compiled code."""

from typing import NamedTuple

import numpy as np
from numba import njit
from numpy.typing import NDArray

from cycleda.grids.base import Floats

_SIDE = 2**20  # cells along one axis, so that three indices fit in one 64-bit key


class Cells(NamedTuple):
    positions: Floats  # sorted by key
    order: NDArray[np.int64]  # each sorted point's original index
    keys: NDArray[np.int64]
    width: float
    radius: float


def bin_points(positions: Floats, radius: float) -> Cells:
    """Sort points [n, d] into cells at least `radius` wide, by their first three coordinates."""
    width = float(max(radius, 4 * np.abs(positions).max() / _SIDE))
    keys = _keys(positions, width)
    order = np.argsort(keys, kind="stable")
    return Cells(positions[order], order, keys[order], width, float(radius))


@njit(cache=True, nogil=True)
def within(cells: Cells, point: Floats, indices: NDArray[np.int64], distances: Floats) -> int:
    """Fill in the neighbours of a point and their distances, and return how many there are."""
    centre, found = _key(point, cells.width), 0
    for first in range(-1, 2):
        for second in range(-1, 2):
            row = centre + (first * _SIDE + second) * _SIDE
            for j in range(np.searchsorted(cells.keys, row - 1), np.searchsorted(cells.keys, row + 2)):
                squared = 0.0
                for axis in range(len(point)):
                    squared += (cells.positions[j, axis] - point[axis]) ** 2
                if squared <= cells.radius**2:
                    indices[found], distances[found] = cells.order[j], np.sqrt(squared)
                    found += 1
    return found


@njit(cache=True, nogil=True)
def _key(point: Floats, width: float) -> int:
    key = 0
    for axis in range(3):
        cell = np.floor(point[axis] / width) if axis < len(point) else 0.0
        key = key * _SIDE + int(min(max(cell + _SIDE // 2, 1), _SIDE - 2))
    return key


@njit(cache=True, nogil=True)
def _keys(positions: Floats, width: float) -> NDArray[np.int64]:
    return np.array([_key(point, width) for point in positions], dtype=np.int64)
