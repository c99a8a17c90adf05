"""Horizontal grids, and the fields that live on them."""

from functools import lru_cache

import numpy as np
import xarray as xr

from cycleda.grids.base import Floats, Grid
from cycleda.grids.regional import RegionalGrid, has_axes
from cycleda.grids.ring import Ring
from cycleda.grids.sphere import GlobalGrid, count_columns_per_turn


def grid_of(fields: xr.Dataset) -> Grid:
    """Return the ring, global or regional grid that the coordinates of these fields describe.

    Recently used global and regional grids are cached, so fields with equal coordinates share one object.
    """
    if "point" in fields.dims:
        return Ring(fields.sizes["point"])
    latitude, longitude = (np.asarray(fields.variables[name].values, float) for name in ("latitude", "longitude"))
    dims = tuple(map(str, fields.variables["latitude"].dims))
    if latitude.ndim == 1:
        dims = GlobalGrid.dims
        if _covers_the_globe(latitude, longitude):
            return _global_grid(latitude.tobytes(), longitude.tobytes(), dims)
        latitude, longitude = np.meshgrid(latitude, longitude, indexing="ij")
    elif _covers_the_globe(latitude[:, 0], longitude[0]) and has_axes(latitude, longitude):
        return _global_grid(latitude[:, 0].tobytes(), longitude[0].tobytes(), dims)
    return _regional_grid(latitude.tobytes(), longitude.tobytes(), latitude.shape, dims)


def _covers_the_globe(latitude: Floats, longitude: Floats) -> bool:
    if min(len(latitude), len(longitude)) < 2:
        return False
    reach = 90 - 1.01 * np.abs(np.diff(latitude)).max()
    return bool(latitude.max() >= reach and latitude.min() <= -reach and count_columns_per_turn(longitude))


@lru_cache(maxsize=4)
def _global_grid(latitude: bytes, longitude: bytes, dims: tuple[str, ...]) -> GlobalGrid:
    """Remembered, so that what is derived from a grid can be remembered too."""
    return GlobalGrid(np.frombuffer(latitude), np.frombuffer(longitude), dims)


@lru_cache(maxsize=2)
def _regional_grid(latitude: bytes, longitude: bytes, shape: tuple[int, ...], dims: tuple[str, ...]) -> RegionalGrid:
    """Remembered, because a grid keeps its search tree."""
    return RegionalGrid(np.frombuffer(latitude).reshape(shape), np.frombuffer(longitude).reshape(shape), dims)
