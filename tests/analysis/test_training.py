import numpy as np
import pytest
import xarray as xr

from cycleda.analysis.covariance import potentials
from cycleda.analysis.covariance.sampling import draw_members
from cycleda.analysis.covariance.static import StaticSqrt, draws
from cycleda.analysis.covariance.training import train
from cycleda.analysis.moisture import bound_moisture
from cycleda.analysis.state_layout import StateLayout, mean_state
from cycleda.analysis.variational.settings import Covariance
from cycleda.grids.derivatives import WindFromPotentials, gradient_operator
from cycleda.grids.fields import mean_and_spread, stack_members
from cycleda.grids.modes import build_spectral_basis
from cycleda.grids.moments import average_members, with_spread
from tests.support.atmospheres import balanced_ensemble, projected_grid

REGION = projected_grid("+proj=lcc +lat_0=45 +lon_0=178 +lat_1=30 +lat_2=60", 14, 16, 150)


def test_few_samples_give_the_unbiased_variance_about_their_mean():
    samples = 7 + 3 * np.random.default_rng(0).standard_normal((8, 1, 40))
    statistics = train(samples, xr.Dataset({"x": ("point", np.zeros(40))}), "univariate")
    np.testing.assert_allclose(statistics["x_std"] ** 2, samples.var(axis=0, ddof=1).mean())


@pytest.mark.parametrize("columns_per_node", [0, np.inf], ids=["one matrix", "its factors"])
def test_the_fitted_potentials_give_back_the_wind(monkeypatch, columns_per_node):
    monkeypatch.setattr(potentials, "_MIN_COLUMNS_PER_NODE", columns_per_node)
    modes, to_wind = build_spectral_basis(REGION, 400), WindFromPotentials(gradient_operator(REGION))
    wind = to_wind(1e6 * modes(np.random.default_rng(0).standard_normal((2, 3, modes.size)) * modes.amplitudes(400)))
    fit = potentials.PotentialFit(REGION)
    assert (to_wind(fit.synthesise(fit.fit(wind))) - wind).std() < 0.03 * wind.std()


def test_members_drawn_one_at_a_time_are_bounded_as_a_whole_ensemble_is():
    samples = balanced_ensemble(REGION, 8, 350)
    samples["qr"] = 0.1 * abs(samples["q"] - samples["q"].mean("member"))
    state, layout = samples.isel(member=0), StateLayout.of(samples)
    statistics = train(layout.pack(samples), mean_state(samples), "univariate")
    sqrt, copies = StaticSqrt(statistics, Covariance(), layout, layout.pack(state, float)), stack_members([state] * 5)
    unbounded = layout.pack(state) + 20 * np.array([*draws(sqrt, 5, np.random.default_rng(0))])
    expected, amounts = bound_moisture(layout.unpack(copies, unbounded), copies)
    assert min(amounts["too_dry"], amounts["too_moist"], amounts["negative_water"]) > 0
    drawn = draw_members(state, statistics, Covariance(), 20, 5, np.random.default_rng(0))
    xr.testing.assert_allclose(stack_members([*drawn]), expected, rtol=1e-6, atol=0)


def test_the_moments_of_members_read_in_turn_are_those_of_the_ensemble():
    ensemble = balanced_ensemble(REGION, 4, 350)
    members = [ensemble.isel(member=n) for n in range(4)]
    xr.testing.assert_identical(with_spread(average_members(members), members), mean_and_spread(ensemble))
