"""The coarser grid on which weights may be computed (Yang et al. 2009), and bands of rows that respect it."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from cycleda.grids.base import Floats


def nodes(size: int, stride: int) -> NDArray[np.intp]:
    """Every n-th index, and the last."""
    return np.append(np.arange(0, size - 1, stride), size - 1)


def between(size: int, stride: int) -> tuple[NDArray[np.intp], NDArray[np.intp], Floats]:
    """For each index, the nodes before and after it, and the share of the second. A node is both its own."""
    at, index = nodes(size, stride), np.arange(size)
    before, after = np.searchsorted(at, index, side="right") - 1, np.searchsorted(at, index)
    return before, after, (index - at[before]) / np.maximum(at[after] - at[before], 1)


@dataclass(frozen=True)
class Tile:
    """A band of the grid's first axis, which is one run of bytes on each level of a file."""

    axis: str
    first: int
    stop: int

    @property
    def rows(self) -> slice:
        return slice(self.first, self.stop)

    def with_halo(self, size: int, stride: int) -> slice:
        """Out to the nodes on either side, so that the band's own nodes are those of the whole grid."""
        return slice(self.first // stride * stride, min(-(-(self.stop - 1) // stride) * stride + 1, size))


def tiles(axis: str, size: int, count: int) -> list[Tile]:
    count = min(count, size)
    return [Tile(axis, *ends) for ends in pairwise(size * i // count for i in range(count + 1))]
