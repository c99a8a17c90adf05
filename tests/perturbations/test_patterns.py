from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
import xarray as xr

from cycleda.base.randomness import generator
from cycleda.grids.ring import Ring
from cycleda.grids.sphere import GlobalGrid
from cycleda.perturbations.patterns import basis, evolve
from cycleda.perturbations.settings import PerturbationSettings
from cycleda.perturbations.tendencies import draw

STEP = timedelta(minutes=30)


@pytest.mark.parametrize(
    ("grid", "length_km", "tolerance"), [(GlobalGrid.gaussian(32), 1200, 0.04), (Ring(200), 3000, 0.04)]
)
def test_the_exact_covariance_is_gaussian_with_unit_variance_everywhere(grid, length_km, tolerance):
    modes = basis(grid, length_km)
    root = modes.synthesise(np.eye(modes.size)).reshape(modes.size, -1)
    np.testing.assert_allclose((root**2).sum(axis=0), 1, atol=1e-10)
    positions = grid.positions(*grid.locations()) / grid.radius_km
    for point in (0, len(positions) // 2 + 3, len(positions) - 1):  # beside a pole, the equator and the seam
        distance = grid.radius_km * np.arccos(np.clip(positions @ positions[point], -1, 1))
        np.testing.assert_allclose(root[:, point] @ root, np.exp(-0.5 * (distance / length_km) ** 2), atol=tolerance)


def test_coefficients_keep_their_variance_and_forget_at_the_set_rate():
    random = np.random.default_rng(0)
    first = random.standard_normal(40_000)
    series = evolve(first, 24, 1 / 12, random)
    assert series[-1].var() == pytest.approx(1, abs=0.03)
    assert np.mean(first * series[11]) == pytest.approx(np.exp(-1), abs=0.02)


@pytest.fixture
def member():
    grid = GlobalGrid.gaussian(32)
    coordinates = {"level": [0.1, 0.5, 1.0], "latitude": grid.latitude, "longitude": grid.longitude}
    return xr.Dataset({"t": (list(coordinates), np.zeros((3, 32, 64)))}, coordinates)


def drawn(member, number=1, hour=0, **settings):
    time = datetime(2020, 1, 1, hour, tzinfo=UTC)
    return draw(PerturbationSettings(**settings), member, 12, STEP, lambda purpose: generator(1, purpose, time, number))


def correlation(first, second):
    return np.corrcoef(first.ravel(), second.ravel())[0, 1]


@pytest.mark.parametrize(
    ("scheme", "active"), [("none", ""), ("sppt", "sppt"), ("spdt", "spdt"), ("spht", "sppt spdt")]
)
def test_the_scheme_chooses_the_tendencies(member, scheme, active):
    factors, carried = drawn(member, scheme=scheme)
    assert [name for name in ("sppt", "spdt") if getattr(factors, name) is not None] == active.split()
    assert list(carried) == [f"{name}_pattern" for name in active.split()]


def test_patterns_differ_by_member_and_scheme_and_follow_their_settings(member):
    one, other = (drawn(member, number, scheme="spht", sppt={"std": 2}, spdt={"std": 0.2})[0] for number in (1, 2))
    assert abs(correlation(one.sppt[:, -1], one.spdt[:, -1])) < 0.15
    assert abs(correlation(one.sppt, other.sppt)) < 0.15
    assert (one.sppt.min(), one.sppt.max()) == (-1, 1)
    assert one.spdt[:, -1].std() == pytest.approx(0.2, rel=0.15)
    np.testing.assert_allclose(one.spdt[:, 0], one.spdt[:, -1] * np.exp(0.1 - 1), rtol=1e-5)


def test_the_pattern_continues_from_what_the_member_carries(member):
    first, carried = drawn(member, scheme="sppt")
    continued, restarted = (drawn(state, hour=6, scheme="sppt")[0] for state in (member.assign(carried), member))
    assert correlation(first.sppt[-1], continued.sppt[0]) == pytest.approx(np.exp(-0.5 / 6), abs=0.04)
    assert abs(correlation(first.sppt[-1], restarted.sppt[0])) < 0.25
