import numpy as np
import pandas as pd
import pytest
import xarray as xr

from cycleda.grids.sphere import GlobalGrid
from cycleda.observations.table import make_table
from cycleda.verification.scores import against_observations, against_truth, as_table
from cycleda.verification.summary import pooled


def test_truth_scores_are_weighted_by_area():
    """Over the sphere the mean of sin^2(latitude) is 1/3, and of sin^4 is 1/5."""
    grid = GlobalGrid.gaussian(64)
    coordinates = {"level": [0.2, 0.85], "latitude": grid.latitude, "longitude": grid.longitude}
    truth = xr.Dataset({"t": (list(coordinates), np.full((2, 64, 128), 250.0))}, coordinates)
    error = xr.DataArray([0, 1], dims="level") * np.sin(np.radians(truth["latitude"])) ** 2
    estimate = xr.Dataset({"t": truth["t"] + error, "t_spread": 0 * truth["t"] + 2})
    overall, upper, lower = against_truth("analysis", 0, estimate, truth)
    assert (upper.level_hpa, upper.rmse, lower.level_hpa) == (200, 0, 850)
    assert (lower.bias, lower.rmse, lower.spread) == pytest.approx((1 / 3, 0.2**0.5, 2), rel=1e-3)
    assert (overall.values, overall.bias, overall.rmse) == pytest.approx((2 * 64 * 128, 1 / 6, 0.1**0.5), rel=1e-3)


def test_observation_scores_by_hand():
    table = make_table(variable="t", pressure=[50_000, 47_000, 84_000], value=[250.0, 248.0, 280.0])
    scores = against_observations(
        "background", 6, "withheld", table, np.array([253.0, 244, 281]), np.array([1.0, 7, 2])
    )
    np.testing.assert_allclose(
        [score[4:] for score in scores],
        [(np.nan, 3, (26 / 3) ** 0.5, 0, 18**0.5), (500, 2, 12.5**0.5, -0.5, 5), (850, 1, 1, 1, 2)],
    )


def test_pooling_equals_scoring_everything_at_once():
    estimate, spread = np.random.default_rng(0).uniform(1, 5, (2, 30))
    table = make_table(variable="x", value=np.zeros(30))

    def scored(rows):
        return as_table(list(against_observations("free", 6, "withheld", table[rows], estimate[rows], spread[rows])))

    parts = pooled(pd.concat([scored(slice(0, 3)), scored(slice(3, 30))]), ["variable"])
    columns = ["count", "rmse", "bias", "spread"]
    np.testing.assert_allclose(parts[columns], scored(slice(0, 30))[columns])
