import numpy as np
import pytest

from cycleda.base.errors import InputError
from cycleda.observations.simulation import TwinSettings, simulate_observations
from tests.observations.synthetic import INTERVAL, TIME, atmosphere


def test_values_scatter_about_the_truth_by_their_stated_errors():
    twin = TwinSettings(sites=2000, levels_hpa=(500,), errors={"u": 2, "t": 0.5, "ps": 100})
    table = simulate_observations(atmosphere(), twin, 1, TIME)
    noise = (table["value"] - table["variable"].map({"u": 10, "t": 280, "ps": 1e5})) / table["error"]
    moments = noise.groupby(table["variable"]).agg(["mean", "std", "size"])
    np.testing.assert_allclose(moments, [[0, 1, 2000]] * 3, atol=0.07)


def test_sites_stay_while_the_noise_changes():
    first, again, later, other = (
        simulate_observations(atmosphere(), TwinSettings(sites=5), seed, time)
        for seed, time in ((1, TIME), (1, TIME), (1, TIME + INTERVAL), (2, TIME))
    )
    assert first.equals(again) and first["latitude"].equals(later["latitude"])
    assert (first["value"] != later["value"]).all() and (first["latitude"] != other["latitude"]).all()


def test_nothing_is_observed_under_the_ground_nor_humidity_high_up():
    table = simulate_observations(atmosphere(ps=8e4), TwinSettings(sites=3), 1, TIME)
    assert table["pressure"].max() == 7e4 and table.loc[table["variable"] == "q", "pressure"].min() == 5e4


def test_errors_must_name_a_variable_of_the_model():
    with pytest.raises(InputError, match=r"twin\.errors: it names none"):
        simulate_observations(atmosphere(), TwinSettings(errors={"x": 1}), 1, TIME)
