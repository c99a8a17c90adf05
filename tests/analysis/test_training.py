import numpy as np
import xarray as xr

from cycleda.analysis.covariance.training import train


def test_few_samples_give_the_unbiased_variance_about_their_mean():
    samples = 7 + 3 * np.random.default_rng(0).standard_normal((8, 1, 40))
    statistics = train(samples, xr.Dataset({"x": ("point", np.zeros(40))}), "univariate")
    np.testing.assert_allclose(statistics["x_std"] ** 2, samples.var(axis=0, ddof=1).mean())
