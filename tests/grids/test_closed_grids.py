"""Grids that go around the Earth, and winds near a pole."""

import numpy as np
import pytest
import xarray as xr

from cycleda.grids import grid_of
from cycleda.grids.derivatives import gradient_operator
from cycleda.grids.modes import build_spectral_basis
from cycleda.observations.operators.hofx import observe
from cycleda.observations.operators.linearization import linearize
from cycleda.observations.table import make_table
from tests.grids.test_grids import on_axes, on_mesh

BELT, GLOBE, AROUND = np.arange(-30.0, 31, 4), np.arange(-90.0, 91, 4.5), np.arange(0.0, 360, 4)
NORTH, EAST = np.meshgrid(BELT, AROUND, indexing="ij")
CLOSED = {
    "belt": on_axes(BELT, AROUND),
    "belt, westward from 100": on_axes(BELT[::-1], 100 - AROUND),
    "belt, repeated column": on_axes(BELT, np.arange(-180.0, 181, 4)),
    "belt, uneven": on_axes(BELT, AROUND + 8 * np.sin(np.radians(AROUND))),
    "up to one pole": on_axes(GLOBE[13:], AROUND),
    "globe, repeated column": on_axes(GLOBE, np.arange(0.0, 361, 4)),
    "globe, halo": on_axes(GLOBE, np.arange(-4.0, 365, 4)),
    "globe, westward": on_axes(GLOBE, AROUND[::-1]),
    "globe as a mesh": on_mesh(*np.meshgrid(GLOBE, AROUND, indexing="ij")),
    "wavy mesh": on_mesh(NORTH + 3 * np.sin(np.radians(2 * EAST)), (EAST + NORTH / 3) % 360),
    "transposed mesh": on_mesh(NORTH.T, EAST.T),
    "transposed globe": on_mesh(*np.meshgrid(GLOBE, AROUND)),
}


def wave(latitude, longitude):
    return np.cos(np.radians(latitude)) * np.sin(np.radians(longitude))


@pytest.mark.parametrize("grid", CLOSED.values(), ids=CLOSED)
def test_interpolation_derivatives_and_areas_have_no_seam(grid):
    sites = np.tile([-20.3, 11.0], 720), np.arange(1440) / 2 - 360
    field, longitude = wave(*grid.locations()), np.radians(grid.locations()[1])
    assert grid.contains(*sites).all()
    np.testing.assert_allclose(grid.interpolation(*sites)(field), wave(*sites), atol=2e-3)
    np.testing.assert_allclose(6.371e6 * gradient_operator(grid)(field)[0], np.cos(longitude), atol=0.01)
    assert grid.area_weights() @ np.cos(longitude) == pytest.approx(0, abs=1e-3)


@pytest.mark.parametrize("grid", CLOSED.values(), ids=CLOSED)
def test_correlations_are_gaussian_across_the_seam(grid):
    modes, positions = build_spectral_basis(grid, 1500), grid.positions(*grid.locations()) / grid.radius_km
    for point in (0, len(positions) // 2):
        spike = 1.0 * (np.arange(len(positions)) == point)
        distance = grid.radius_km * np.arccos(np.clip(positions @ positions[point], -1, 1))
        correlation = modes(modes.amplitudes(1500) ** 2 * modes.adjoint(spike))
        np.testing.assert_allclose(correlation, np.exp(-0.5 * (distance / 1500) ** 2), atol=0.02)


def test_a_grid_that_lacks_a_column_stays_open():
    for latitude in (BELT, GLOBE):
        assert on_axes(latitude, AROUND[:-1]).contains(np.zeros(2), np.array([350.0, 356])).tolist() == [True, False]


@pytest.mark.parametrize("pole", [90, -90])
@pytest.mark.parametrize("kind", ["stereographic", "coarse globe"])
def test_a_uniform_wind_crosses_the_pole_in_the_operator_and_its_tangent(kind, pole):
    def wind(longitude):
        return {"u": -20 * np.sin(np.radians(longitude)), "v": -20 * np.sign(pole) * np.cos(np.radians(longitude))}

    x, y = np.meshgrid(np.arange(-4.5, 5), np.arange(-4.0, 5))
    north, east = pole - np.sign(pole) * np.hypot(x, y), np.degrees(np.arctan2(y, x))
    if kind == "coarse globe":
        north, east = np.meshgrid(np.arange(-89.0, 90, 2), np.arange(0.0, 360, 30), indexing="ij")
    upper = {
        name: np.stack([values] * 2) for name, values in (wind(east) | {"t": 0 * east + 250, "q": 0 * east}).items()
    }
    surface = {"latitude": north, "longitude": east, "orography": 0 * east}
    state = xr.Dataset(
        {name: (("level", "y", "x"), values) for name, values in upper.items()} | {"ps": (("y", "x"), 0 * east + 1e5)},
        {name: (("y", "x"), values) for name, values in surface.items()} | {"level": [0.3, 0.9]},
    )
    latitude, longitude = np.sign(pole) * np.array([90, 90, 89.8, 89.3, 88]), np.array([0.0, 75, -60, 170, 44])
    for name, expected in wind(longitude).items():
        where = {"latitude": latitude, "longitude": longitude, "pressure": 5e4, "time": "2024-01-01"}
        table = make_table(**where, variable=name, value=expected)
        np.testing.assert_allclose(observe(state, table), expected, atol=0.02)
        tangent = linearize(state, table).tangent(state.assign(t=0 * state.t, ps=0 * state.ps))
        np.testing.assert_allclose(tangent, expected, atol=0.02)
    assert grid_of(state).contains(latitude, longitude).all()
