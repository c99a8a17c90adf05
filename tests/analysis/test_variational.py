from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import cache, partial

import numpy as np
import pytest
import xarray as xr

from cycleda.analysis import METHODS
from cycleda.analysis.base import Observed, Priors
from cycleda.analysis.covariance.ensemble import EnsembleSqrt
from cycleda.analysis.covariance.historical_samples import vorticity_signature
from cycleda.analysis.covariance.localization import LocalizationSqrt, Widths
from cycleda.analysis.covariance.perturbations import EnsemblePerturbations
from cycleda.analysis.covariance.sampling import draw_members
from cycleda.analysis.covariance.sqrt import Blend
from cycleda.analysis.covariance.static import Balance, StaticSqrt
from cycleda.analysis.covariance.training import train
from cycleda.analysis.ensemble_source import InMemoryEnsemble
from cycleda.analysis.fourdvar.method import window_operator
from cycleda.analysis.fourdvar.timing import window_times
from cycleda.analysis.fourdvar.window import Trajectory
from cycleda.analysis.settings import AnalysisSettings
from cycleda.analysis.state_layout import StateLayout, mean_state
from cycleda.analysis.tuning.error_factors import Case, error_factors
from cycleda.analysis.variational.minimization import WhitenedOperator, packed_jacobian
from cycleda.analysis.variational.settings import Covariance
from cycleda.base.errors import InputError
from cycleda.grids.derivatives import WindFromPotentials, gradient_operator
from cycleda.grids.fields import stack_members
from cycleda.grids.modes import build_spectral_basis
from cycleda.grids.ring import Ring
from cycleda.grids.sphere import GlobalGrid
from cycleda.models.lorenz96 import Lorenz96
from cycleda.observations.operators.hofx import observe
from cycleda.observations.table import make_table
from tests.support.atmospheres import SIGMA, balanced_ensemble, projected_grid

TIME = datetime(2020, 1, 1, tzinfo=UTC)
GRIDS = {
    "globe": (GlobalGrid.gaussian(16), 2000),
    "region": (projected_grid("+proj=lcc +lat_0=45 +lon_0=178 +lat_1=30 +lat_2=60", 14, 16, 150), 350),
    "ring": (Ring(40), 2000),
}
everywhere = pytest.mark.parametrize("where", GRIDS)


@dataclass
class Problem:
    where: str
    form: str = "balanced"

    def __post_init__(self):
        self.grid, self.km = GRIDS[self.where]
        self.ensemble = balanced_ensemble(self.grid, 6, self.km, seed=1)
        self.mean, self.layout = mean_state(self.ensemble), StateLayout.of(self.ensemble)
        self.statistics, self.x = trained(self.where, self.form), self.layout.pack(self.mean)
        self.static = StaticSqrt(self.statistics, Covariance(), self.layout, self.x)
        self.perturbations = (self.layout.pack(self.ensemble) - self.x) / np.sqrt(5)
        random, names = np.random.default_rng(2), np.resize(list(self.layout.rows), 25)
        latitude, longitude = self.grid.random_locations(25, random)
        error = np.array([{"q": 1e-4, "ps": 50}.get(name, 0.7) for name in names])
        pressure = np.where(np.isin(names, ["ps", "x"]), np.nan, random.uniform(3e4, 9e4, 25))
        where = {"latitude": latitude, "longitude": longitude, "pressure": pressure, "platform": "sonde"}
        self.table = make_table(time=TIME, variable=names, value=error, error=error, **where)
        self.table["value"] = observe(balanced_ensemble(self.grid, 1, self.km, seed=3), self.table)[0]

    def analysed(self, method, table=None, samples=None, **settings):
        table = self.table if table is None else table
        chosen = {
            "method": method,
            "rtps": 0,
            "covariance": {"follow_departures": False},
            "minimization": {"tolerance": 1e-10},
        } | settings
        priors = Priors(np.random.default_rng(0), self.statistics, samples)
        return METHODS[method](AnalysisSettings(**chosen), priors)(self.ensemble, Observed(table, self.seen(table)))

    def increment(self, *arguments, **settings):
        return self.layout.pack(mean_state(self.analysed(*arguments, **settings))) - self.x

    def seen(self, table):
        """The members' equivalents by the linear H, so that the textbook formulas are exact."""
        return observe(self.mean, table) + np.sqrt(5) * self.perturbations.reshape(6, -1) @ self.jacobian(table).T

    def jacobian(self, table):
        return packed_jacobian(self.mean, table, self.layout).toarray()

    def gain(self, covariance_times_ht):
        h = self.jacobian(self.table)
        return covariance_times_ht @ np.linalg.inv(h @ covariance_times_ht + np.diag(self.table["error"] ** 2))

    def dense_static(self):
        root = np.array([self.static(unit).ravel() for unit in np.eye(self.static.size)]).T
        return root @ (self.jacobian(self.table) @ root).T

    def assert_gives(self, increment, gain, tolerance):
        expected = (gain @ (self.table["value"] - observe(self.mean, self.table))).reshape(self.x.shape)
        for rows in self.layout.rows.values():
            np.testing.assert_allclose(increment[rows], expected[rows], atol=tolerance * np.abs(expected[rows]).max())


@cache
def trained(where, form):
    samples = balanced_ensemble(GRIDS[where][0], 40, GRIDS[where][1])
    return train(StateLayout.of(samples).pack(samples), mean_state(samples), form)


def linear_operators(problem):
    layout, grid, shape = problem.layout, problem.grid, problem.layout.shape
    widths = Widths(problem.km * np.linspace(1, 1.5, shape[0]), np.resize([0.4, 0.2], shape[0]))
    ensemble, modes = (
        EnsembleSqrt(
            EnsemblePerturbations(InMemoryEnsemble(problem.ensemble), layout), LocalizationSqrt(layout, widths)
        ),
        build_spectral_basis(grid, problem.km),
    )
    blend = Blend([(0.2, problem.static), (0.8, ensemble)])
    yield modes, (3, modes.size)
    yield gradient_operator(grid), (3, shape[1])
    yield WindFromPotentials(gradient_operator(grid)), (2, 3, shape[1])
    yield grid.interpolation(*grid.random_locations(9, np.random.default_rng(0)), vector=True), (3, shape[1])
    if "regression" in problem.statistics:
        yield Balance(layout, problem.statistics["regression"].values), shape
    yield problem.static, (problem.static.size,)
    jacobian = packed_jacobian(problem.mean, problem.table, layout)
    for root in (problem.static, ensemble, blend):
        operator, control = WhitenedOperator(root.terms({None: jacobian})), np.cos(np.arange(root.size))
        np.testing.assert_allclose(operator(control), jacobian @ root(control).ravel(), rtol=1e-9)
        yield operator, (root.size,)
    if problem.where == "ring":
        model, day = Lorenz96(), timedelta(days=1)
        times = window_times(TIME, TIME - 2 * day, day, model.time_step, AnalysisSettings(window=2 * day))
        table = problem.table.assign(time=[TIME - day * k / 25 for k in range(25)])
        yield (
            window_operator(Trajectory.of(model, times, model.example()), table, problem.static),
            (problem.static.size,),
        )


@everywhere
@pytest.mark.parametrize("form", ["balanced", "univariate"])
def test_every_linear_operator_has_its_adjoint(where, form):
    random = np.random.default_rng(0)
    for operator, shape in linear_operators(Problem(where, form)):
        image = operator(x := random.standard_normal(shape))
        y = random.standard_normal(image.shape) / (np.abs(image).mean(axis=-1, keepdims=True) + 1e-30)
        scale = np.abs(image * y).sum()
        assert abs(np.vdot(image, y) - np.vdot(x, operator.adjoint(y))) < 1e-12 * scale, type(operator).__name__


@everywhere
def test_3dvar_is_the_kalman_formula_and_beta_zero_is_3dvar(where):
    problem = Problem(where)
    gain = problem.gain(problem.dense_static())
    problem.assert_gives(problem.increment("3dvar"), gain, 1e-7)
    problem.assert_gives(problem.increment("e3dvar", hybrid={"beta": 0}), gain, 1e-7)


@everywhere
@pytest.mark.parametrize(("method", "beta"), [("e3dvar", 0.8), ("hybrid", 0.75)])
def test_the_hybrids_use_the_localized_blend_and_the_letkfs_perturbations(where, method, beta):
    problem = Problem(where)
    km, grid, heights = 1.2 * problem.km, problem.grid, np.log(problem.layout.sigma)[problem.layout.levels()]
    points = grid.positions(*grid.locations()) / grid.radius_km
    across = np.exp(-0.5 * (grid.radius_km * np.arccos(np.clip(points @ points.T, -1, 1)) / km) ** 2)
    up, h = np.exp(-0.5 * ((heights[:, None] - heights) / 0.3) ** 2), problem.jacobian(problem.table)
    localized = sum(x * (up @ (x * h.reshape(-1, *x.shape)) @ across) for x in problem.perturbations)
    gain = problem.gain((1 - beta) * problem.dense_static() + beta * localized.reshape(len(h), -1).T)
    widths = {"hybrid": {"sigma_km": km, "sigma_ln_p": 0.3}}
    problem.assert_gives(problem.increment(method, **widths), gain, 0.03)  # the waves are only nearly Gaussian

    widths = {"hybrid": {"sigma_km": km}, "localization": {"sigma_ln_p": None}}
    modes = build_spectral_basis(grid, km)
    waves = modes(np.diag(modes.amplitudes(km)))
    localized = sum(
        x * ((x * h.reshape(-1, *x.shape)).sum(1) @ waves.T @ waves)[:, None] for x in problem.perturbations
    )
    gain = problem.gain((1 - beta) * problem.dense_static() + beta * localized.reshape(len(h), -1).T)
    problem.assert_gives(problem.increment(method, **widths), gain, 1e-7)

    ours, filters = (problem.layout.pack(problem.analysed(name, **widths)) for name in (method, "letkf"))
    np.testing.assert_allclose(ours - ours.mean(axis=0), filters - filters.mean(axis=0), atol=1e-9)


def test_the_hybrid_gain_is_both_of_yangs_equations():
    problem, alpha = Problem("ring"), 0.3
    x, h = problem.perturbations[:, 0].T, problem.jacobian(problem.table)
    ensemble, static = problem.gain(x @ (h @ x).T), problem.gain(problem.dense_static())
    increment = problem.increment("hybrid_gain", hybrid={"alpha": alpha}, localization={"sigma_km": 1e12})
    problem.assert_gives(increment, ensemble + alpha * static @ (np.eye(len(h)) - h @ ensemble), 1e-7)  # equation 6
    y = problem.table["value"].to_numpy()
    filtered = problem.x[0] + ensemble @ (y - h @ problem.x[0])
    variational = filtered + static @ (y - h @ filtered)
    np.testing.assert_allclose(problem.x[0] + increment[0], alpha * variational + (1 - alpha) * filtered, atol=1e-7)


@pytest.mark.parametrize("where", ["globe", "region"])
def test_the_hybrid_gain_corrects_the_letkf_on_any_grid(where):
    problem = Problem(where)
    widths = {"localization": {"sigma_km": problem.km}}
    filtered, gain = problem.increment("letkf", **widths), problem.gain(problem.dense_static())
    drawn = problem.jacobian(problem.table) @ filtered.ravel()
    problem.assert_gives(
        2 * (problem.increment("hybrid_gain", **widths) - filtered) + (gain @ drawn).reshape(filtered.shape), gain, 0.05
    )


@pytest.mark.parametrize("where", ["globe", "region"])
def test_training_finds_the_variances_lengths_and_balance_that_made_the_samples(where):
    problem = Problem(where)
    samples, layout = balanced_ensemble(problem.grid, 200, problem.km, seed=5), problem.layout
    drawn = stack_members(
        [*draw_members(problem.mean, problem.statistics, Covariance(), 1, 200, np.random.default_rng(0))]
    )
    for name in layout.rows:
        ours, theirs = (np.sqrt(one[name].var("member").mean(problem.grid.dims)) for one in (drawn, samples))
        np.testing.assert_allclose(ours, theirs, rtol=0.15, err_msg=name)
        np.testing.assert_allclose(drawn[name].mean("member"), problem.mean[name], atol=0.05 * float(ours.max()))
    assert problem.statistics["psi_length_km"][0] == pytest.approx(problem.km, rel=0.15)
    assert problem.statistics["rh_length_km"].mean() == pytest.approx(problem.km, rel=0.1)
    assert problem.statistics["t_std"].mean() < 0.6 * samples["t"].std("member").mean()


@pytest.mark.parametrize(("where", "latitude"), [("globe", 50), ("globe", -50), ("region", 45)])
@pytest.mark.parametrize("form", ["balanced", "univariate"])
def test_one_warm_observation_gives_the_thermal_wind(where, latitude, form):
    problem = Problem(where, form)
    one = make_table(time=TIME, latitude=latitude, longitude=178, pressure=5e4, variable="t", value=[0.0], error=0.5)
    increment = problem.increment("3dvar", one.assign(value=observe(problem.mean, one) + 1))
    u, v, t = (increment[problem.layout.rows[name]] for name in "uvt")
    if form == "univariate":
        assert t.max() > 0.1 and np.abs([u, v]).max() < 1e-12
        return
    north = problem.grid.locations()[0]
    east_slope, north_slope = gradient_operator(problem.grid)(t[1])
    expected = (
        287
        * np.log(SIGMA[-1] / SIGMA[0])
        / (1.458e-4 * np.sin(np.radians(latitude)))
        * np.array([-north_slope, east_slope])
    )
    near = np.abs(north - latitude) < 25
    shear, expected = np.array([u[0] - u[-1], v[0] - v[-1]])[:, near].ravel(), expected[:, near].ravel()
    assert np.corrcoef(shear, expected)[0, 1] > 0.9
    assert shear @ expected / (expected @ expected) == pytest.approx(1, abs=0.25)


def test_outer_loops_reach_the_minimum_of_a_nonlinear_operator_and_the_history_is_true():
    problem = Problem("region")
    one = make_table(time=TIME, latitude=45, longitude=178, pressure=5e4, variable="rh", value=[0.0], error=1e-4)
    one = one.assign(value=observe(problem.mean, one) + 0.05)
    analyses = [problem.analysed("3dvar", one, minimization={"outer_loops": n, "tolerance": 1e-9}) for n in (1, 4)]
    once, often = (abs(observe(mean_state(analysis), one)[0] - one["value"][0]) for analysis in analyses)
    assert often < 0.1 * once

    problem = Problem("ring")
    analysis = problem.analysed("3dvar")
    cost, gradient, prior = (
        analysis[f"minimization_{name}"].values for name in ("cost", "gradient", "background_cost")
    )
    d, r = problem.table["value"] - observe(problem.mean, problem.table), np.diag(problem.table["error"] ** 2)
    total = problem.jacobian(problem.table) @ problem.dense_static() + r
    assert (np.diff(cost) <= 1e-12).all() and gradient[-1] < 1e-10 * gradient[0] and prior[0] == 0
    assert (cost[0], cost[-1]) == pytest.approx((d @ np.linalg.solve(r, d) / 2, d @ np.linalg.solve(total, d) / 2))


def test_a_minimization_that_does_not_converge_and_too_few_samples_are_refused():
    problem = Problem("ring")
    with pytest.raises(InputError, match="did not converge: after 2 iterations"):
        problem.analysed("3dvar", minimization={"max_iterations": 2, "tolerance": 1e-6})
    with pytest.raises(InputError, match="at least 8 samples, not 6"):
        train(problem.perturbations, problem.mean, "balanced")
    with pytest.raises(InputError, match="x is the same in all 9 samples"):
        train(np.ones((9, 1, 40)), problem.mean, "balanced")


def test_a_new_length_scale_keeps_the_winds_variance():
    problem = Problem("globe")

    def variance(**settings):
        root = StaticSqrt(problem.statistics, Covariance(**settings), problem.layout, problem.x)
        unit = np.zeros(problem.x.shape)
        unit[0, 400] = 1
        return np.sum(root.adjoint(unit) ** 2)

    assert variance(std_factor=3) == pytest.approx(9 * variance())
    assert variance(length_factor=1.5) == pytest.approx(variance(), rel=0.35)


def test_the_two_scalings_add_or_keep_the_variance():
    layout, random = Problem("ring").layout, np.random.default_rng(0)
    members, samples = random.normal(5, 1, (20, 1, 40)), random.normal(-1, 3, (30, 1, 40))
    ours, theirs = members.var(axis=0, ddof=1), samples.var(axis=0, ddof=1)

    def joined(members, samples, layout, scaling):
        source = InMemoryEnsemble(xr.Dataset({"x": (("member", "point"), members[:, 0])}))
        batches = EnsemblePerturbations(source, layout, samples, scaling).in_batches(lambda _, x: x, None, 2)
        return np.concatenate(list(batches))

    np.testing.assert_allclose((joined(members, samples, layout, "paper") ** 2).sum(axis=0), ours + theirs)
    assert (joined(members, samples, layout, "keep_variance") ** 2).sum() == pytest.approx(ours.sum())
    np.testing.assert_allclose((joined(members[:1], samples, layout, "keep_variance") ** 2).sum(axis=0), theirs)


def test_the_signature_ranks_like_weather_first_whatever_sign_the_eof_comes_with():
    grid, km = GRIDS["region"]
    states = 0.5 * balanced_ensemble(grid, 12, km)
    signatures = [vorticity_signature(4 * states.isel(member=n)) for n in range(12)]
    for n in range(12):
        similar = vorticity_signature(4 * states.isel(member=n) + states.isel(member=n - 1))
        likeness = np.array(signatures) @ similar
        assert likeness.argmax() == n and likeness[n] > 0.8


def dense_network(problem, size, seed=0):
    """Observations with errors of 0.5 of a truth that lies `size` standard deviations of B from the background."""
    random, (latitude, longitude) = np.random.default_rng(seed), problem.grid.locations()
    truth = problem.layout.unpack(
        problem.mean, problem.x + size * problem.static(random.standard_normal(problem.static.size))
    )
    rows = {"latitude": np.tile(latitude, 3), "longitude": np.tile(longitude, 3), "pressure": 5e4, "platform": "sonde"}
    table = make_table(
        time=TIME, variable=np.repeat(list("uvt"), len(latitude)), value=np.zeros(3 * len(latitude)), error=0.5, **rows
    )
    return table.assign(value=random.normal(observe(truth, table), 0.5))


def test_b_follows_departures_upwards_only():
    problem = Problem("globe")
    for size, expected in ((5, 5), (0.3, 1)):
        table, loose = dense_network(problem, size), {"tolerance": 0.01}
        followed = problem.increment("3dvar", table, covariance={}, minimization=loose)
        misses = {
            factor: np.abs(
                problem.increment(
                    "3dvar", table, covariance={"std_factor": factor, "follow_departures": False}, minimization=loose
                )
                - followed
            )[:8].mean()
            for factor in (0.3, 1, 5, 25)
        }
        assert min(misses, key=misses.get) == expected


@pytest.mark.parametrize("method", ["3dvar", "e3dvar"])
def test_error_factors_recover_errors_that_are_wrong_by_two_in_five_iterations(method):
    problem, wrong = Problem("globe"), {"u": 2, "v": 0.5, "t": 2}
    tables = [dense_network(problem, 1, seed) for seed in (1, 2)]
    tables = [table.assign(error=0.5 * table["variable"].map(wrong)) for table in tables]
    priors = Priors(np.random.default_rng(0), problem.statistics)
    cases = [
        partial(Case, problem.ensemble, Observed(table, observe(problem.ensemble, table)), priors) for table in tables
    ]
    factors = error_factors(cases, AnalysisSettings(method=method, hybrid={"beta": 0.3}), 5, lambda: None).iloc[-1]
    assert [wrong[name] * factors["sonde", name] for name in wrong] == pytest.approx([1, 1, 1], abs=0.1)
