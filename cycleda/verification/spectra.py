"""Kinetic-energy spectra of a limited area, by the discrete cosine transform (Denis et al. 2002)."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.fft import dctn

from cycleda.grids import grid_of
from cycleda.grids.base import Floats, to_cartesian
from cycleda.grids.sphere import GlobalGrid
from cycleda.observations.settings import Domain
from cycleda.verification.settings import inside

MIDLATITUDES = Domain(south=20, north=70)  # what stands for a global grid when there is no box
SMALLEST_SIDE = 4


def kinetic_energy(u: Floats, v: Floats, row_metres: float, column_metres: float) -> pd.DataFrame:
    """Winds are [..., row, column], and the spectra are averaged over the leading axes. A missing value gives NaN.

    Mode (m, n) has the wavenumber pi sqrt((m / Ly)^2 + (n / Lx)^2). Bands are pi / min(Lx, Ly) wide and end at two
    grid lengths. The energy is a density, in m3 s-2.
    """
    rows, columns = u.shape[-2:]
    power = sum(dctn(np.asarray(wind, float), axes=(-2, -1), norm="ortho") ** 2 for wind in (u, v))
    energy = np.reshape(power, (-1, rows, columns)).mean(axis=0) / (2 * rows * columns)
    height, width = rows * row_metres, columns * column_metres
    band = np.pi / min(height, width)
    index = np.rint(np.pi * np.hypot(np.arange(rows)[:, None] / height, np.arange(columns) / width) / band).astype(int)
    kept = np.arange(1, round(min(height, width) / max(row_metres, column_metres)))
    density = np.bincount(index.ravel(), energy.ravel())[kept] / band
    return pd.DataFrame({"wavenumber": kept * band, "wavelength_km": 2e-3 * np.pi / (kept * band), "energy": density})


def spectrum(fields: xr.Dataset, box: Domain | None) -> pd.DataFrame | None:
    """Of the rows and columns that reach into the box, averaged over the levels that are whole there, if any is."""
    grid = grid_of(fields)
    shape = tuple(fields.sizes[dim] for dim in grid.dims)
    latitude, longitude = (degrees.reshape(shape) for degrees in grid.locations())
    whole_globe = isinstance(grid, GlobalGrid)
    box = box or (MIDLATITUDES if whole_globe else None)
    chosen = inside(box, latitude, longitude)
    rows, columns = np.flatnonzero(chosen.any(axis=1)), np.flatnonzero(chosen.any(axis=0))
    if box and whole_globe:
        columns = columns[np.argsort((longitude[0, columns] - box.west) % 360)]
    if min(len(rows), len(columns)) < SMALLEST_SIDE:
        return None
    u, v = (fields[name].values.reshape(-1, *shape)[:, rows][:, :, columns] for name in ("u", "v"))
    if not (whole := np.isfinite(u + v).all(axis=(1, 2))).any():
        return None
    points = 1e3 * to_cartesian(latitude, longitude)[rows][:, columns]
    spacings = (float(np.linalg.norm(np.diff(points, axis=axis), axis=-1).mean()) for axis in (0, 1))
    return kinetic_energy(u[whole], v[whole], *spacings)
