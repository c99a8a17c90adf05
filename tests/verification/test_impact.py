from datetime import UTC, datetime

import numpy as np
import pytest
import xarray as xr

from cycleda.analysis.base import Observed
from cycleda.analysis.letkf.filter import GriddedLetkf
from cycleda.analysis.settings import AnalysisSettings
from cycleda.grids.fields import mean_and_spread
from cycleda.grids.sphere import GlobalGrid
from cycleda.observations.operators.hofx import observe
from cycleda.observations.table import make_table
from cycleda.stages import verification
from cycleda.store import provenance
from cycleda.verification.impact import ErrorChange, Sensitivity

MEMBERS = 6


def impacts(settings, ensemble, table, truth, model=lambda fields: fields):
    observed, mean = Observed(table, observe(ensemble, table)), mean_and_spread(ensemble)
    analysis = GriddedLetkf(settings)(ensemble, observed)
    change = ErrorChange(model(mean_and_spread(analysis)), model(mean), truth, None)
    projections = np.stack([change.project(model(ensemble.isel(member=n))) for n in range(MEMBERS)], axis=-1)
    return Sensitivity(settings).impacts(mean, observed, [projections]), change, analysis


def test_each_term_is_kalnays_when_nothing_is_localized_or_relaxed():
    random = np.random.default_rng(0)
    ensemble = xr.Dataset({"x": (("member", "point"), random.standard_normal((MEMBERS, 12)))})
    truth, matrix = xr.Dataset({"x": ("point", random.standard_normal(12))}), random.standard_normal((12, 12))
    table = make_table(
        variable="x", latitude=0, longitude=[10, 100, 200, 300], value=[1, -1, 0.5, 2], error=[1, 2, 0.5, 1]
    )
    settings = AnalysisSettings(rtps=0, localization={"sigma_km": 1e9})
    found, change, analysis = impacts(
        settings, ensemble, table, truth, lambda f: xr.Dataset({"x": ("point", matrix @ f["x"].values)})
    )

    y_a, x_f = (values - values.mean(axis=0) for values in (observe(analysis, table), analysis["x"].values @ matrix.T))
    errors = sum(matrix @ fields["x"].values.mean(axis=0) - truth["x"].values for fields in (analysis, ensemble))
    departures = table["value"] - observe(ensemble, table).mean(axis=0)
    np.testing.assert_allclose(
        found, departures / table["error"] ** 2 * (y_a.T @ x_f @ errors) / 12 / (MEMBERS - 1), rtol=1e-6
    )
    assert found.sum() == pytest.approx(change.after - change.before)


def test_on_the_globe_the_terms_add_up_exactly_at_lead_zero_despite_localization_and_relaxation(tmp_path, monkeypatch):
    random, grid = np.random.default_rng(1), GlobalGrid.gaussian(8)
    axes = {"level": [0.2, 0.5, 0.9], "latitude": grid.latitude, "longitude": grid.longitude}
    usual = {"u": (0, 5), "v": (0, 5), "t": (270, 2), "q": (5e-3, 5e-4), "ps": (1e5, 200)}
    states = xr.Dataset(
        {
            name: (("member", *axes), random.normal(*moments, (MEMBERS + 1, 3, 8, 16)))
            for name, moments in usual.items()
        },
        axes | {"orography": (grid.dims, np.zeros((8, 16)))},
    )
    states["ps"] = states["ps"].isel(level=0, drop=True)
    latitude, longitude = grid.random_locations(40, random)
    table = make_table(
        variable=["t", "u"] * 20, platform="sonde", latitude=latitude, longitude=longitude,
        pressure=random.uniform(3e4, 8e4, 40), value=[271.0, 3.0] * 20, error=1.0,
    )  # fmt: skip
    settings = AnalysisSettings(rtps=0.9, localization={"sigma_km": 2000, "sigma_ln_p": 0.4, "max_observations": 7})
    found, change, _ = impacts(settings, states.isel(member=slice(1, None)), table, states.isel(member=0))
    assert found.sum() == pytest.approx(change.after - change.before, rel=1e-8)

    members, paths = states.isel(member=slice(1, None)), [tmp_path / f"{n}.nc" for n in range(MEMBERS)]
    for n, path in enumerate(paths):
        provenance.write(path, provenance.fingerprint(), members.isel(member=n), datetime(2020, 1, 1, tzinfo=UTC))
    monkeypatch.setattr(verification, "_MAX_BLOCK_VALUES", 800)
    blocks, observed = list(verification.read_projections(change, paths)), Observed(table, observe(members, table))
    assert len(blocks) == 3
    np.testing.assert_allclose(Sensitivity(settings).impacts(mean_and_spread(members), observed, blocks), found, 1e-10)

    truth = states.isel(member=0)
    wind = ErrorChange(truth.assign(u=truth["u"] + 2), truth.assign(t=truth["t"] + 1), truth, None)
    assert (wind.after, wind.before) == pytest.approx((2**2 / 2, 1005.7 / 280 / 2))


def test_moisture_and_pressure_count_as_their_energy():
    """1 g/kg condenses 2,501 J/kg, which is as much as warming by 2.487 K. 1 hPa holds R T (1 / 1000)^2 / 2."""
    grid = GlobalGrid.gaussian(4)
    axes = {"level": [0.3, 0.9], "latitude": grid.latitude, "longitude": grid.longitude}
    zero = xr.DataArray(np.zeros((2, 4, 8)), axes)
    truth = xr.Dataset({"t": zero + 280, "q": zero, "ps": zero.isel(level=0, drop=True) + 1e5})

    def energy(name, error):
        return ErrorChange(truth.assign({name: truth[name] + error}), truth, truth, None).after

    assert energy("q", 1e-3) == pytest.approx(energy("t", 2.487), rel=1e-3)
    assert energy("ps", 100) == pytest.approx(287 * 280 / 2e6, rel=1e-3)
