import numpy as np
import pytest

from cycleda.grids.derivatives import WindFromPotentials, absolute_vorticity, gradient_operator
from cycleda.grids.sphere import GlobalGrid
from tests.support.atmospheres import REGIONS

GRIDS = {
    "gaussian": GlobalGrid.gaussian(48),
    "with both poles": GlobalGrid(np.linspace(90, -90, 61), np.arange(-180, 180, 3.0)),
} | REGIONS


@pytest.mark.parametrize("grid", GRIDS.values(), ids=GRIDS)
def test_rotation_about_a_tilted_axis_has_its_closed_form_everywhere(grid):
    phi, lam = map(np.radians, grid.locations())
    tilt, speed, radius = 1.0, 20, 6.371e6
    along_axis = np.sin(phi) * np.cos(tilt) - np.cos(lam) * np.cos(phi) * np.sin(tilt)
    u = speed * (np.cos(phi) * np.cos(tilt) + np.cos(lam) * np.sin(phi) * np.sin(tilt))
    v = -speed * np.sin(lam) * np.sin(tilt)
    psi, wind = -radius * speed * along_axis, WindFromPotentials(gradient_operator(grid))
    np.testing.assert_allclose(wind(np.stack([psi, 0 * psi])), [u, v], atol=0.3)
    np.testing.assert_allclose(wind(np.stack([0 * psi, psi])), [v, -u], atol=0.3)
    relative = absolute_vorticity(grid, u, v) - 1.4584e-4 * np.sin(phi)
    np.testing.assert_allclose(relative * radius / speed, 2 * along_axis, atol=0.03)
