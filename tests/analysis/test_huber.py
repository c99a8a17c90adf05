import numpy as np
import pytest
import xarray as xr
from scipy.optimize import minimize, minimize_scalar
from scipy.special import huber

from cycleda.analysis import METHODS
from cycleda.analysis.base import Observed
from cycleda.analysis.fourdvar.method import minimize_window
from cycleda.analysis.fourdvar.window import Trajectory
from cycleda.analysis.settings import AnalysisSettings
from cycleda.analysis.variational.settings import Minimization
from cycleda.analysis.variational.solver import conjugate_gradients, huber_conjugate_gradients
from cycleda.observations.weighting import as_analysed
from tests.analysis.test_fourdvar import Drift, window
from tests.analysis.test_pipeline import variational  # noqa: F401
from tests.analysis.test_variational import Problem
from tests.cli.test_analyse import TABLE, analyse  # noqa: F401
from tests.observations.synthetic import ensemble, rows
from tests.observations.test_feedback import cluster, run_checks
from tests.support.runs import output_bytes

# ruff: noqa: F811


@pytest.fixture(scope="module")
def ring():
    return Problem("ring")


def with_outliers(table):
    """The weights that a filter would take must not matter. The last row keeps the quadratic cost."""
    value = table["value"] + np.where(np.arange(25) % 8 == 0, 30, 0)
    robust = np.where(np.arange(25) < 24, 1, np.nan)
    return as_analysed(table.assign(value=value, huber_weight=0.3 * robust, huber_threshold=1.5 * robust))


def solve_with_scipy(root, h, departures):
    """The increment that minimizes the Huber cost, for B = root root' and errors of 0.7."""
    g, thresholds = h @ root / 0.7, np.where(np.arange(25) < 24, 1.5, 1e9)

    def cost(v):
        return v @ v / 2 + huber(thresholds, departures / 0.7 - g @ v).sum()

    return root @ minimize(cost, np.zeros(root.shape[1]), method="BFGS", jac="3-point", tol=1e-9).x


@pytest.mark.parametrize(("method", "loops"), [("3dvar", 1), ("e3dvar", 2), ("4dvar", 2)])
def test_a_variational_analysis_is_scipys_huber_minimum(ring, method, loops):
    table, h = with_outliers(ring.table), ring.jacobian(ring.table)
    root = np.array([ring.static(unit).ravel() for unit in np.eye(ring.static.size)]).T
    minimization = {"tolerance": 1e-9, "outer_loops": loops}
    if method == "4dvar":
        h, first = h @ Drift().power(2), Trajectory.of(Drift(), window(12), ring.mean)
        best = minimize_window(first, table, ring.static, Minimization(**minimization))
        found = best.trajectory.initial["x"].values - ring.x[0]
    else:
        hybrid = {"hybrid": {"beta": 0}} if method == "e3dvar" else {}
        found = ring.increment(method, table, minimization=minimization, **hybrid)[0]
    departures = table["value"].to_numpy() - h @ ring.x[0]
    np.testing.assert_allclose(found, solve_with_scipy(root, h, departures), atol=1e-4)
    squares = root @ root.T @ h.T @ np.linalg.solve(h @ root @ root.T @ h.T + 0.49 * np.eye(25), departures)
    assert np.abs(found - squares).max() > 3


def test_without_outliers_the_iterations_are_those_of_least_squares_and_with_them_few_more():
    random = np.random.default_rng(0)
    g, control = random.standard_normal((300, 80)) * np.geomspace(2, 0.02, 80), np.zeros(80)
    departures, thresholds = g @ random.standard_normal(80) + random.standard_normal(300), np.full(300, 1.5)

    def gradients(steps):
        sizes = []
        for _, downhill, *_ in steps:
            sizes.append(np.linalg.norm(downhill))
            if sizes[-1] < 0.003 * sizes[0]:
                break
        return sizes

    squares = gradients(conjugate_gradients(lambda v: v + g.T @ (g @ v), g.T @ departures))
    robust = gradients(huber_conjugate_gradients(g.dot, g.T.dot, control, departures, 1e3 * thresholds))
    assert robust[:10] == pytest.approx(squares[:10], rel=1e-6)  # later, rounding parts them
    departures[::10] += 20
    assert len(gradients(huber_conjugate_gradients(g.dot, g.T.dot, control, departures, thresholds))) < 2.5 * len(
        squares
    )


@pytest.mark.parametrize("departure", [2, 7.4, -9, 40])
def test_the_letkf_of_a_lone_value_is_the_huber_minimum(departure):
    background = ensemble((-2, 0, 2))
    table = rows(latitude=37.5, longitude=15, pressure=51000, value=280 + departure)
    comparison = run_checks(table, background, huber={}, background_check_sigmas=None)
    analysis = METHODS["letkf"](AnalysisSettings(rtps=0), None)(background, Observed(*comparison.accepted()))
    best = minimize_scalar(lambda x: x**2 / 8 + huber(1.5, departure - x)).x
    assert analysis["t"].sel(level=0.51, latitude=37.5, longitude=15).mean() == pytest.approx(280 + best, abs=1e-4)


def test_a_departure_that_the_neighbours_share_keeps_its_weight():
    table, _ = cluster([290, 290.5, 270, 289.5, 290.2])
    loose = {"background_check_sigmas": None, "buddy_check_sigmas": None}
    weights = run_checks(table, huber={}, **loose).table["huber_weight"]
    assert weights.tolist() == pytest.approx([1, 1, 1.5 / (10 - 1.5), 1, 1])


@pytest.mark.parametrize("method", ["letkf", "e3dvar"])
def test_a_planted_outlier_loses_its_weight_in_the_feedback_whatever_the_tiles(variational, tmp_path, method):
    TABLE.assign(value=TABLE["value"] + 30 * (TABLE.index == 5)).to_csv("obs.csv", index=False)
    checks = {f"observations__{name}_check_sigmas": "null" for name in ("background", "buddy")}
    for tiles in (1, 2):
        result = variational(method, out=f"{tiles}", executor__analysis_tiles=tiles, observations__huber="{}", **checks)
        assert result.code == 0, result.err
    assert output_bytes(tmp_path / "1") == output_bytes(tmp_path / "2")
    feedback = xr.load_dataset("1/feedback.nc").to_dataframe()
    outlier = feedback.iloc[5]
    assert outlier["huber_weight"] < 0.1 and feedback["huber_weight"].median() == 1
    if method == "e3dvar":
        assert outlier["huber_weight"] == pytest.approx(1.5 * outlier["error"] / outlier["o_minus_a"])
