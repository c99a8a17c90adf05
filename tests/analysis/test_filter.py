import numpy as np
import pytest
import xarray as xr

from cycleda.analysis.base import Observed
from cycleda.analysis.inflation import update_inflation
from cycleda.analysis.letkf.filter import Columns, GriddedLetkf
from cycleda.analysis.moisture import bound_moisture
from cycleda.analysis.refill import refill_members
from cycleda.analysis.settings import AnalysisSettings
from cycleda.grids import grid_of
from cycleda.observations.operators.hofx import observe
from tests.support.ensembles import (
    FIELDS,
    apply_weights,
    ensemble,
    gaussian,
    great_circle_km,
    observations,
    textbook_weights,
)

LATITUDE, LONGITUDE = np.linspace(-90, 90, 7), np.arange(0.0, 360, 45)
BACKGROUND = ensemble(LATITUDE, LONGITUDE)
RANDOM = np.random.default_rng(2)
TABLE = observations(
    np.r_[90, -89.5, 0, RANDOM.uniform(-90, 90, 57)], np.r_[0, 77, -180, RANDOM.uniform(-180, 180, 57)]
)
SEEN = observe(BACKGROUND, TABLE)


def analyse(background=BACKGROUND, localization=(), **settings):
    settings = AnalysisSettings(**{"rtps": 0, "localization": {"sigma_km": 2000} | dict(localization)} | settings)
    return GriddedLetkf(settings)(background, Observed(TABLE, observe(background, TABLE)))


def localization_at(level, row, column, sigma_km=lambda hpa: 2000, factor=1, sigma_ln_p=0.25):
    pressure = float(BACKGROUND["level"][level]) * BACKGROUND["ps"].values[:, row, column].mean()
    km = great_circle_km(LATITUDE[row], LONGITUDE[column], *TABLE[["latitude", "longitude"]].to_numpy().T)
    gap = np.abs(np.log(TABLE["pressure"].to_numpy() / pressure))
    return gaussian(km / sigma_km(pressure / 100) / factor) * gaussian(gap / sigma_ln_p)


def weights_at(*point, rho=1.0, **widths):
    local = localization_at(*point, **widths)
    return textbook_weights(SEEN, *TABLE[["value", "error"]].to_numpy().T, local, rho if local.any() else 1)


def assert_textbook(analysis, weights_at):
    for level, row, column in np.ndindex(BACKGROUND["t"].shape[1:]):
        weights = weights_at(level, row, column)
        for name in ("u", "t", "q", "ps")[: 4 if level == 2 else 3]:
            at = (slice(None), row, column) if name == "ps" else (slice(None), level, row, column)
            expected = apply_weights(BACKGROUND[name].values[at], weights)
            assert np.abs(analysis[name].values[at] - expected).max() < 1e-8 * FIELDS[name][1]


def perturbations(fields):
    return fields["t"].values - fields["t"].values.mean(axis=0)


def test_the_whole_globe_agrees_with_the_textbook():
    assert_textbook(analyse(), weights_at)


def test_localization_by_level_and_variable():
    own = {"sigma_km": {400: 3000, 900: 1000}, "variables": {"u": {"horizontal_factor": 1.5, "sigma_ln_p": 0.1}}}
    wind = (TABLE["variable"] == "u").to_numpy()
    widths = {
        "sigma_km": lambda hpa: 3000 - 2000 * np.clip(np.log(hpa / 400) / np.log(900 / 400), 0, 1),
        "factor": np.where(wind, 1.5, 1),
        "sigma_ln_p": np.where(wind, 0.1, 0.25),
    }
    assert_textbook(analyse(localization=own), lambda *point: weights_at(*point, **widths))


def test_the_origin_of_longitude_and_the_order_of_latitudes_do_not_matter():
    def rotate(fields):
        fields = fields.roll(longitude=4, roll_coords=True).isel(latitude=slice(None, None, -1))
        return fields.assign_coords(longitude=(fields["longitude"] + 180) % 360 - 180)

    xr.testing.assert_allclose(analyse(rotate(BACKGROUND)), rotate(analyse()), rtol=1e-11, atol=1e-9)


@pytest.mark.parametrize("stride", [1, 3])
def test_chunks_and_threads_do_not_change_a_bit(stride, monkeypatch):
    settings = AnalysisSettings(rtpp=0.2, rtps=0.7, weight_stride=stride, localization={"sigma_km": 2000})
    arguments = BACKGROUND, Observed(TABLE, SEEN), Columns.of(grid_of(BACKGROUND), BACKGROUND)
    whole = GriddedLetkf(settings).on_columns(*arguments, threads=1)
    monkeypatch.setattr("cycleda.analysis.letkf.filter._CHUNK_VALUES", 1)
    monkeypatch.setattr("cycleda.analysis.letkf.filter._MIN_CHUNK_COLUMNS", 3)
    for threads in (1, 3):
        xr.testing.assert_identical(GriddedLetkf(settings).on_columns(*arguments, threads=threads), whole)


def test_relaxation_and_fixed_inflation():
    plain = analyse()
    before, after = perturbations(BACKGROUND), perturbations(plain)
    rtps, rtpp, fixed = analyse(rtps=0.6), analyse(rtpp=0.3), analyse(inflation=1.2)
    np.testing.assert_allclose(rtps["t"].std("member"), 0.6 * before.std(axis=0) + 0.4 * after.std(axis=0))
    np.testing.assert_allclose(perturbations(rtpp), 0.3 * before + 0.7 * after, atol=1e-10)
    np.testing.assert_allclose(perturbations(fixed), 1.2 * after, atol=1e-10)
    for inflated in (rtps, rtpp, fixed):
        xr.testing.assert_allclose(inflated.mean("member"), plain.mean("member"), rtol=1e-12, atol=1e-12)


def test_adaptive_inflation_follows_miyoshi():
    analysis = analyse(BACKGROUND.assign(inflation=xr.full_like(BACKGROUND["t"][0], 1.5)), adaptive_inflation_std=0.2)
    weights, members = weights_at(1, 3, 2, rho=1.5), (slice(None), 1, 3, 2)
    expected = apply_weights(BACKGROUND["t"].values[members], weights)
    np.testing.assert_allclose(analysis["t"].values[members], expected, rtol=1e-11)
    for point in np.ndindex(BACKGROUND["t"].shape[1:]):  # values that are barely observed keep less of the inflation
        expected = apply_weights(BACKGROUND["t"].values[:, *point], weights_at(*point, rho=1.5))
        assert analysis["t"].values[:, *point].mean() == pytest.approx(expected.mean(), rel=1e-11)
    local, (value, error) = localization_at(1, 3, 2), TABLE[["value", "error"]].to_numpy().T
    p, spread = local.sum(), np.sum(local * SEEN.var(axis=0, ddof=1) / error**2)
    seen = (np.sum(local * (value - SEEN.mean(axis=0)) ** 2 / error**2) - p) / spread
    variance = 2 / p * ((1.5 * spread + p) / spread) ** 2
    expected = (1.5 * variance + seen * 0.2**2) / (variance + 0.2**2)
    assert analysis["inflation"].values[1, 3, 2] == pytest.approx(expected, rel=1e-12)


def test_adaptive_inflation_finds_the_missing_variance():
    random, factor = np.random.default_rng(0), np.ones(2)
    for _ in range(1500):
        misfit = np.sum(random.normal(0, np.sqrt(1 + 3 * 0.5), 100) ** 2)
        factor = update_inflation(factor, np.array([[100, misfit, 100 * 0.5], [0, 0, 0]]), 0.04)
    assert factor == pytest.approx([3, 1], rel=0.05)


def test_coarse_weights_are_interpolated_bilinearly():
    def interpolated(level, row, column):
        rows, columns = [0, 3, 6], [0, 3, 6, 7]
        return sum(
            share * weights_at(level, rows[i], columns[j])
            for i, j in np.ndindex(3, 4)
            if (share := np.interp(row, rows, np.eye(3)[i]) * np.interp(column, columns, np.eye(4)[j]))
        )

    assert_textbook(analyse(weight_stride=3), interpolated)


def test_refill_keeps_the_mean_and_the_covariances():
    filled = refill_members(BACKGROUND, 12, np.random.default_rng(0))
    before, after = (fields["t"].values.reshape(fields.sizes["member"], -1) for fields in (BACKGROUND, filled))
    assert len(np.unique(after[:, 0])) == 12
    np.testing.assert_allclose(after.mean(axis=0), before.mean(axis=0))
    np.testing.assert_allclose(np.cov(after.T), np.cov(before.T), atol=1e-10)


def test_moisture_is_bounded_without_moistening():
    background, analysis = BACKGROUND.copy(deep=True), BACKGROUND.copy(deep=True)
    q = analysis["q"].values
    q[0, 2, 0, 0], q[:, 2, 0, 1], q[3, 2, 0, 2] = -1e-3, -1e-4, 0.02
    background["q"].values[5, 2, 0, 3], q[:, 2, 0, 3] = -3e-4, -2e-4  # the model's own negative humidity
    analysis["t"].values[3, 2, 0, 2], analysis["ps"].values[3, 0, 2] = 273.15, 1e5
    bounded, amounts = bound_moisture(analysis, background)
    new = bounded["q"].values
    assert new[0, 2, 0, 0] == 0
    assert new[:, 2, 0, 0].mean() == pytest.approx(q[:, 2, 0, 0].mean())
    assert (new[:, 2, 0, 1] == 0).all()
    assert new[3, 2, 0, 2] == pytest.approx(4.01e-3, rel=2e-3)  # 611 Pa of vapour at 950 hPa
    assert (new != q).any(axis=0).sum() == 3
    expected = {"values": q.size, "too_dry": 10, "too_moist": 1, "added": 9e-4, "removed": 0.02 - new[3, 2, 0, 2]}
    assert amounts == pytest.approx(expected)
