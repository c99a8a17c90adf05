"""Variables whose values are read when they are used. It is the only file that imports from `xarray.core`.

xarray documents `explicit_indexing_adapter` and `LazilyIndexedArray` for backends, but not the wrappers that cache
values and allow assignment.
"""

from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray
from xarray.backends import BackendArray
from xarray.core import indexing

from cycleda.gridded.pieces import Piece

# From the indices along the axes that come before the rows and columns, to a piece and the index of its level.
Slabs = dict[tuple[int, ...], tuple[Piece, int]]


def make_lazy_array(slabs: Slabs, shape: tuple[int, ...]) -> Any:
    """Return float32 data [..., row, column] for an `xarray.Variable`, which reads only the slabs that are selected."""
    lazy: Any = indexing.LazilyIndexedArray(_SlabArray(slabs, shape))
    return indexing.MemoryCachedArray(indexing.CopyOnWriteArray(lazy))


class _SlabArray(BackendArray):
    """Horizontal slabs, read one at a time. Those that no file holds are NaN."""

    def __init__(self, slabs: Slabs, shape: tuple[int, ...]) -> None:
        self.slabs, self.shape, self.dtype = slabs, shape, np.dtype(np.float32)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._read)

    def __deepcopy__(self, memo: dict[int, Any]) -> "_SlabArray":
        return self

    def _read(self, key: tuple[Any, ...]) -> NDArray[np.float32]:
        chosen = [np.arange(size)[part] for size, part in zip(self.shape, key, strict=True)]
        *leading, rows, columns = map(np.atleast_1d, chosen)
        values = np.full([indices.size for indices in chosen], np.nan, self.dtype)
        for target, place in zip(np.ndindex(values.shape[:-2]), product(*leading), strict=True):
            if place in self.slabs:
                piece, level = self.slabs[place]
                values[target] = piece.read(level)[rows][:, columns]
        return values.reshape([len(indices) for indices in chosen if indices.ndim])
