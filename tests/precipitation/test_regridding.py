import numpy as np
import pytest

from cycleda.gridded.pieces import Mesh
from cycleda.grids.base import to_cartesian, to_degrees
from cycleda.precipitation.cells import Cells
from cycleda.precipitation.regridding import build_regridder


def rotate_mesh(latitude, longitude, angle):
    turn = np.array([[np.cos(angle), 0, -np.sin(angle)], [0, 1, 0], [np.sin(angle), 0, np.cos(angle)]])
    return to_degrees(to_cartesian(*np.meshgrid(latitude, longitude, indexing="ij")) @ turn.T)


MESHES = {
    "global": (np.linspace(90, -90, 61), np.arange(0, 360, 3.0)),
    "westward across the date line": (np.arange(-10, 10, 0.7), np.arange(190, 170, -0.9)),
    "rotated": rotate_mesh(np.arange(-8, 8.0), np.arange(-9, 9.0), 0.7),
    "rotated across the date line": rotate_mesh(np.arange(-8, 8.0), np.arange(171, 189.0), 0.7),
    "over the pole": rotate_mesh(np.arange(-8, 8.0), np.arange(-9, 9.0), 1.55),
}


def test_the_papers_conversion_to_half_a_degree():
    """Their appendix 4: nine points, weighted 1, 2 and 4 sixteenths."""
    cells = Cells(Mesh(np.arange(1, -1.1, -0.25), np.arange(0, 2, 0.25), ""))
    field, regrid = np.random.default_rng(0).random((9, 8)), build_regridder(cells, 0.5)
    pixel = list(regrid.latitude).index(0.25), list(regrid.longitude).index(0.75)
    assert regrid(field)[0][pixel] == pytest.approx((field[2:5, 2:5] * np.outer([1, 2, 1], [1, 2, 1])).sum() / 16, 1e-4)


@pytest.mark.parametrize("degrees", [0.5, 5])
@pytest.mark.parametrize("name", MESHES)
def test_the_total_is_conserved_and_rain_stays_where_it_fell(name, degrees):
    cells = Cells(Mesh(*MESHES[name], ""))
    regrid, random = build_regridder(cells, degrees), np.random.default_rng(0)
    field = np.where(random.random(cells.mesh.shape) < 0.3, np.nan, random.gamma(0.5, 9, cells.mesh.shape))
    mean, area = regrid(field)
    assert np.nansum(mean * area) == pytest.approx(np.nansum(field * cells.areas), 1e-8)
    assert np.nanmin(mean) >= 0 and len(regrid.longitude) <= 360 / degrees

    direction = np.array([0.5, 0.6, 0.6]) / 6371
    mean, area = regrid(to_cartesian(*cells.centres) @ direction)
    expected = to_cartesian(*np.meshgrid(regrid.latitude, regrid.longitude, indexing="ij")) @ direction
    assert np.abs(mean - expected)[area > 0].max() < np.radians(0.75 * (degrees + (3 if name == "global" else 1)))


def test_areas_are_those_of_the_sphere():
    assert Cells(Mesh(*MESHES["global"], "")).areas.sum() == pytest.approx(4 * np.pi * 6371**2)
    upright = Cells(Mesh(np.arange(-8, 8.0), np.arange(-9, 9.0), ""))
    assert Cells(Mesh(*MESHES["rotated"], "")).areas == pytest.approx(upright.areas, 2e-3)


def test_a_band_around_the_earth_has_no_seam():
    cells = Cells(Mesh(np.arange(-50, 51, 10.0), np.arange(0, 360, 10.0), ""))
    north, east = np.array([0.0, 54, 56]), np.array([-5.0, 0, 0])
    assert cells.contains(north, east).tolist() == [True, True, False]
    assert cells.interpolation(north, east)(np.add(*cells.centres).ravel())[:2] == pytest.approx([175, 50])
