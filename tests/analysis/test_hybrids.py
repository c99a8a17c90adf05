"""4DEnVar, and the hybrids' localization and inflation, against dense formulas."""

from datetime import timedelta

import numpy as np
import pytest

from cycleda.analysis import METHODS
from cycleda.analysis.covariance.localization import LocalizationSqrt, Widths, localization_widths
from cycleda.analysis.ensemble_source import InMemoryEnsemble
from cycleda.analysis.method import MethodInputs, Observed, analyse_in_memory
from cycleda.analysis.settings import AnalysisSettings
from cycleda.analysis.state_layout import mean_state
from cycleda.observations.operators.hofx import observe
from tests.analysis.test_variational import TIME, Problem
from tests.support.atmospheres import balanced_ensemble

EXACT = {"rtps": 0, "covariance": {"follow_departures": False}, "minimization": {"tolerance": 1e-11}}


def solve(problem, method, background, observed, settings, **inputs):
    chosen = AnalysisSettings(**EXACT | settings)
    method = METHODS[method](chosen, MethodInputs(np.random.default_rng(0), problem.statistics, **inputs))
    analysis = analyse_in_memory(method, background, observed)[0].ensemble
    return problem.layout.pack(mean_state(analysis)) - problem.x


def dense_localization(problem, widths):
    """C as [row, column, row, column], from the waves of its square root."""
    sqrt = LocalizationSqrt(problem.layout, widths)
    units = np.eye(np.prod(sqrt.shape)).reshape(-1, *sqrt.shape)
    fields = sqrt.modes(sqrt.coefficients(units).T)
    root = (sqrt.mixing[sqrt.profile_of] @ fields).reshape(len(units), -1)
    return root.T @ root


def assert_close(problem, increment, expected, tolerance=1e-7):
    expected = expected.reshape(increment.shape)
    for rows in problem.layout.rows.values():
        np.testing.assert_allclose(increment[rows], expected[rows], atol=tolerance * np.abs(expected[rows]).max())


def test_4denvar_is_the_dense_formula_over_all_the_slots():
    problem, beta, km = Problem("ring"), 0.6, 3000
    hours = np.resize([-4, -3, -2, 0, 0.75, 3], 25)
    table = problem.table.assign(time=[TIME + timedelta(hours=h) for h in hours])
    at_slots = [balanced_ensemble(problem.grid, 6, problem.km, seed=7), problem.ensemble]
    at_slots.append(0.5 * problem.ensemble.roll(point=3) + 0.4 * at_slots[0])
    background = InMemoryEnsemble(problem.ensemble, [TIME + timedelta(hours=h) for h in (-3, 0, 3)], at_slots)

    # The state is the three slots in turn. H interpolates between them, and the static part is the same in all.
    shares = np.array([np.interp(hours, [-3, 0, 3], unit) for unit in np.eye(3)])
    h = np.hstack([share[:, None] * problem.jacobian(table) for share in shares])
    members = np.hstack([ensemble["x"].values for ensemble in at_slots])
    around = np.abs((np.arange(40)[:, None] - np.arange(40) + 20) % 40 - 20) * 2 * np.pi * problem.grid.radius_km / 40
    static = np.array([problem.static(unit).ravel() for unit in np.eye(problem.static.size)])
    b = (1 - beta) * np.tile(static.T @ static, (3, 3))
    b += beta * np.tile(np.exp(-0.5 * (around / km) ** 2), (3, 3)) * np.cov(members.T)
    innovations = table["value"] - h @ members.mean(axis=0)
    expected = (b @ h.T @ np.linalg.solve(h @ b @ h.T + np.diag(table["error"] ** 2), innovations))[40:80]

    observed, settings = Observed(table, members @ h.T), {"hybrid": {"beta": beta, "sigma_km": km}}
    assert_close(problem, solve(problem, "4denvar", background, observed, settings), expected, 2e-4)  # truncated waves
    twice = settings | {"minimization": {"tolerance": 1e-11, "outer_loops": 2}}
    assert_close(problem, solve(problem, "4denvar", background, observed, twice), expected, 2e-4)
    fgat = solve(problem, "hybrid", InMemoryEnsemble(problem.ensemble), observed, settings)
    assert np.abs(fgat - expected).max() > 0.1 * np.abs(expected).max()


def test_4denvar_with_one_slot_is_the_hybrid_and_threads_change_no_bit():
    problem = Problem("region")
    table = problem.table.assign(time=[TIME + timedelta(minutes=7 * n - 90) for n in range(25)])
    observed, settings = Observed(table, observe(problem.ensemble, table)), {"localization": {"sigma_km": 300}}
    hybrid = solve(problem, "hybrid", InMemoryEnsemble(problem.ensemble), observed, settings)
    one_slot = InMemoryEnsemble(problem.ensemble, [TIME], [problem.ensemble])
    for threads in (1, 3):
        np.testing.assert_array_equal(solve(problem, "4denvar", one_slot, observed, settings, threads=threads), hybrid)


def test_each_level_and_variable_has_its_own_gaussian():
    problem = Problem("region")
    layout, points = problem.layout, problem.grid.positions(*problem.grid.locations())
    hpa = 1000 * layout.sigma
    variables = {"rh": {"horizontal_factor": 0.8, "sigma_ln_p": 0.1}, "u": {"horizontal_factor": 1.2}}
    localization = {"sigma_km": {hpa[0]: 400, hpa[-1]: 200}, "sigma_ln_p": 0.3, "variables": variables}
    sqrt = LocalizationSqrt(layout, localization_widths(AnalysisSettings(localization=localization), layout, 1e5))
    centre, distance = 7 * 16 + 8, np.linalg.norm(points - points[7 * 16 + 8], axis=1)

    def correlation(row):
        """With the centre on that row, as [row, column]."""
        waves = sqrt.modes.adjoint(np.eye(len(points))[centre])
        control = sqrt.adjoint(np.outer(waves, sqrt.mixing[sqrt.profile_of[row]])[..., None])
        return sqrt.mixing[sqrt.profile_of] @ sqrt.modes(sqrt.coefficients(control)[..., 0].T)

    for name, factor, depth in (("t", 1, 0.3), ("q", 0.8, 0.1), ("u", 1.2, 0.3)):
        rows = layout.rows[name]
        km = 1.5 * factor * np.interp(np.log(hpa), np.log(hpa[[0, -1]]), [400, 200])
        for level in (0, len(hpa) - 1):
            found = correlation(rows.start + level)[rows]
            np.testing.assert_allclose(found[level], np.exp(-0.5 * (distance / km[level]) ** 2), atol=0.03)
            overlap = 2 * km * km[level] / (km**2 + km[level] ** 2)  # of two Gaussians' square roots in a plane
            upright = overlap * np.exp(-0.5 * (np.log(hpa / hpa[level]) / (1.5 * depth)) ** 2)
            np.testing.assert_allclose(found[:, centre], upright, atol=0.03)


def test_the_hybrid_follows_those_widths_and_the_adaptive_inflation():
    problem = Problem("region")
    layout, observed = problem.layout, Observed(problem.table, problem.seen(problem.table))
    localization = {"sigma_km": {300: 900, 900: 600}, "variables": {"t": {"horizontal_factor": 0.7, "sigma_ln_p": 0.1}}}
    settings = {"localization": localization, "hybrid": {"beta": 1}, "adaptive_inflation_std": 0.04}
    inflation = np.random.default_rng(0).uniform(1, 4, problem.ensemble["t"].shape[1:])
    x = (problem.perturbations * np.sqrt(inflation).reshape(len(inflation), -1)[layout.levels()]).reshape(6, -1)
    widths = localization_widths(AnalysisSettings(**settings), layout, float(problem.mean["ps"].mean()))
    assert len(np.unique(widths.km)) > 4

    b, h = dense_localization(problem, widths) * (x.T @ x), problem.jacobian(problem.table)
    increment = solve(problem, "e3dvar", InMemoryEnsemble(problem.ensemble), observed, settings, inflation=inflation)
    problem.assert_gives(increment, problem.gain(b @ h.T), 1e-6)
    uniform = Widths(np.full_like(widths.km, widths.km.mean()), np.full_like(widths.km, 0.375))
    with pytest.raises(AssertionError):
        problem.assert_gives(increment, problem.gain(dense_localization(problem, uniform) * (x.T @ x) @ h.T), 0.03)
