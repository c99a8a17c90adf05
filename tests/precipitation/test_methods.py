"""Each method against its equations, solved densely."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm

import cycleda
from cycleda.grids.base import to_cartesian
from cycleda.precipitation.methods import METHODS, estimate_precipitation
from cycleda.precipitation.methods.base import Gauges
from cycleda.precipitation.methods.transforms import NormalScores
from cycleda.precipitation.settings import MethodSettings

CUT = 2 * np.sqrt(10 / 3)


def make_case(gauges=40, points=25, members=60, span=6.0, seed=0):
    random = np.random.default_rng(seed)
    places = to_cartesian(
        random.uniform(0, span, gauges + points), random.uniform(180 - span, 180 + span, gauges + points)
    )
    rain = np.maximum(random.normal(size=(gauges + points, members)) + random.normal(size=members), 0) ** 2
    rain = rain.astype(np.float32)
    return Gauges(places[:gauges], random.gamma(0.7, 6, gauges), rain[:gauges]), rain[gauges:], places[gauges:]


def arcs(a, b):
    return 6371 * np.arctan2(np.linalg.norm(np.cross(a[:, None], b), axis=-1), a @ b.T)


def run(method, gauges, members, places, /, beyond=None, threads=1, **options):
    return estimate_precipitation(
        method, MethodSettings.model_validate({method: options}), gauges, members, places, beyond, threads
    )


@pytest.mark.parametrize(("count", "span", "size"), [(40, 6, 300), (40, 30, 60), (10, 2, 60), (40, 6, 6)])
def test_the_preset_is_the_papers_equations_1_2_5_and_6(count, span, size):
    gauges, members, places = make_case(count, members=size, span=span)
    found = run("letkf", gauges, members, places)
    for point, distance in enumerate(arcs(places, gauges.positions)):
        reach = np.sort(distance)[10] if (distance <= 1000).sum() >= 10 and count > 10 else 1000
        near, sigma = distance < reach, reach / CUT
        y = gauges.values[near]
        r = np.where(y <= 1, np.log(2), np.log(y + 1)) / np.exp(-(distance[near] ** 2) / (2 * sigma**2))
        b = np.atleast_2d(np.cov(np.vstack([members[point], gauges.members[near]]).astype(float)))
        gain = np.linalg.solve(b[1:, 1:] + np.diag(r), b[0, 1:])
        mean = max(members[point].mean(dtype=float) + gain @ (y - gauges.members[near].mean(axis=1, dtype=float)), 0)
        spread = np.sqrt(b[0, 0] - gain @ b[0, 1:] + np.log1p(max(mean, 1)))
        assert (found.precip[point], found.upper[point]) == pytest.approx((mean, mean + norm.ppf(0.95) * spread), 1e-7)
        assert found.gauge_count[point] == near.sum()


def test_the_preset_agrees_with_the_public_letkf():
    gauges, members, places = make_case(8, span=1)
    errors = np.sqrt(np.log1p(np.maximum(gauges.values, 1)))
    public = cycleda.letkf(members.T, gauges.members.T, gauges.values, errors, places, gauges.positions, 1000 / CUT)
    assert run("letkf", gauges, members, places).precip == pytest.approx(np.maximum(public.mean(axis=0), 0), abs=1e-3)


def test_the_preset_falls_back_where_the_problem_is_ill_conditioned():
    gauges, _, _ = make_case(5)
    stormy = Gauges(gauges.positions, 1000 + gauges.values, 300 * gauges.members)
    found = run("letkf", stormy, stormy.members, stormy.positions, error_factor=1e-3)
    assert found.precip == pytest.approx(stormy.values, abs=0.01)


@pytest.mark.parametrize("power", [0, 1])
def test_optimal_interpolation(power):
    gauges, members, places = make_case()
    found = run("oi", gauges, members, places, gauges=7, length_km=250, noise=0.2, ratio_power=power)
    for point, distance in enumerate(arcs(places, gauges.positions)):
        near = np.argsort(distance)[:7]
        c = np.exp(-arcs(gauges.positions[near], gauges.positions[near]) / 250) + 0.2 * np.eye(7)
        here, there = members[point].mean(), gauges.members[near].mean(axis=1)
        departures = (gauges.values[near] - there) * ((here + 0.5) / (there + 0.5)) ** power
        expected = here + np.exp(-distance[near] / 250) @ np.linalg.solve(c, departures)
        assert found.precip[point] == pytest.approx(max(expected, 0), abs=1e-5)


def test_inverse_distance():
    gauges = Gauges(to_cartesian(np.zeros(2), np.array([0.0, 3.0])), np.array([10.0, 0.0]), np.ones((2, 3), np.float32))
    found = run("idw", gauges, np.full((3, 3), 7, np.float32), to_cartesian(np.zeros(3), np.array([1.0, 3.0, 90.0])))
    assert found.precip == pytest.approx([8, 0, 7], abs=1e-6)


@pytest.mark.parametrize(("size", "weight"), [(60, 0.6), (6, 0.06)])
def test_the_hybrid_is_the_kalman_update_of_square_roots_with_a_blended_covariance(size, weight):
    gauges, members, places = make_case(points=60, members=size, span=0.5)
    members, gauges = members + 9, Gauges(gauges.positions, gauges.values + 9, gauges.members + 9)
    options = {"gauges": 12, "ensemble_weight": 0.6, "length_km": 300, "noise": 0.1, "radius_km": 10_000}
    found = run("hybrid", gauges, members, places, **options)
    for point, distance in enumerate(arcs(places, gauges.positions)):
        near = np.argsort(distance)[:12]
        roots = np.sqrt(np.vstack([members[point], gauges.members[near]]).astype(float))
        where, scale = np.vstack([places[point], gauges.positions[near]]), np.hypot(roots.std(axis=1, ddof=1), 1)
        b = weight * np.cov(roots) + (1 - weight) * np.outer(scale, scale) * np.exp(-arcs(where, where) / 300)
        departures = np.sqrt(gauges.values[near]) - roots[1:].mean(axis=1)
        centre = roots[0].mean() + b[0, 1:] @ np.linalg.solve(b[1:, 1:] + np.diag(0.1 * scale[1:] ** 2), departures)
        assert (np.sqrt(found.lower[point]) + np.sqrt(found.upper[point])) / 2 == pytest.approx(centre, abs=1e-4)
        assert centre**2 - 1e-3 < found.precip[point] < found.upper[point]


def test_a_gauge_counts_where_every_member_is_dry_and_fades_out_by_the_radius():
    gauges = Gauges(to_cartesian(np.zeros(1), np.zeros(1)), np.array([25.0]), np.zeros((1, 60), np.float32))
    places = to_cartesian(np.zeros(3), np.array([0, 8.98, 9.01]))
    found = run("hybrid", gauges, np.zeros((3, 60), np.float32), places)
    assert found.precip[0] > 20 and found.precip[1] < 0.05 and found.precip[2] == 0
    assert found.gauge_count.tolist() == [1, 1, 0]


def test_normal_scores_give_dry_members_their_middle_rank():
    transform = NormalScores(np.array([[0, 0, 8, 2.0]]))
    assert transform.members()[0] == pytest.approx(norm.ppf([0.25, 0.25, 0.875, 0.625]))
    amounts = np.array([[0, 2, 8.0]])
    assert transform.inverse(transform.forward(amounts)) == pytest.approx(amounts)


@pytest.mark.parametrize("method", METHODS)
def test_cross_validation_equals_an_analysis_without_the_gauge_and_its_close_neighbours(method):
    gauges, _, _ = make_case(30, span=2)
    found = run(method, gauges, gauges.members, gauges.positions, 60)
    for gauge, distance in enumerate(arcs(gauges.positions[:8], gauges.positions)):
        rest = Gauges(*(part[distance > 60] for part in (gauges.positions, gauges.values, gauges.members)))
        alone = run(method, rest, gauges.members[[gauge]], gauges.positions[[gauge]])
        assert [part[gauge] for part in found] == pytest.approx([part[0] for part in alone], abs=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_threads_change_nothing(method):
    given = make_case(points=1100, members=8)
    np.testing.assert_array_equal(run(method, *given), run(method, *given, threads=2))


@settings(max_examples=25)
@given(st.integers(0, 1000), st.integers(1, 20), st.sampled_from([0.0, 0.1, 40.0]), st.sampled_from([0, 1, 100]))
def test_rain_is_finite_never_negative_and_within_its_bounds(seed, count, span, wetness):
    gauges, members, places = make_case(count, 10, 2 + seed % 9, span, seed)
    gauges = Gauges(gauges.positions, gauges.values * (gauges.values > 3) * 20, wetness * gauges.members)
    runs = [(method, {}) for method in METHODS] + [("hybrid", {"transform": name}) for name in ("gaussian", "none")]
    for method, options in runs:
        found = run(method, gauges, wetness * members, places, **options)
        assert ((found.lower >= 0) & (found.lower <= found.precip) & (found.precip <= found.upper)).all(), method
        assert np.isfinite(found.upper).all()
