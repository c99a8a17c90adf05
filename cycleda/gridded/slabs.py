"""Reading a netCDF variable one horizontal slab at a time, without paying xarray's fixed cost for each small one."""

import math
from collections import deque
from collections.abc import Callable, Collection
from pathlib import Path
from uuid import uuid4

import numpy as np
import xarray as xr

from cycleda.gridded.netcdf_files import read_values
from cycleda.grids.base import Floats

_MAX_BLOCK_VALUES = 2**18

# The latest blocks of all readers, so that memory does not grow with the files. It must keep no file open.
_BLOCKS: deque[tuple[object, Floats]] = deque(maxlen=16)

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
        self._identity = uuid4()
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
                return self._read_block(others, block * count, count)[index]
        return self._load(self._variable.isel(where))

    def _read_block(self, others: _Indices, first: int, count: int) -> Floats:
        key = self._identity, others, first
        if (block := next((values for own, values in list(_BLOCKS) if own == key), None)) is None:
            part = self._variable.isel({**dict(others), self._along: slice(first, first + count)})
            _BLOCKS.appendleft((key, block := np.moveaxis(self._load(part), part.dims.index(self._along), 0)))
        return block

    def _load(self, part: xr.Variable) -> Floats:
        values = read_values(part, self._path)
        return self._finish(values) if self._finish else values
