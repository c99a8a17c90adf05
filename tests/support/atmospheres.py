"""Small grids of every kind, and made-up weather on them."""

import numpy as np
import pyproj
import xarray as xr

from cycleda.grids.derivatives import WindFromPotentials, gradient_operator
from cycleda.grids.modes import build_spectral_basis
from cycleda.grids.regional import RegionalGrid
from cycleda.grids.ring import Ring


def projected_grid(definition, rows=24, columns=30, km=80.0):
    x, y = np.meshgrid(*(1e3 * km * (np.arange(count) - count / 2 + 0.3) for count in (columns, rows)))
    longitude, latitude = pyproj.Proj(definition + " +R=6371000")(x, y, inverse=True)
    return RegionalGrid(latitude, longitude)


REGIONS = {
    "lambert across 180": projected_grid("+proj=lcc +lat_0=45 +lon_0=178 +lat_1=30 +lat_2=60"),
    "over the south pole": projected_grid("+proj=stere +lat_0=-90 +lon_0=20"),
    "latitude and longitude": RegionalGrid(
        *np.meshgrid(np.arange(55, 35, -1.0), np.arange(-15, 15.0), indexing="ij"), ("latitude", "longitude")
    ),
}

SIGMA = np.array([0.2, 0.5, 0.8, 0.95])


def on_grid(grid, leading=(), **arrays):
    """Fields from arrays [..., level, column] or [..., column]."""
    latitude, longitude = grid.locations()
    if grid.dims == ("latitude", "longitude"):
        where = {"latitude": latitude[:: grid.shape[1]], "longitude": longitude[: grid.shape[1]]}
    else:
        where = {"latitude": (grid.dims, grid.latitude), "longitude": (grid.dims, grid.longitude)}
    fields = {
        name: ((*leading, *["level"] * (name != "ps"), *grid.dims), values.reshape(*values.shape[:-1], *grid.shape))
        for name, values in arrays.items()
    }
    return xr.Dataset(fields, where | {"level": SIGMA, "orography": (grid.dims, np.zeros(grid.shape))})


def balanced_ensemble(grid, members, length_km, seed=0):
    """An ensemble whose errors are in geostrophic and hydrostatic balance, but for some noise of the same scale."""
    if isinstance(grid, Ring):
        modes = build_spectral_basis(grid, length_km)
        noise = np.random.default_rng(seed).standard_normal((members, modes.size))
        return xr.Dataset({"x": (("member", "point"), 2 + modes(noise * modes.amplitudes(length_km)))})
    modes, random = build_spectral_basis(grid, length_km), np.random.default_rng(seed)

    def smooth(*shape):
        return modes(random.standard_normal((members, *shape, modes.size)) * modes.amplitudes(length_km))

    height, coriolis = -np.log(SIGMA)[:, None], 1.458e-4 * np.sin(np.radians(grid.locations()[0]))
    ground, shear = 1e3 * length_km * smooth(1), 2e3 * length_km * smooth(1)
    psi = ground + height * shear + 1e2 * length_km * smooth(4)
    u, v = WindFromPotentials(gradient_operator(grid))(np.stack([psi, 2e2 * length_km * smooth(4)]))
    t = 288 * SIGMA[:, None] ** 0.19 + coriolis * shear / 287 + 0.1 * smooth(4)
    q = 8e-3 * SIGMA[:, None] ** 4 * (1 + 0.05 * smooth(4))
    return on_grid(grid, ["member"], u=u, v=v, t=t, q=q, ps=1e5 + 1.2 * coriolis * ground[:, 0] + 10 * smooth())
