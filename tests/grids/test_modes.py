import numpy as np
import pytest

from cycleda.grids.modes import build_spectral_basis, min_length_scale_km
from cycleda.grids.ring import Ring
from cycleda.grids.sphere import GlobalGrid
from tests.support.atmospheres import REGIONS

CASES = {
    "gaussian": (GlobalGrid.gaussian(32), 1200),
    "regular, north first": (GlobalGrid(np.linspace(90, -90, 37), np.arange(-180, 180, 5.0)), 1000),
    "ring": (Ring(200), 3000),
    "odd ring": (Ring(41), 1500),
} | {name: (grid, 300) for name, grid in REGIONS.items()}


@pytest.mark.parametrize(("grid", "length_km"), CASES.values(), ids=CASES)
def test_the_exact_covariance_is_gaussian_with_no_seam_or_pole(grid, length_km):
    modes = build_spectral_basis(grid, length_km)
    root = modes(np.diag(modes.amplitudes(length_km)))
    np.testing.assert_allclose((root**2).sum(axis=0), 1, atol=0.01)
    positions = grid.positions(*grid.locations()) / grid.radius_km
    for point in (0, len(positions) // 2 + 3, len(positions) - 1):
        distance = grid.radius_km * np.arccos(np.clip(positions @ positions[point], -1, 1))
        np.testing.assert_allclose(root[:, point] @ root, np.exp(-0.5 * (distance / length_km) ** 2), atol=0.02)


@pytest.mark.parametrize(("share", "resolved"), [(1.02, True), (0.9, False)])
def test_the_finest_length_is_where_the_scale_goes_five_per_cent_wrong(share, resolved):
    grid = GlobalGrid.gaussian(48)
    modes = build_spectral_basis(grid, length := share * min_length_scale_km(grid))
    actual = np.sqrt(2 / np.sum((modes.amplitudes(length) * modes.wavenumbers) ** 2))
    assert (actual < 1.05 * length) == resolved
