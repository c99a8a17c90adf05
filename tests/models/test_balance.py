"""The incremental analysis update and the digital filter, against their known responses."""

from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pytest
from scipy.signal.windows import chebwin

from cycleda.grids.fields import add_increment
from cycleda.models.balance import dolph_weights, forecast_filtered
from cycleda.models.base import ForecastContext, Model, update_weights
from cycleda.models.speedy.model import Speedy
from cycleda.perturbations.tendencies import Perturbations
from tests.support.plugin.wave_model import HOUR, PERIOD_HOURS, Waves

START, SPAN, PATHS = datetime(2001, 1, 15, tzinfo=UTC), 6 * HOUR, (Path("unused"), Path("unused.log"))
ANGLES = 2 * np.pi * np.arange(40) / 40
INCREMENT = {"x": np.cos(ANGLES) + np.cos(5 * ANGLES)}


def forecast(model, state, lead):
    return model.forecast(state, START, [lead], Perturbations())[0]


def responses(balanced, background, lead):
    """What is left of each wave of the increment, as a complex share of what a sudden insertion leaves."""
    plain, sudden = (forecast(Waves(), x, lead) for x in (background, add_increment(background, INCREMENT)))
    left, whole = (np.fft.rfft(state["x"].values - plain["x"].values) for state in (balanced, sudden))
    return {number: left[number] / whole[number] for number in PERIOD_HOURS}


@pytest.mark.filterwarnings("ignore:This window is not suitable")
@pytest.mark.parametrize("half", [3, 6, 9])
def test_the_dolph_weights_are_scipys_chebyshev_window(half):
    ripple = 1 / np.cosh(2 * half * np.arccosh(1 / np.cos(np.pi / (2 * half))))
    window = chebwin(2 * half + 1, -20 * np.log10(ripple))
    np.testing.assert_allclose(dolph_weights(half), window / window.sum(), atol=1e-12)
    assert ripple < 0.1


@pytest.mark.parametrize("steps", [2, 12, 24, 25, 1080])
def test_the_parts_of_an_update_sum_to_one_and_are_centred(steps):
    weights = update_weights(steps)
    assert sum(weights.values()) == pytest.approx(1)
    assert sum(step * weight for step, weight in weights.items()) == pytest.approx(steps / 2)
    assert len(weights) <= 25


def test_the_update_keeps_a_slow_wave_and_damps_a_fast_one_as_bloom_et_al_derive():
    earlier = Waves().example()
    context = ForecastContext(*PATHS, increment=INCREMENT, increment_span=SPAN)
    middle, end = Waves().forecast_in(context, earlier, START, [SPAN / 2, SPAN / 2 + 6 * HOUR])
    found = responses(end, forecast(Waves(), earlier, SPAN / 2), 6 * HOUR)
    for number, period in PERIOD_HOURS.items():
        assert found[number] == pytest.approx(np.sinc(6 / period), abs=0.005)
    assert abs(found[1]) > 0.99 and abs(found[5]) < 0.12
    assert (middle["precip"].values[0], end["precip"].values[0]) == (3, 9)


def test_the_filter_keeps_a_slow_wave_damps_a_fast_one_and_leaves_the_background_alone():
    background, context = Waves().example(), ForecastContext(*PATHS)
    analysis, leads = add_increment(background, INCREMENT), [HOUR, 3 * HOUR, 6 * HOUR]
    early, _, end = forecast_filtered(Waves(), context, background, analysis, START, leads, SPAN)
    found = responses(end, background, 6 * HOUR)
    assert found[1] == pytest.approx(1, abs=0.01) and abs(found[5]) < 0.1
    assert responses(early, background, HOUR)[5] == pytest.approx(1)
    assert (early["precip"].values[0], end["precip"].values[0]) == (1, 6)
    unchanged = forecast_filtered(Waves(), context, background, background, START, leads, SPAN)[-1]
    np.testing.assert_allclose(unchanged["x"], forecast(Waves(), background, 6 * HOUR)["x"], atol=1e-12)


def test_a_model_that_runs_its_own_forecasts_is_not_taken_to_feed_in_an_increment():
    class Own(Waves):
        def forecast_in(self, context, state, start, leads):
            return self.forecast(state, start, leads, Perturbations())

    assert Waves().takes_increment and not Own().takes_increment


def test_speedy_takes_up_a_bump_of_pressure_without_ringing():
    model = Speedy(truncation=21)
    state = model.example()
    latitude, longitude = np.meshgrid(state["latitude"], state["longitude"], indexing="ij")
    bump = 500 * np.exp(-((latitude / 8) ** 2) - ((longitude - 200) / 8) ** 2)
    increment = dict.fromkeys("uvq", np.zeros(state["t"].shape)) | {"t": np.full(state["t"].shape, 1.0), "ps": bump}
    leads, none = [SPAN, SPAN + HOUR], Perturbations()
    plain = model.forecast(state, START, leads, none)
    fed = model.forecast_in(ForecastContext(*PATHS, increment=increment, increment_span=SPAN), state, START, leads)
    sudden = model.forecast(add_increment(state, increment), START, leads, none)

    def noise(states):
        first, second = (one["ps"].values - other["ps"].values for one, other in zip(states, plain, strict=True))
        return np.abs(second - first).mean()

    assert noise(fed) < 0.5 * noise(sudden)
    assert (fed[0]["t"] - plain[0]["t"]).mean() == pytest.approx(1, abs=0.1)
    stepwise, unfed = (
        Model._forecast_updating(_Stepwise(model), state, START, leads[:1], none, added, update_weights(12))[0]["ps"]
        for added in (increment, {})
    )
    change = fed[0]["ps"] - plain[0]["ps"]
    assert np.abs(stepwise - unfed - change).max() < 0.1 * np.abs(change).max()
    np.testing.assert_allclose(model.outline()["level"], state["level"])


class _Stepwise:
    """Lets the general update, which stops the model to add each part on the grid, run a model that has its own."""

    def __init__(self, model):
        self.time_step, self.forecast = model.time_step, model.forecast
