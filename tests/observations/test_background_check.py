import numpy as np
from scipy.stats import norm

from tests.observations.synthetic import ensemble, rows
from tests.observations.test_feedback import final_flags


def test_without_an_ensemble_it_rejects_beyond_five_deviations_of_the_departures():
    """They are the quantiles of a normal distribution of 3 K, and two more at 4.8 and 5.2 times that."""
    departures = np.append(norm.ppf((np.arange(200) + 0.5) / 200, scale=3), [-14.4, 15.6])
    table = rows(value=280 + departures, longitude=np.linspace(-170, 170, 202), error=1)
    assert final_flags(table, ensemble([0]), buddy_check_sigmas=None) == ["assimilated"] * 201 + ["background"]
