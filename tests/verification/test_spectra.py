import numpy as np
import pytest
import xarray as xr

from cycleda.verification.spectra import kinetic_energy_spectrum


@pytest.mark.parametrize(("dim", "km"), [("latitude", 444.8), ("longitude", 222.4)])
def test_a_wave_keeps_its_length_on_cells_that_are_not_square(dim, km):
    """Twenty cells to the wave, on cells of 0.2 by 0.1 degrees at the equator, where a degree is 111.2 km."""
    axes = {"latitude": 0.2 * (np.arange(40) - 19.5), "longitude": 0.1 * np.arange(80)}
    calm = xr.DataArray(np.zeros((40, 80)), axes)
    wave = xr.DataArray(np.cos(2 * np.pi * (np.arange(len(axes[dim])) + 0.5) / 20), dims=dim)
    table = kinetic_energy_spectrum(xr.Dataset({"u": calm + wave, "v": calm}), None)
    assert table.loc[table["energy"].idxmax(), "wavelength_km"] == pytest.approx(km, rel=0.01)
