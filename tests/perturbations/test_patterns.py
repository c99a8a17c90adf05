from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
import xarray as xr

from cycleda.base.randomness import seeded_rng
from cycleda.base.thermodynamics import relative_humidity, saturation_vapour_pressure, specific_humidity
from cycleda.grids.sphere import GlobalGrid
from cycleda.perturbations.limiter import limit_humidity
from cycleda.perturbations.patterns import Pattern
from cycleda.perturbations.settings import PerturbationSettings, Sppt
from cycleda.perturbations.tendencies import draw_perturbations, unresolved_scale_warnings, vertical_taper
from tests.support.atmospheres import REGIONS

STEP = timedelta(minutes=30)


def sampled(grid, settings, steps=1500, step=timedelta(hours=6)):
    pattern, random = Pattern.on(grid, settings), np.random.default_rng(0)
    return pattern.fields(pattern.evolve(random.standard_normal(pattern.size), steps, step, random))


@pytest.mark.parametrize(
    ("grid", "length_km"), [(GlobalGrid.gaussian(32), 1000), *((grid, 200) for grid in REGIONS.values())]
)
def test_measured_variance_length_and_time_are_within_five_per_cent(grid, length_km):
    r = sampled(grid, Sppt(std=0.5, length_km=length_km, decorrelation="9h"))
    assert (r.min(), r.max()) == (-1, 1)
    assert r.var() == pytest.approx(0.25, rel=0.03) and abs(r.mean()) < 0.01
    by_row = r.reshape(len(r), *grid.shape).var(axis=(0, 2))
    assert by_row == pytest.approx(0.25, rel=0.15)
    assert -6 / np.log(correlation(r[1:], r[:-1])) == pytest.approx(9, rel=0.05)
    positions = grid.positions(*grid.locations())[::7]
    distance = np.linalg.norm(positions[:, None] - positions, axis=-1)
    near = (distance > 0.5 * length_km) & (distance < 1.5 * length_km)
    lengths = distance[near] / np.sqrt(-2 * np.log(np.corrcoef(r[:, ::7].T)[near]))
    assert np.median(lengths) == pytest.approx(length_km, rel=0.05)


def test_scales_add_their_variances_and_keep_their_own_memories():
    slow = {"std": 0.3, "length_km": 1500, "decorrelation": "24h"}
    r = sampled(GlobalGrid.gaussian(32), Sppt(std=0.4, decorrelation="3h", more_scales=[slow], bound_stds=5))
    assert r.var() == pytest.approx(0.25, rel=0.03)
    assert np.mean(r[1:] * r[:-1]) == pytest.approx(0.16 * np.exp(-2) + 0.09 * np.exp(-0.25), rel=0.05)


def test_the_preset_is_the_papers_table_and_yields_to_what_is_given():
    paper = PerturbationSettings(scheme="spht", preset="LIM2020", spdt={"length_km": 900})
    assert [(one.length_km, one.decorrelation.seconds, one.std, one.taper) for one in (paper.sppt, paper.spdt)] == [
        (500, 21600, 1.0, False),
        (900, 10800, 0.5, True),
    ]
    mu = vertical_taper(paper.spdt, np.array([0.02, 0.075, 0.5, 0.91, 0.99]))
    np.testing.assert_allclose(mu, [0, 0.5 * np.exp(-0.925), np.exp(-0.5), 0.5 * np.exp(-0.09), 0])
    (warning,) = unresolved_scale_warnings(paper, GlobalGrid.gaussian(32))
    assert warning.startswith("perturbations.sppt.length_km: the grid does not resolve 500 km")
    assert not unresolved_scale_warnings(paper, GlobalGrid.gaussian(64))


def test_the_limiter_keeps_humidity_in_bounds_and_favours_no_sign():
    random = np.random.default_rng(0)
    t, pressure, share = random.uniform([220, 3e4, -0.05], [305, 1e5, 1.05], (20_000, 3)).T
    saturated = specific_humidity(saturation_vapour_pressure(t), pressure)
    q, dt, dq = share * saturated, random.normal(0, 1, len(t)), random.normal(0, 0.1, len(t)) * saturated
    warm, moist = limit_humidity(t, q, pressure, dt, dq)
    assert (q + dq < 0).sum() > 500 and (relative_humidity(q + dq, t + dt, pressure) > 1).sum() > 500
    assert (q + moist >= np.minimum(q, 0)).all()
    ceiling = np.maximum(relative_humidity(q, t, pressure), 1)
    assert (relative_humidity(q + moist, t + warm, pressure) <= ceiling + 1e-12).all()
    np.testing.assert_array_equal(limit_humidity(t, q, pressure, -dt, -dq), [-warm, -moist])
    assert np.mean((warm == dt) & (moist == dq)) > 0.7


@pytest.fixture
def member():
    grid = GlobalGrid.gaussian(32)
    coordinates = {"level": [0.1, 0.5, 1.0], "latitude": grid.latitude, "longitude": grid.longitude}
    return xr.Dataset({"t": (list(coordinates), np.zeros((3, 32, 64)))}, coordinates)


def drawn(member, number=1, hour=0, **settings):
    time = datetime(2020, 1, 1, hour, tzinfo=UTC)
    return draw_perturbations(
        PerturbationSettings(**settings), member, 12, STEP, lambda purpose: seeded_rng(1, purpose, time, number)
    )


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
    assert abs(correlation(one.sppt[:, -1], one.spdt[:, -1])) < 0.2
    assert abs(correlation(one.sppt, other.sppt)) < 0.2
    assert (one.sppt.min(), one.sppt.max()) == (-4, 4)
    assert one.spdt[:, -1].std() == pytest.approx(0.2, rel=0.15)
    np.testing.assert_allclose(one.spdt[:, 0], one.spdt[:, -1] * np.exp(0.1 - 1), rtol=1e-5)


def test_the_pattern_continues_from_what_the_member_carries(member):
    first, carried = drawn(member, scheme="sppt")
    continued, restarted = (drawn(state, hour=6, scheme="sppt")[0] for state in (member.assign(carried), member))
    assert correlation(first.sppt[-1], continued.sppt[0]) == pytest.approx(np.exp(-0.5 / 6), abs=0.04)
    assert abs(correlation(first.sppt[-1], restarted.sppt[0])) < 0.3
