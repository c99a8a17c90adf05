"""Kinetic-energy spectra of a limited area, by the discrete cosine transform (Denis et al. 2002)."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.fft import dctn

from cycleda.grids import grid_of
from cycleda.grids.base import Floats, to_cartesian
from cycleda.grids.sphere import GlobalGrid
from cycleda.observations.settings import Domain
from cycleda.verification.settings import in_box

MIDLATITUDES = Domain(south=20, north=70)  # what stands for a global grid when there is no box
MIN_SIDE = 4


def dct_spectrum(u: Floats, v: Floats, row_metres: float, column_metres: float) -> pd.DataFrame:
    """Compute the kinetic-energy spectrum of winds on a rectangle (Denis et al. 2002).

    Mode (m, n) of the discrete cosine transform has the wavenumber

      k = pi sqrt((m / Ly)^2 + (n / Lx)^2).

    Bands are pi / min(Lx, Ly) wide and end at two grid lengths.

    Args:
        u: Wind [..., row, column] in m/s. Spectra are averaged over the leading axes. A missing value gives NaN.
        v: The other component, of the same shape.
        row_metres: The distance between rows.
        column_metres: The distance between columns.

    Returns:
        A row for each band: wavenumber in rad/m, wavelength_km, and energy as a density in m3 s-2.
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


def average_spectra(spectra: list[pd.DataFrame]) -> pd.DataFrame:
    """Average spectra, each labelled by a column `source`, for each source and wavenumber."""
    return pd.concat(spectra).groupby(["source", "wavenumber", "wavelength_km"], sort=False, as_index=False).mean()


def kinetic_energy_spectrum(fields: xr.Dataset, box: Domain | None) -> pd.DataFrame | None:
    """Compute the kinetic-energy spectrum of the rows and columns that reach into a box.

    Args:
        fields: They hold u and v. The levels with no missing wind in that area are averaged.
        box: By default the whole of a regional grid, or 20 to 70 N of a global one.

    Returns:
        The table of `dct_spectrum`, or None if the area is too small or no level is complete.
    """
    grid = grid_of(fields)
    shape = tuple(fields.sizes[dim] for dim in grid.dims)
    latitude, longitude = (degrees.reshape(shape) for degrees in grid.locations())
    whole_globe = isinstance(grid, GlobalGrid)
    box = box or (MIDLATITUDES if whole_globe else None)
    chosen = in_box(box, latitude, longitude)
    rows, columns = np.flatnonzero(chosen.any(axis=1)), np.flatnonzero(chosen.any(axis=0))
    if box and whole_globe:
        columns = columns[np.argsort((longitude[0, columns] - box.west) % 360)]
    if min(len(rows), len(columns)) < MIN_SIDE:
        return None
    u, v = (fields[name].values.reshape(-1, *shape)[:, rows][:, :, columns] for name in ("u", "v"))
    if not (complete := np.isfinite(u + v).all(axis=(1, 2))).any():
        return None
    points = 1e3 * to_cartesian(latitude, longitude)[rows][:, columns]
    spacings = (float(np.linalg.norm(np.diff(points, axis=axis), axis=-1).mean()) for axis in (0, 1))
    return dct_spectrum(u[complete], v[complete], *spacings)
