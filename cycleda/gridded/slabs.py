"""Reading a netCDF variable one horizontal slab at a time, without paying xarray's fixed cost for each small one."""

import math
from collections.abc import Callable, Collection
from functools import lru_cache
from pathlib import Path

import xarray as xr

from cycleda.gridded.netcdf_files import read_values
from cycleda.grids.base import Floats

_MAX_BLOCK_VALUES = 2**18

_Indices = tuple[tuple[str, int], ...]


class SlabReader:
    """Reads the slabs of one variable. Once two neighbours are asked for in a row, those around them are read too.

    Args:
        path: The file, for messages.
        variable: Not yet read.
        along: The dimensions along which slabs may be asked for in a row. The first that is longer than 1 counts.
        finish: Applied to the values as they are read.
    """

    def __init__(
        self, path: Path, variable: xr.Variable, along: Collection[object], finish: Callable[[Floats], Floats] | None
    ) -> None:
        self._path, self._variable, self._finish = path, variable, finish
        self._along = next((str(dim) for dim in along if variable.sizes.get(dim, 1) > 1), None)
        self._last: object = None

    def read(self, where: dict[str, int]) -> Floats:
        """Return the values at an index of some dimensions, as `read_values` does. They must not be changed."""
        where = {dim: index for dim, index in where.items() if dim in self._variable.dims}
        size = math.prod(size for dim, size in self._variable.sizes.items() if dim not in where)
        if self._along in where and (count := _MAX_BLOCK_VALUES // max(size, 1)) > 2:
            block, index = divmod(where[self._along], count)
            others = tuple((dim, each) for dim, each in where.items() if dim != self._along)
            last, self._last = self._last, (others, block)
            if last == (others, block):
                return _read_block(self, others, block * count, count)[index]
        return self._load(self._variable.isel(where))

    def load_block(self, others: _Indices, first: int, count: int) -> Floats:
        """Read up to `count` neighbouring slabs from `first` on, as [slab, ...]."""
        part = self._variable.isel({**dict(others), self._along: slice(first, first + count)})
        axis = part.dims.index(self._along)
        return self._load(part).transpose(axis, *(other for other in range(part.ndim) if other != axis))

    def _load(self, part: xr.Variable) -> Floats:
        values = read_values(part, self._path)
        return self._finish(values) if self._finish else values


_read_block = lru_cache(maxsize=16)(SlabReader.load_block)  # shared, so that memory does not grow with open files
