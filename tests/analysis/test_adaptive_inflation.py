"""Adaptive inflation beside RTPS and under every method, against dense formulas and planted factors."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

from cycleda.analysis import METHODS
from cycleda.analysis.ensemble_source import InMemoryEnsemble
from cycleda.analysis.fourdvar.window import Trajectory
from cycleda.analysis.inflation import supported_inflation
from cycleda.analysis.method import MethodInputs, Observed, analyse_in_memory
from cycleda.analysis.settings import AnalysisSettings
from cycleda.grids.ring import Ring
from cycleda.models.lorenz96 import Lorenz96
from cycleda.observations.table import make_table
from tests.analysis.test_fourdvar import Drift, window
from tests.analysis.test_hybrids import EXACT
from tests.analysis.test_variational import TIME, Problem

RING, WIDE = Problem("ring"), {"localization": {"sigma_km": 3000}}
STATIC_ROOT = np.array([RING.static(unit).ravel() for unit in np.eye(RING.static.size)]).T
LATITUDE, LONGITUDE = Ring(40).locations()


def on_ring(values, points=slice(None), error=1.0):
    where = {"latitude": LATITUDE[points], "longitude": LONGITUDE[points]}
    return make_table(time=TIME, variable="x", platform="sonde", value=values[points], error=error, **where)


def analyse(method, ensemble, observed, inflation, problem=RING, inputs=(), **settings):
    adaptive = {"adaptive_inflation_std": None if inflation is None else 0.2}
    chosen = AnalysisSettings(**EXACT | adaptive | {"method": method, "reanalysis": {"path": "unread"}} | settings)
    given = replace(MethodInputs(np.random.default_rng(0), problem.statistics, inflation=inflation), **dict(inputs))
    return analyse_in_memory(METHODS[method](chosen, given), InMemoryEnsemble(ensemble), observed)[0]


def as_ensemble(members):
    return xr.Dataset({"x": (("member", "point"), members)})


@pytest.mark.parametrize("stride", [1, 3])
@pytest.mark.parametrize("method", ["letkf", "hybrid", "e3dvar", "4denvar", "hybrid_gain", "advhg"])
def test_a_factor_of_4_is_an_ensemble_twice_as_wide_also_for_rtps(method, stride):
    """The departures are far larger than the spread, so the members retain all of the factor."""
    members = RING.ensemble["x"].values
    doubled, table = 2 * members - members.mean(axis=0), on_ring(members.mean(axis=0) + 20)
    settings = WIDE | {"rtps": 0.9, "rtpp": 0.2, "weight_stride": stride}
    inflated = analyse(method, RING.ensemble, Observed(table, members), np.full(40, 4.0), **settings)
    expected = analyse(method, as_ensemble(doubled), Observed(table, doubled), None, **settings)
    np.testing.assert_allclose(inflated.ensemble["x"], expected.ensemble["x"], atol=1e-7)
    assert (inflated.inflation > 4).all()

    restored = analyse(method, RING.ensemble, Observed(table, members), np.full(40, 4.0), **WIDE, rtps=1)
    np.testing.assert_allclose(restored.ensemble["x"].std("member"), 2 * members.std(axis=0))


def test_members_retain_only_what_the_departures_allow():
    sums = np.array([[50, 900, 10], [50, 50, 10], [50, 35, 10], [0.1, 0.3, 0.1], [0, 0, 0], [10, 90, 0]], float)
    assert supported_inflation(np.full(6, 4.0), sums) == pytest.approx([4, 2, 1, 3, 1, 1])


@pytest.mark.parametrize("rtps", [0, 0.9])
def test_the_spread_does_not_run_away_where_observations_are_few_or_have_gone(rtps):
    """Nothing but the analysis changes the spread. The factor is left over from a denser network."""
    random = np.random.default_rng(0)
    members, inflation, truth = random.standard_normal((10, 40)), np.full(40, 4.0), np.zeros(40)
    first = members.std(axis=0)
    for _ in range(60):
        table = on_ring(truth + random.standard_normal(40), [5])
        settings = {"rtps": rtps, "adaptive_inflation_std": 0.04, "localization": {"sigma_km": 1500}}
        tile = analyse("letkf", as_ensemble(members), Observed(table, members[:, [5]]), inflation, **settings)
        members, inflation = tile.ensemble["x"].values, tile.inflation
    assert inflation.min() > 3.9  # so without a limit the spread would have grown some 2^60 times
    assert (members.std(axis=0) < 5 * first).all()
    np.testing.assert_allclose(members.std(axis=0)[12:39], first[12:39])


def cycle_lorenz96(shrink, first, cycles, noise=0.0, **settings):
    """Return the mean factor, and the background's RMSE and inflated spread, over the later half of a twin.

    Each forecast's perturbations are multiplied by `shrink`. The truth gets `noise`, and the members a quarter of it.
    """
    model, random = Lorenz96(), np.random.default_rng(1)
    truth = next(model.climate(TIME, random))["x"].values
    members, inflation, rows = truth + random.standard_normal((20, 40)), np.full(40, first), []
    for _ in range(cycles):
        truth, members = model._step(truth), model._step(members.T).T
        members = members.mean(axis=0) + shrink * (members - members.mean(axis=0))
        if noise:
            truth, members = random.normal(truth, noise), random.normal(members, noise / 4)
        variance = inflation * members.var(axis=0, ddof=1)
        rows.append([inflation.mean(), np.mean((members.mean(axis=0) - truth) ** 2), variance.mean()])
        observed = Observed(on_ring(truth + random.standard_normal(40)), members)
        tile = analyse("letkf", as_ensemble(members), observed, inflation, **settings)
        members, inflation = tile.ensemble["x"].values, tile.inflation
    factor, square, variance = np.mean(rows[cycles // 2 :], axis=0)
    return factor, square**0.5, variance**0.5


def test_lorenz96_finds_a_planted_factor():
    """Each forecast loses half of its variance."""
    settings = {"rtps": 0, "adaptive_inflation_std": 0.3, "localization": {"sigma_km": 4000}}
    factor, rmse, spread = cycle_lorenz96(0.5**0.5, 3.0, 300, **settings)
    assert factor == pytest.approx(2, rel=0.2) and rmse < 0.35 and spread == pytest.approx(rmse, rel=0.25)


def test_beside_rtps_it_gives_the_spread_that_a_model_error_calls_for():
    settings = {"noise": 1.0, "rtps": 0.9, "localization": {"sigma_km": 4000}}
    _, rmse, spread = cycle_lorenz96(0.7, 1.0, 120, adaptive_inflation_std=0.3, **settings)
    _, plain_rmse, plain_spread = cycle_lorenz96(0.7, 1.0, 60, adaptive_inflation_std=None, **settings)
    assert spread == pytest.approx(rmse, rel=0.2) and plain_spread < 0.3 * plain_rmse and rmse < 0.7 * plain_rmse


@pytest.mark.parametrize("method", ["3dvar", pytest.param("hybrid", marks=pytest.mark.system)])
def test_without_an_ensemble_the_factors_multiply_the_static_b(method):
    problem = Problem("region")
    inflation = np.random.default_rng(0).uniform(1, 4, problem.ensemble["t"].shape[1:])
    roots = np.sqrt(inflation).reshape(len(inflation), -1)[problem.layout.levels()].ravel()
    root = roots[:, None] * np.array([problem.static(unit).ravel() for unit in np.eye(problem.static.size)]).T
    observed = Observed(problem.table, problem.seen(problem.table).mean(axis=0, keepdims=True))
    tile = analyse(method, problem.mean.expand_dims("member"), observed, inflation, problem)
    increment = problem.layout.pack(tile.ensemble)[0] - problem.x
    problem.assert_gives(increment, problem.gain(root @ (problem.jacobian(problem.table) @ root).T), 1e-6)
    assert tile.inflation.shape == inflation.shape and (tile.inflation != inflation).any()


def test_the_factors_multiply_4dvars_b_at_the_start_of_its_window():
    model, inflation, x = Drift(), np.linspace(1, 4, 40), RING.x[0]
    table, m, root = on_ring(x + 1), model.power(2), np.sqrt(inflation)[:, None] * STATIC_ROOT
    b = root @ root.T
    expected = m @ (x + b @ m.T @ np.linalg.solve(m @ b @ m.T + np.eye(40), x + 1 - m @ x))
    inputs = {"trajectory": Trajectory.of(model, window(12), RING.mean)}
    tile = analyse("4dvar", RING.ensemble, Observed(table, RING.seen(table)), inflation, inputs=inputs)
    np.testing.assert_allclose(tile.ensemble["x"].mean("member"), expected, atol=1e-6)


@pytest.mark.system
@pytest.mark.parametrize("method", ["3dvar", "4dvar"])
def test_a_static_b_learns_where_its_errors_are_larger(method):
    """The background's errors are draws from B, but twice as large on half of the ring."""
    model, random, inflation, seen = Drift(), np.random.default_rng(0), np.ones(40), []
    planted, x, m = np.repeat([1.0, 4.0], 20), RING.x[0], np.eye(40) if method == "3dvar" else model.power(1)
    inputs = {"random": random, "trajectory": Trajectory.of(model, window(6), RING.mean)}
    settings = WIDE | {"adaptive_inflation_std": 0.7, "minimization": {"tolerance": 0.9}}
    for _ in range(80):
        truth = m @ (x + np.sqrt(planted) * (STATIC_ROOT @ random.standard_normal(RING.static.size)))
        observed = Observed(on_ring(truth + 0.1 * random.standard_normal(40), error=0.1), (m @ x)[None])
        member = RING.mean.expand_dims("member")
        seen.append(inflation := analyse(method, member, observed, inflation, inputs=inputs, **settings).inflation)
    found = np.mean(seen[40:], axis=0)
    assert found[26:34].mean() == pytest.approx(4, rel=0.25) and found[6:14].mean() < 2
