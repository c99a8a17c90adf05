"""The square root of the vertical correlation."""

import numpy as np
import pytest

from cycleda.analysis.covariance.vertical import vertical_sqrt

HEIGHTS = np.linspace(0, 6, 25) ** 1.1
CORRELATION = np.exp(-(np.subtract.outer(HEIGHTS, HEIGHTS) ** 2) / 2)


@pytest.mark.parametrize("cumulative", [False, True])
def test_few_modes_give_back_the_correlation_with_unit_variance(cumulative):
    sqrt = vertical_sqrt(HEIGHTS, 1e-4, cumulative=cumulative)
    assert sqrt.shape[1] < 15
    np.testing.assert_allclose(sqrt @ sqrt.T, CORRELATION, atol=2e-3)
    np.testing.assert_allclose((sqrt**2).sum(axis=1), 1)


def test_the_cumulative_cutoff_keeps_just_enough_variance_with_the_strongest_mode_first():
    variances = (vertical_sqrt(HEIGHTS, 0.1, cumulative=True, normalize=False) ** 2).sum(axis=0)
    assert variances[:-1].sum() < 0.9 * len(HEIGHTS) <= variances.sum()
    assert (np.diff(variances) < 0).all()
