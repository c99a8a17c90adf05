"""Each score against the scores library, a worked example or a loop over its definition."""

from datetime import timedelta
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import scores.spatial
import xarray as xr
from scipy.signal import lfilter

from cycleda.verification import sums
from cycleda.verification.bootstrap import brier_skill, paired_differences, summarise_scores
from cycleda.verification.forecasts import ForecastScorer
from cycleda.verification.metrics import METRICS, kendall_tau
from cycleda.verification.settings import VerificationSettings
from cycleda.verification.spectra import dct_spectrum
from cycleda.verification.sums import Pairs
from tests.gridded.test_members import TABLE
from tests.support.member_layouts import NOON, make_member

EVENTS = ("ets", "frequency_bias", "pod", "far", "csi", "pofd")


def rain(seed, shape=(12, 15), missing=0.1):
    random = np.random.default_rng(seed)
    return np.where(random.random(shape) < missing, np.nan, np.maximum(random.normal(1, 3, shape), 0).round())


def test_errors_and_correlation_with_weights_and_missing_values():
    forecast, observed, weights = rain(1), rain(2), np.nan_to_num(rain(3))
    totals = sums.continuous_sums(Pairs(forecast, observed, weights))
    f, o, w = map(xr.DataArray, (forecast, observed, weights))
    for name, theirs in (("rmse", "rmse"), ("bias", "additive_bias"), ("mad", "mae")):
        assert METRICS[name](totals) == pytest.approx(float(getattr(scores.continuous, theirs)(f, o, weights=w)))
    assert METRICS["correlation"](totals) == pytest.approx(float(xr.corr(f, o, weights=w)))


def test_finleys_tornadoes_as_wilks_scores_them():
    counts = [28, 72, 23, 2680, 5]
    pairs = Pairs(np.repeat([1, 1, 0, 0, 1.0], counts), np.repeat([1, 0, 1, 0, np.nan], counts))
    found = [METRICS[name](sums.contingency_sums(pairs, 1)) for name in EVENTS]
    assert found == pytest.approx([0.216, 1.96, 0.549, 0.720, 0.228, 0.0262], rel=3e-3)


def test_an_amount_stored_in_single_precision_reaches_its_own_threshold():
    assert sums.contingency_sums(Pairs(np.float32([0.7, 0.69]), np.array([0.7, 0.7])), 0.7)["hits"] == 1


def test_what_is_undefined_is_nan():
    dry, wet, nothing = np.zeros((5, 5)), np.full((5, 5), 101325.1), np.full((5, 5), np.nan)
    totals = sums.contingency_sums(Pairs(dry, dry), 1) | sums.neighbourhood_sums(Pairs(dry, dry), 1, 3)
    assert np.isnan([METRICS[name](totals) for name in (*EVENTS[:-1], "fss")]).all()
    assert np.isnan(METRICS["frequency_bias"](sums.contingency_sums(Pairs(wet, dry), 1)))
    for seed in range(20):
        assert np.isnan(
            METRICS["ets"](sums.contingency_sums(Pairs(wet, wet, np.random.default_rng(seed).random((5, 5))), 1))
        )
    assert np.isnan(
        [METRICS["correlation"](sums.continuous_sums(Pairs(wet, rain(1, (5, 5))))), kendall_tau(Pairs(dry, wet))]
    ).all()
    empty = Pairs(nothing, dry, members=np.stack([dry, wet]))
    totals = sums.continuous_sums(empty) | sums.contingency_sums(empty, 1) | sums.neighbourhood_sums(empty, 1, 3)
    totals |= {"robust_square": 0, "robust_weight": 0}
    assert np.isnan([measure(totals) for measure in METRICS.values()]).all()


@pytest.mark.parametrize("width", [1, 3, 5])
def test_the_fss_is_the_librarys_where_squares_are_whole(width):
    forecast, observed = rain(1, missing=0), rain(2, missing=0)
    inner = np.pad(np.ones((13 - width, 16 - width)), width // 2)
    expected = scores.spatial.fss_2d_single_field(forecast, observed, event_threshold=1.5, window_size=(width, width))
    assert METRICS["fss"](sums.neighbourhood_sums(Pairs(forecast, observed, inner), 1.5, width)) == pytest.approx(
        expected
    )


@pytest.mark.parametrize("periodic", [False, True])
def test_neighbourhoods_with_masks_edges_and_gauges_against_a_loop(periodic):
    forecast, observed = rain(1), rain(2)
    both = np.isfinite(forecast + observed)

    def share(field, exists, row, column):
        square = [
            (r, c % 15 if periodic else c) for r in range(row - 2, row + 3) for c in range(column - 2, column + 3)
        ]
        return np.mean([field[r, c] >= 2 for r, c in square if 0 <= r < 12 and 0 <= c < 15 and exists[r, c]])

    f, o, p = np.array(
        [
            [share(forecast, both, *at), share(observed, both, *at), share(forecast, np.isfinite(forecast), *at)]
            for at in np.argwhere(both)
        ]
    ).T
    totals = sums.neighbourhood_sums(Pairs(forecast, observed, periodic=periodic), 2, 5)
    assert METRICS["fss"](totals) == pytest.approx(1 - np.sum((f - o) ** 2) / np.sum(f**2 + o**2))
    at_gauges = sums.neighbourhood_sums(
        Pairs(forecast, observed.ravel()[::-1], at=np.arange(180)[::-1], periodic=periodic), 2, 5
    )
    expected = float(scores.probability.brier_score(xr.DataArray(p), xr.DataArray(1.0 * (observed[both] >= 2))))
    assert [METRICS["brier"](totals), METRICS["brier"](at_gauges)] == pytest.approx([expected] * 2)
    assert np.isnan(METRICS["fss"](at_gauges))


def test_crps_spread_and_ranks_by_hand():
    """The second observation ties with two members, and the third has a missing one."""
    members = np.array([[1.0, 0, 1], [2, 0, np.nan], [6, 3, 1]])
    pairs = Pairs(np.zeros(3), np.array([3.0, 0, 1]), members=members)
    totals = sums.continuous_sums(pairs)
    assert METRICS["crps"](totals) == pytest.approx((2 - 20 / 18 + 1 - 12 / 18) / 2)
    assert METRICS["crps_fair"](totals) == pytest.approx((2 - 20 / 12 + 1 - 12 / 12) / 2)
    assert METRICS["spread"](totals) == pytest.approx(5**0.5)
    np.testing.assert_allclose(sums.rank_counts(pairs), [1 / 3, 1 / 3, 4 / 3, 0])


def test_kendalls_tau_is_mutos_equation_11():
    u, v = rain(1, 40), rain(2, 40)
    signs = np.array(
        [np.sign([u[j] - u[k], v[j] - v[k]]) for j, k in combinations(np.flatnonzero(np.isfinite(u + v)), 2)]
    )
    assert kendall_tau(Pairs(u, v)) == pytest.approx(
        signs.prod(axis=1).sum() / np.sqrt(np.abs(signs).sum(axis=0).prod())
    )


@pytest.mark.parametrize(("down", "across"), [(0, 12), (6, 0)])
def test_a_wave_has_its_energy_at_its_wavelength(down, across):
    """The domain is 400 km by 800 km, so both waves are 133 km long. Their mean energy is 3^2 / 4."""
    y, x = np.meshgrid((np.arange(40) + 0.5) / 40, (np.arange(160) + 0.5) / 160, indexing="ij")
    u = 10 + 3 * np.cos(np.pi * down * y) * np.cos(np.pi * across * x)
    table = dct_spectrum(u, 0 * u, 10e3, 5e3)
    assert table.loc[table["energy"].idxmax(), "wavelength_km"] == pytest.approx(400 / 3)
    assert (table["energy"] * table["wavenumber"].iloc[0]).agg(["max", "sum"]).tolist() == pytest.approx([2.25, 2.25])
    assert dct_spectrum(np.where(y + x < 0.02, np.nan, u), u, 1e4, 1e4)["energy"].isna().all()


def cycles(errors, **labels):
    """One value a cycle."""
    table = {"cycle": np.arange(len(errors)), "count": 1, "weight": 1.0, "forecast": errors, "observed": 0.0}
    return pd.DataFrame(table | {"square": errors**2, "brier": errors**2, "group": 0} | labels)


def noise(seed, shape, rho):
    return lfilter([(1 - rho**2) ** 0.5], [1, -rho], np.random.default_rng(seed).standard_normal(shape))


@pytest.mark.parametrize("rho", [0, 0.8])
def test_an_interval_is_as_wide_as_theory_says_for_correlated_cycles(rho):
    (row,) = summarise_scores(
        cycles(noise(1, 2000, rho)).sample(frac=1, random_state=0), ["group"], ["bias"]
    ).itertuples()
    assert row.high - row.value == pytest.approx(1.96 * ((1 + rho) / (1 - rho) / 2000) ** 0.5, rel=0.2)


def test_correlated_noise_is_seldom_called_a_difference():
    """A plain t test would call half of these significant."""
    series = noise(2, (300, 99), 0.8)[:, 50:]
    ours = pd.concat(cycles(10 + own, group=group) for group, own in enumerate(series))
    found = paired_differences(ours, ours.assign(forecast=10.0), ["group"], ["bias"])
    assert (found["verdict"] != "").mean() < 0.11


def test_pairing_by_seed_and_cycle_finds_a_small_change_in_large_weather():
    reference = pd.concat(cycles(5 + noise(seed, 30, 0.5), seed=seed) for seed in range(3))
    ours = reference.assign(square=reference["square"] * 0.98**2, brier=reference["brier"] * 0.9)[::-1]
    (row,) = paired_differences(ours[ours["cycle"] > 0], reference, ["group"], ["rmse"]).itertuples()
    assert (row.value / row.reference, row.count, row.verdict) == (pytest.approx(0.98), 87, "better")
    assert brier_skill(ours, reference, ["group"])[["value", "low", "high"]].iloc[0].tolist() == pytest.approx(
        [0.1] * 3
    )
    same = paired_differences(reference, reference, ["group"], ["rmse"]).iloc[0]
    assert (same["difference"], same["p_value"], same["verdict"]) == (0, 1, "")
    assert summarise_scores(cycles(np.arange(4.0)), ["group"], ["rmse"])[["low", "high"]].isna().all(axis=None)


def test_beyond_the_limit_of_values_an_ensemble_is_ranked_on_every_nth_column(monkeypatch):
    truth, *members = (make_member(seed).set_coords("orography") for seed in range(4))
    feedback = TABLE.assign(flag="outside")

    def count_ranks():
        scorer = ForecastScorer(feedback, truth, VerificationSettings(), pd.Timestamp(NOON), timedelta(hours=6), 3)
        scorer.add_members("forecast", 6, members, np.random.default_rng(0))
        return scorer.tables()["ranks"]["cases"].sum()

    whole = count_ranks()
    monkeypatch.setattr("cycleda.verification.forecasts.MAX_ENSEMBLE_VALUES", 3 * 17 * 7 * 18 - 1)
    assert count_ranks() == pytest.approx(whole / 2)
