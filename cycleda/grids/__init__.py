"""Horizontal grids, and the fields that live on them."""

import xarray as xr

from cycleda.grids.base import Grid
from cycleda.grids.ring import Ring
from cycleda.grids.sphere import GlobalGrid


def grid_of(fields: xr.Dataset) -> Grid:
    """The grid that the coordinates of these fields describe."""
    if Ring.dims[0] in fields.dims:
        return Ring(fields.sizes[Ring.dims[0]])
    return GlobalGrid(fields["latitude"].values, fields["longitude"].values)
