"""The coarser grid on which weights may be computed (Yang et al. 2009), and bands of rows that respect it."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from cycleda.grids.base import Floats


def node_indices(size: int, stride: int) -> NDArray[np.intp]:
    """Return the indices along an axis at which weights are computed: every `stride`-th, and the last."""
    return np.append(np.arange(0, size - 1, stride), size - 1)


def interpolation_weights(size: int, stride: int) -> tuple[NDArray[np.intp], NDArray[np.intp], Floats]:
    """Return what is needed to interpolate linearly from the nodes to every index along an axis.

    Returns:
        The number of the node before each index, that of the node after it, and the second one's weight, each [size].
        At a node both are that node, and the weight is 0.
    """
    nodes, index = node_indices(size, stride), np.arange(size)
    before, after = np.searchsorted(nodes, index, side="right") - 1, np.searchsorted(nodes, index)
    return before, after, (index - nodes[before]) / np.maximum(nodes[after] - nodes[before], 1)


@dataclass(frozen=True)
class Band:
    """A band of the grid's first axis, which is one run of bytes on each level of a file.

    Attributes:
        axis: The name of that dimension.
        first: The band's first row.
        stop: The row after its last.
    """

    axis: str
    first: int
    stop: int

    def __str__(self) -> str:
        return f"{self.first}-{self.stop}"

    @property
    def selection(self) -> dict[str, slice]:
        """The band as an index into fields."""
        return {self.axis: self.rows}

    @property
    def rows(self) -> slice:
        """The band's rows."""
        return slice(self.first, self.stop)

    def with_halo(self, size: int, stride: int) -> slice:
        """Return the rows out to the nodes on either side, so that the band's own nodes are those of the whole grid.

        Args:
            size: The number of rows in the whole grid.
            stride: The number of rows from one node to the next. With 1 there is no halo.
        """
        return slice(self.first // stride * stride, min(-(-(self.stop - 1) // stride) * stride + 1, size))


def split_rows(axis: str, size: int, count: int) -> list[Band]:
    """Split the `size` rows of an axis into `count` bands of nearly equal height, but at most one for each row."""
    count = min(count, size)
    return [Band(axis, *ends) for ends in pairwise(size * i // count for i in range(count + 1))]
