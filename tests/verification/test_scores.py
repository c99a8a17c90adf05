import numpy as np
import pandas as pd
import pytest
import xarray as xr

from cycleda.grids.sphere import GlobalGrid
from cycleda.observations.table import make_table
from cycleda.verification.cycle import score_cycle
from cycleda.verification.metrics import METRICS, scores_to_sums
from cycleda.verification.settings import VerificationSettings
from cycleda.verification.summary import pool_scores

NUMBERS = ["count", "rmse", "bias", "spread"]


def score_withheld(estimate, spread, settings=None, **columns):
    table = make_table(flag="withheld", **columns).assign(background=estimate, background_spread=spread)
    return score_cycle(
        {"background": xr.Dataset()}, {"background": 6}, table, None, VerificationSettings(**settings or {})
    )


def test_truth_scores_are_weighted_by_area():
    """Over the sphere the mean of sin^2(latitude) is 1/3, and of sin^4 is 1/5. North of 30N that of sin^2 is 7/12."""
    grid = GlobalGrid.gaussian(64)
    coordinates = {"level": [0.2, 0.85], "latitude": grid.latitude, "longitude": grid.longitude}
    truth = xr.Dataset({"t": (list(coordinates), np.full((2, 64, 128), 250.0))}, coordinates)
    error = xr.DataArray([0, 1], dims="level") * np.sin(np.radians(truth["latitude"])) ** 2
    estimate = xr.Dataset({"t": truth["t"] + error, "t_spread": 0 * truth["t"] + 2})
    settings = VerificationSettings(regions={"north": {"south": 30}})
    table = score_cycle({"analysis": estimate}, {"analysis": 0}, make_table(value=[]), truth, settings)
    overall, upper, lower, *_, north = (row for _, row in table.iterrows())
    assert (upper["level_hpa"], upper["rmse"], lower["level_hpa"]) == (200, 0, 850)
    assert list(lower[NUMBERS]) == pytest.approx([64 * 128, 0.2**0.5, 1 / 3, 2], rel=1e-3)
    assert list(overall[NUMBERS]) == pytest.approx([2 * 64 * 128, 0.1**0.5, 1 / 6, 2], rel=1e-3)
    assert (north["region"], north["bias"]) == ("north", pytest.approx(7 / 12, rel=0.02))


def test_observation_scores_by_hand():
    """The last value lies outside a box that crosses 180 degrees."""
    table = score_withheld(
        [253.0, 244, 281, 0],
        [1.0, 7, 2, 1],
        {"box": {"west": 170, "east": -170}, "regions": {"east": {"west": 180, "east": 200}}},
        variable="t",
        pressure=[50_000, 47_000, 84_000, 50_000],
        value=[250.0, 248, 280, 250],
        platform=["sonde", "aircraft", "sonde", "sonde"],
        latitude=0,
        longitude=[175, -175, 175, 0],
    )
    np.testing.assert_allclose(
        table.query("platform == '' and region == ''")[["level_hpa", *NUMBERS, "mad"]],
        [(np.nan, 3, (26 / 3) ** 0.5, 0, 18**0.5, 8 / 3), (500, 2, 12.5**0.5, -0.5, 5, 3.5), (850, 1, 1, 1, 2, 1)],
    )
    parts = table[table["level_hpa"].isna()].set_index(["platform", "region"])["bias"]
    assert parts.to_dict() == {("", ""): 0, ("aircraft", ""): -4, ("sonde", ""): 2, ("", "east"): -4}


def test_pooling_equals_scoring_everything_at_once():
    estimate, spread = np.random.default_rng(0).uniform(1, 5, (2, 30))
    first, second, whole = (
        score_withheld(estimate[rows], spread[rows], variable="x", value=0 * spread[rows]).iloc[:1]
        for rows in (slice(0, 3), slice(3, 30), slice(0, 30))
    )
    np.testing.assert_allclose(pool_scores(pd.concat([first, second]), ["variable"])[NUMBERS], whole[NUMBERS])
    totals = scores_to_sums(pd.concat([first, second])).sum(numeric_only=True)
    for name in ("rmse", "bias", "spread", "mad"):
        assert METRICS[name](totals) == pytest.approx(whole[name].item())
