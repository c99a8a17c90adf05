from dataclasses import dataclass
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import least_squares

from cycleda.analysis.base import Observed, Priors
from cycleda.analysis.covariance.static import StaticSqrt
from cycleda.analysis.covariance.storm_scale import storm_scale_covariance
from cycleda.analysis.ensemble_source import InMemoryEnsemble
from cycleda.analysis.fourdvar.method import Var4D, minimize_window
from cycleda.analysis.fourdvar.timing import window_times
from cycleda.analysis.fourdvar.window import Trajectory
from cycleda.analysis.method import analyse_in_memory
from cycleda.analysis.settings import AnalysisSettings
from cycleda.analysis.state_layout import StateLayout
from cycleda.analysis.tuning.error_factors import WindowCase, error_factors
from cycleda.analysis.tuning.length_scales import fit_length
from cycleda.analysis.variational.settings import Covariance, Minimization
from cycleda.base.errors import InputError
from cycleda.grids import grid_of
from cycleda.grids.fields import with_values
from cycleda.grids.modes import build_spectral_basis
from cycleda.models.lorenz96 import Lorenz96
from cycleda.observations.table import make_table
from cycleda.perturbations.tendencies import Perturbations
from tests.analysis.test_variational import TIME, Problem
from tests.support.storms import storm

HOUR = timedelta(hours=1)
STEP = 6 * HOUR


def window(hours, interval=24, first_cycle=False, **settings):
    chosen = AnalysisSettings(method="4dvar", window=hours * HOUR, **settings)
    return window_times(TIME, TIME - 1000 * HOUR, interval * HOUR, STEP, chosen, first_cycle)


@dataclass
class Drift:
    """A linear model: each step moves the ring on by half a point, and damps it."""

    matrix = 0.45 * (np.eye(40) + np.roll(np.eye(40), 1, axis=0))
    steps: tuple = ()

    def power(self, steps):
        return np.linalg.matrix_power(self.matrix, steps)

    def forecast(self, state, start, leads, perturbations):
        return [with_values(state, {"x": self.power(lead // STEP) @ state["x"].values}) for lead in leads]

    def linearized(self, state, start, leads):
        return Drift(tuple(lead // STEP for lead in leads))

    def tangent(self, increment):
        return [{"x": self.power(steps) @ increment["x"]} for steps in self.steps]

    def adjoint(self, forcings):
        return {"x": sum(self.power(steps).T @ y["x"] for steps, y in zip(self.steps, forcings, strict=True))}


@pytest.fixture(scope="module")
def ring():
    return Problem("ring")


@pytest.mark.parametrize("hours", [12, 24, 72])
@pytest.mark.parametrize("loops", [{}, {"outer_loops": 3}, {"quasi_static": True}])
def test_on_a_linear_model_4dvar_is_the_dense_kalman_smoother(ring, hours, loops):
    model, times = Drift(), window(hours)
    ago = np.resize([0, 6, 9, 11.5], 25)  # two of them between the model's steps
    table = ring.table.assign(time=[TIME - one * HOUR for one in ago])
    steps, h = (hours - ago) / 6, ring.jacobian(ring.table)
    hm = np.array(
        [
            row @ ((1 - k % 1) * model.power(int(k)) + k % 1 * model.power(int(k) + 1))
            for row, k in zip(h, steps, strict=True)
        ]
    )
    root = np.array([ring.static(unit).ravel() for unit in np.eye(ring.static.size)]).T
    b, x = root @ root.T, ring.x[0]
    start = x + b @ hm.T @ np.linalg.solve(hm @ b @ hm.T + np.diag(table["error"] ** 2), table["value"] - hm @ x)

    minimization = {"tolerance": 1e-10} | loops
    settings = AnalysisSettings(method="4dvar", covariance={"follow_departures": False}, minimization=minimization)
    priors = Priors(np.random.default_rng(0), ring.statistics, trajectory=Trajectory.of(model, times, ring.mean))
    observed = Observed(table, ring.seen(table))
    tile, solution = analyse_in_memory(Var4D(settings, priors), InMemoryEnsemble(ring.ensemble), observed)
    np.testing.assert_allclose(solution.trajectory.initial["x"], start, atol=1e-7)
    np.testing.assert_allclose(tile.ensemble["x"].mean("member"), model.power(hours // 6) @ start, atol=1e-6)
    best = minimize_window(priors.trajectory, table, ring.static, settings.minimization)
    assert best.costs[-1] == pytest.approx(solution.history["cost"].iloc[-1]) and not solution.warnings


@pytest.mark.parametrize("size", [4, 9, 13, 14, 25, 40])
def test_lorenz96s_tangent_is_its_derivative_on_a_ring_of_any_size(size):
    model, random, leads = Lorenz96(size=size), np.random.default_rng(size), [0 * STEP, STEP, 5 * STEP]
    state, dx, forcings = model.example(), random.standard_normal(size), random.standard_normal((3, size))
    linear = model.linearized(state, TIME, leads)

    def forecast(share):
        states = model.forecast(state + share * dx, TIME, leads, Perturbations())
        return np.array([one["x"].values for one in states])

    images = np.array([one["x"] for one in linear.tangent({"x": dx})])
    np.testing.assert_array_equal([one["x"] for one in linear.states], forecast(0))
    np.testing.assert_allclose(images, (forecast(1e-5) - forecast(-1e-5)) / 2e-5, atol=1e-7)
    assert np.vdot(linear.adjoint([{"x": y} for y in forcings])["x"], dx) == pytest.approx(np.vdot(images, forcings))


def chaotic(ring, hours, distance):
    model, random = Lorenz96(), np.random.default_rng(3)
    truth = Trajectory.of(model, window(hours), model.example())
    table = ring.table.assign(time=[TIME - 6 * (k % 4) * HOUR for k in range(25)])
    table["value"] = truth.equivalents(table) + table["error"] * random.standard_normal(25)
    return truth.perturb(distance * random.standard_normal((1, 40))), table


def test_outer_loops_reach_the_minimum_that_another_optimizer_finds(ring):
    background, table = chaotic(ring, 24, 0.7)
    costs = minimize_window(background, table, ring.static, Minimization(outer_loops=10, tolerance=1e-6)).costs
    h, steps = ring.jacobian(table), ((table["time"] - background.timing.start) // STEP).to_numpy()

    def residuals(v):
        start = with_values(background.initial, {"x": background.initial["x"].values + ring.static(v)[0]})
        path = np.array(
            [one["x"] for one in Lorenz96().forecast(start, TIME, [k * STEP for k in range(5)], Perturbations())]
        )
        return np.append(v, (table["value"] - np.sum(h * path[steps], axis=1)) / table["error"])

    least = least_squares(residuals, np.zeros(ring.static.size), ftol=1e-6).cost
    assert costs[1] > 1.001 * least and costs[-1] == pytest.approx(least, rel=1e-4)


def test_a_window_too_long_for_the_linear_model_never_raises_the_cost(ring):
    background, table = chaotic(ring, 480, 1)
    solution = minimize_window(background, table, ring.static, Minimization(outer_loops=10))
    assert (np.diff(solution.costs) < 0).all() and not solution.trajectory.find_blow_up()
    assert np.sum(solution.trajectory.departures(table) ** 2) / 2 <= solution.costs[-1]


def test_growing_the_window_finds_a_minimum_that_is_otherwise_out_of_reach(ring):
    model, times, random = Lorenz96(), window(192, 192, time_slot=24 * HOUR), np.random.default_rng(0)
    truth = Trajectory.of(model, times, model.example())
    table = pd.concat([ring.table.assign(time=time) for time in times.slots], ignore_index=True)
    table["value"] = truth.equivalents(table) + table["error"] * random.standard_normal(len(table))
    background = truth.perturb(ring.static(random.standard_normal(ring.static.size)))
    plain, grown = (
        minimize_window(background, table, ring.static, Minimization(**loops, tolerance=1e-4)).costs[-1]
        for loops in ({"outer_loops": 10}, {"outer_loops": 2, "quasi_static": True})
    )
    assert grown == pytest.approx(len(table) / 2, rel=0.3) and plain > 2 * grown


def test_a_step_that_only_makes_things_worse_is_not_taken(ring):
    class Backwards(Drift):
        def forecast(self, state, *rest):
            return super().forecast(-state, *rest)

    background = Trajectory.of(Backwards(), window(24), ring.mean)
    solution = minimize_window(background, ring.table, ring.static, Minimization(outer_loops=3))
    assert solution.stalled and solution.trajectory is background and len(solution.costs) == 1


def test_too_few_iterations_fail_unless_they_are_a_budget(ring):
    background, table = chaotic(ring, 24, 0.7)
    with pytest.raises(InputError, match=r"after 2 iterations .* set when_unconverged to continue"):
        minimize_window(background, table, ring.static, Minimization(max_iterations=2))
    budget = Minimization(max_iterations=2, outer_loops=2, when_unconverged="continue")
    solution = minimize_window(background, table, ring.static, budget)
    assert list(solution.history["iteration"]) == [0, 1, 2] * 2 and solution.costs[2] < solution.costs[1]


@pytest.mark.parametrize(("hours", "used"), [(12, [12, 6, 0]), (24, [18, 12, 6, 0]), (96, [18, 12, 6, 0])])
def test_a_time_serves_one_cycle_only(hours, used):
    assert window(hours).times_every(STEP) == [TIME - one * HOUR for one in used]
    assert window(hours).start == TIME - hours * HOUR
    assert window(hours, first_cycle=True).span[0] == TIME - min(hours, 24) * HOUR


def test_tuning_4dvar_recovers_an_error_that_was_assumed_twice_too_large(ring):
    settings, random = (
        AnalysisSettings(method="4dvar", covariance={"follow_departures": False}),
        np.random.default_rng(0),
    )
    background, cases = Trajectory.of(Drift(), window(24), ring.mean), []
    for _ in range(20):
        truth = background.perturb(ring.static(random.standard_normal(ring.static.size)))
        table = ring.table.assign(value=truth.equivalents(ring.table) + 0.35 * random.standard_normal(25))
        analysis = minimize_window(background, table, ring.static, settings.minimization).trajectory
        cases.append(WindowCase(table, Priors(random, ring.statistics, trajectory=background), analysis))
    factors = error_factors([lambda case=case: case for case in cases], settings, 2, lambda: None)
    assert factors.iloc[-1].tolist() == pytest.approx([0.5, 1], rel=0.1)


def test_the_storm_scale_b_has_the_sizes_and_lengths_that_it_states():
    state = storm(size=41)
    layout, heights = StateLayout.of(state), state["level_height"].values / 1e3
    root = StaticSqrt(storm_scale_covariance(state), Covariance(length_km={"qr": 5}), layout, layout.pack(state))
    for name, std, km, depth in (("u", 4, 6, 1.5), ("qr", 1e-3, 5, 1.5)):
        unit = np.zeros(layout.shape)
        unit[layout.rows[name]][10, 41 * 20 + 20] = 1
        column = root(root.adjoint(unit)) / std**2
        own = column[layout.rows[name]].reshape(16, 41, 41)
        np.testing.assert_allclose(own[10, 20], np.exp(-0.5 * (2 * (np.arange(41) - 20) / km) ** 2), atol=0.03)
        np.testing.assert_allclose(own[:, 20, 20], np.exp(-0.5 * ((heights - heights[10]) / depth) ** 2), atol=0.03)
        assert np.abs(column).sum() == pytest.approx(np.abs(own).sum())
    drawn = root(np.random.default_rng(0).standard_normal(root.size)).reshape(-1, 41, 41)
    assert not drawn[:, [0, -1]].any() and not drawn[:, :, [0, -1]].any() and drawn[:, 1].any()


def test_no_water_is_taken_that_is_not_there():
    class Still:
        def forecast(self, state, start, leads, perturbations):
            return [state] * len(leads)

    background = Trajectory.of(Still(), window(24), storm())
    moved = background.perturb(np.full(StateLayout.of(background.initial).shape, -2e-3)).initial
    np.testing.assert_allclose(moved["qr"], np.maximum(background.initial["qr"] - 2e-3, 0))
    assert moved["q"].min() == 0 and moved["w"].min() == -2e-3


def test_radial_velocities_give_the_winds_length_whichever_way_the_beams_point():
    grid, random = grid_of(storm(size=61)), np.random.default_rng(0)
    modes, (latitude, longitude), tables = build_spectral_basis(grid, 6), grid.locations(), []
    for _ in range(4):
        rows, azimuth = random.choice(len(latitude), 1000, replace=False), random.uniform(0, 2 * np.pi, 1000)
        u, v = 3 * modes(random.standard_normal((2, modes.size)) * modes.amplitudes(6))[:, rows]
        departures = (u + 10) * np.sin(azimuth) + v * np.cos(azimuth) + 2 * random.standard_normal(1000)
        where = {"latitude": latitude[rows], "longitude": longitude[rows], "height": 3000.0, "time": TIME}
        beams = {"beam_east": np.sin(azimuth), "beam_north": np.cos(azimuth)}
        tables.append(make_table(variable="radial_velocity", value=departures, o_minus_b=departures, **where, **beams))
    fit = fit_length(tables, grid)
    assert fit.length_km == pytest.approx(6, rel=0.1) and fit.share == pytest.approx(9 / 13, rel=0.1)
