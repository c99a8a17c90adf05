import numpy as np
import pytest
import xarray as xr

from cycleda.grids import grid_of
from cycleda.grids.regional import RegionalGrid
from cycleda.grids.ring import Ring
from cycleda.grids.sphere import GlobalGrid


def on_axes(latitude, longitude):
    return grid_of(xr.Dataset(coords={"latitude": latitude, "longitude": longitude}))


def on_mesh(latitude, longitude):
    return grid_of(xr.Dataset(coords={"latitude": (("j", "i"), latitude), "longitude": (("j", "i"), longitude)}))


def wrap_longitude(longitude):
    return (longitude + 180) % 360 - 180


def conic(row, column, centre):
    """A curved and skewed mesh."""
    across = column - 6 + 0.8 * row
    return 90 - np.hypot(across, 55 - row), centre + np.degrees(np.arctan2(across, 55 - row)) / 0.7


def polar(row, column):
    return 90 - np.hypot(row - 4.3, column - 5) / 2, np.degrees(np.arctan2(row - 4.3, column - 5))


ROW, COLUMN = np.indices((10, 13))
REGIONS = {  # each with the longitude of its middle
    "axes": (on_axes(np.array([30, 31, 33, 37.0]), np.linspace(10, 30, 6)), 20),
    "descending, across 0": (on_axes(np.linspace(60, 40, 5), np.linspace(-20, 20, 9) % 360), 0),
    "across 180": (on_axes(np.linspace(-10, 10, 5), wrap_longitude(np.linspace(160, 200, 9))), 180),
    "up to the pole": (on_axes(np.linspace(80, 90, 6), np.linspace(0, 40, 9)), 20),
    "conic": (on_mesh(*conic(ROW, COLUMN, -100)), -100),
    "conic across 180": (on_mesh(conic(ROW, COLUMN, 180)[0], wrap_longitude(conic(ROW, COLUMN, 180)[1])), 180),
    "conic, flipped": (on_mesh(*(part[::-1].T for part in conic(ROW, COLUMN, 0))), 0),
}
GLOBES = {
    "gaussian": GlobalGrid.gaussian(48),
    "regular, descending": on_axes(np.linspace(90, -90, 61), np.arange(-180.0, 180, 3)),
}
GRIDS = {name: grid for name, (grid, _) in REGIONS.items()} | GLOBES
GRIDS |= {"ring": Ring(12), "polar": on_mesh(*polar(ROW, COLUMN))}


def test_coordinates_tell_the_kind():
    assert isinstance(GLOBES["regular, descending"], GlobalGrid)
    assert isinstance(on_axes(GLOBES["gaussian"].latitude, GLOBES["gaussian"].longitude), GlobalGrid)
    assert isinstance(on_axes(np.linspace(-90, 90, 7), np.linspace(0, 90, 4)), RegionalGrid)
    assert (REGIONS["axes"][0].dims, REGIONS["conic"][0].dims) == (("latitude", "longitude"), ("j", "i"))


@pytest.mark.parametrize("name", GRIDS)
def test_the_adjoint_and_the_grid_s_own_points(name):
    grid, random = GRIDS[name], np.random.default_rng(0)
    sites = grid.random_locations(200, random)
    x, y = random.normal(size=(2, len(grid.area_weights()))), random.normal(size=(2, 200))
    for vector in (False, True):
        to_sites = grid.interpolation(*sites, vector=vector)
        assert np.sum(to_sites(x) * y) == pytest.approx(np.sum(x * to_sites.adjoint(y)))
    assert grid.contains(*sites).all()
    assert grid.contains(*grid.locations()).all()
    assert grid.area_weights().sum() == pytest.approx(1)
    off_pole = np.abs(grid.locations()[0]) < 90
    np.testing.assert_allclose(grid.interpolation(*grid.locations())(x)[:, off_pole], x[:, off_pole], atol=1e-9)


@pytest.mark.parametrize("name", REGIONS)
def test_a_linear_field_is_exact_from_the_surrounding_corners(name):
    grid, middle = REGIONS[name]

    def field(latitude, longitude):
        return 3 + 2 * latitude - 0.7 * wrap_longitude(longitude - middle)

    sites = grid.random_locations(500, np.random.default_rng(0))
    to_sites = grid.interpolation(*sites)
    np.testing.assert_allclose(to_sites(field(*grid.locations())), field(*sites), rtol=0, atol=1e-9)
    assert to_sites.weights.min() > -1e-9


@pytest.mark.parametrize("mapping", [polar, lambda row, column: conic(row, column, 180)])
def test_inside_and_outside_follow_the_mesh(mapping):
    grid, (row, column) = on_mesh(*mapping(ROW, COLUMN)), np.random.default_rng(0).uniform(-5, 17, (2, 3000))
    margin = np.minimum(np.minimum(row, 9 - row), np.minimum(column, 12 - column))
    clear, (latitude, longitude) = np.abs(margin) > 0.02, mapping(row, column)
    np.testing.assert_array_equal(grid.contains(latitude, longitude)[clear], margin[clear] > 0)
    found = grid.interpolation(latitude, longitude)(np.stack([ROW.ravel(), COLUMN.ravel()]))
    np.testing.assert_allclose(found[:, margin > 0], np.stack([row, column])[:, margin > 0], atol=0.02)
    assert not grid.contains(-latitude, longitude + 180).any()
    assert not grid.contains(np.array([np.nan]), np.zeros(1)).any()


@pytest.mark.parametrize("name", GLOBES)
def test_scalars_and_winds_are_smooth_over_the_poles_and_the_date_line(name):
    grid = GLOBES[name]
    sites = np.array([90, 89.5, -88.9, -90, 10, 10, 10]), np.array([30, -140, 75, 0, 179.9, -180, 359.5])

    def scalar(latitude, longitude):
        return np.cos(np.radians(latitude)) * np.cos(np.radians(longitude))

    def eastward(latitude, longitude):
        """Of a rotation about an axis in the equator, which blows straight over the poles."""
        return np.sin(np.radians(latitude)) * np.cos(np.radians(longitude))

    for field, vector in ((scalar, False), (eastward, True)):
        found = grid.interpolation(*sites, vector=vector)(field(*grid.locations()))
        np.testing.assert_allclose(found, field(*sites), atol=2e-3)


def test_the_ring_wraps():
    to_sites = Ring(4).interpolation(np.zeros(3), np.array([45, 337.5, -22.5]))
    np.testing.assert_allclose(to_sites(np.array([0, 2, 4, 8.0])), [1, 2, 2])
