import numpy as np
import pandas as pd
import pytest

from cycleda.precipitation.scores import compute_gains, score_table, station_gains


def rows(last="2001-02-28"):
    days, random = pd.date_range("2001-01-01", last), np.random.default_rng(0)
    stations = pd.DataFrame({"station": ["a", "b"], "latitude": [0.0, 60.0], "longitude": 0.0, "error": [1.0, -2.0]})
    table = stations.merge(pd.DataFrame({"day": days}), how="cross")
    return table.assign(value=random.uniform(2, 9, len(table)), background=5.0)


def test_scores_against_closed_forms():
    table = rows().assign(oi=lambda t: t.value + t.error, oi_lower=lambda t: t.oi - 1.5, oi_upper=lambda t: t.oi + 1.5)
    found = score_table(table, ["oi"]).iloc[0]
    assert found[["rmsd", "mad", "bias", "inside"]].tolist() == pytest.approx([2.5**0.5, 1.5, -0.5, 0.5])
    assert found[["monthly_rmsd", "monthly_mad"]].tolist() == pytest.approx([29.5 * 2**0.5, 29.5 * 4 / 3])
    short_of_a_day = score_table(table[(table.station == "a") | (table.day != "2001-01-09")], ["oi"]).iloc[0]
    assert short_of_a_day["monthly_mad"] == pytest.approx((31 + 28 * 4 / 3) / 2)


def test_tau_is_their_equation_11_over_totals_of_half_a_millimetre():
    table = rows("2001-01-03").assign(value=[0.4, 0.5, 1, 1, 3, 4], oi=[9.0, 0, 0, 2, 5, 3])
    assert score_table(table, ["oi"])["tau"][0] == pytest.approx((7 - 1) / np.sqrt((10 - 1) * (10 - 1)))


def test_gains_over_a_baseline():
    noise = np.random.default_rng(1).normal(size=(2, 730))
    table = rows("2001-12-31").assign(oi=lambda t: t.value + noise[0], hybrid=lambda t: t.value + 0.6 * noise[1])
    found = compute_gains(table, "hybrid", "oi").set_index("score").loc["daily RMSD, % lower"]
    assert 25 < found["low"] < 40 < found["high"] < 55
    assert compute_gains(table[table.day < "2001-04-01"], "hybrid", "oi").empty
    assert (station_gains(table, "hybrid", "oi")[["mad", "tau"]] > 0).all(axis=None)
