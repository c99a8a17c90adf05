"""Methods written for cycleda 0.1.0 import these names from cycleda.analysis.base, and use them in this way."""

import numpy as np
import pandas as pd
import xarray as xr

from cycleda.analysis.base import MINIMIZATION, Analysis, NoAnalysis, Observed, Priors


def test_the_names_that_method_plugins_import_still_work():
    random, table = np.random.default_rng(0), pd.DataFrame({"pressure": [5e4], "reported_pressure": [7e4]})
    priors, observed = Priors(random), Observed(table, np.ones((3, 1)))
    assert (priors.random, priors.statistics, priors.samples, priors.reanalysis) == (random, None, None, None)
    assert (observed.table["pressure"][0], observed.as_reported()["pressure"][0]) == (5e4, 7e4)
    assert observed.equivalents.shape == (3, 1)
    assert MINIMIZATION == "minimization_"

    method: Analysis = NoAnalysis(None, priors)
    background = xr.Dataset({"x": (("member", "point"), random.normal(size=(3, 4)))})
    xr.testing.assert_identical(method(background, observed), background)
