"""Horizontal grids, and the fields that live on them."""

from functools import lru_cache

import numpy as np
import xarray as xr

from cycleda.grids.base import Floats, Grid
from cycleda.grids.regional import RegionalGrid
from cycleda.grids.ring import Ring
from cycleda.grids.sphere import GlobalGrid


def grid_of(fields: xr.Dataset) -> Grid:
    """Return the ring, global or regional grid that the coordinates of these fields describe.

    Recently used global and regional grids are cached, so fields with equal coordinates share one object.
    """
    if "point" in fields.dims:
        return Ring(fields.sizes["point"])
    latitude, longitude = (np.asarray(fields.variables[name].values, float) for name in ("latitude", "longitude"))
    dims = tuple(map(str, fields.variables["latitude"].dims))
    if latitude.ndim == 1:
        if _covers_the_globe(latitude, longitude):
            return _global_grid(latitude.tobytes(), longitude.tobytes())
        (latitude, longitude), dims = np.meshgrid(latitude, longitude, indexing="ij"), GlobalGrid.dims
    return _regional_grid(latitude.tobytes(), longitude.tobytes(), latitude.shape, dims)


def _covers_the_globe(latitude: Floats, longitude: Floats) -> bool:
    even = np.abs(np.diff(longitude) % 360 * len(longitude) / 360 - 1).max() < 1e-2
    reach = 90 - 1.01 * np.abs(np.diff(latitude)).max()
    return bool(even and latitude.max() >= reach and latitude.min() <= -reach)


@lru_cache(maxsize=4)
def _global_grid(latitude: bytes, longitude: bytes) -> GlobalGrid:
    """Remembered, so that what is derived from a grid can be remembered too."""
    return GlobalGrid(np.frombuffer(latitude), np.frombuffer(longitude))


@lru_cache(maxsize=2)
def _regional_grid(latitude: bytes, longitude: bytes, shape: tuple[int, ...], dims: tuple[str, ...]) -> RegionalGrid:
    """Remembered, because a grid keeps its search tree."""
    return RegionalGrid(np.frombuffer(latitude).reshape(shape), np.frombuffer(longitude).reshape(shape), dims)
