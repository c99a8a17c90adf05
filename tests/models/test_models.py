from datetime import UTC, datetime, timedelta
from functools import partial

import numpy as np
import pytest
import xarray as xr
from scipy.integrate import solve_ivp

from cycleda.base.randomness import seeded_rng
from cycleda.base.thermodynamics import saturation_vapour_pressure, specific_humidity
from cycleda.grids import grid_of
from cycleda.grids.fields import find_blow_up, state_names
from cycleda.models.lorenz96 import Lorenz96
from cycleda.models.speedy.model import Speedy
from cycleda.perturbations.settings import PerturbationSettings
from cycleda.perturbations.tendencies import Perturbations, draw_perturbations

START, SIX_HOURS = datetime(1991, 8, 17, 6, tzinfo=UTC), timedelta(hours=6)


def weather(model):
    return next(model.climate(START, np.random.default_rng(0)))


@pytest.fixture(scope="module")
def speedy():
    model = Speedy(truncation=21)
    return model, weather(model)


@pytest.fixture(params=["lorenz96", "speedy"])
def any_model(request):
    return request.getfixturevalue("speedy") if request.param == "speedy" else (Lorenz96(), weather(Lorenz96()))


def forecast(model, state, lead=SIX_HOURS, start=START, variables=("t", "q"), **factors):
    steps = lead // model.time_step
    arrays = {name: np.full((steps, 1), value, dtype=np.float32) for name, value in factors.items()}
    return model.forecast(
        state, start, [lead], Perturbations(**arrays, sppt_variables=variables, spdt_variables=variables)
    )[0]


def test_a_forecast_is_sound_repeatable_and_undisturbed_by_output(any_model):
    model, state = any_model
    untouched = state.copy(deep=True)
    early, late = model.forecast(state, START, [SIX_HOURS, 2 * SIX_HOURS], Perturbations())
    xr.testing.assert_identical(state, untouched)
    xr.testing.assert_identical(early, forecast(model, state))
    xr.testing.assert_identical(late, forecast(model, state, 2 * SIX_HOURS))
    assert find_blow_up(late) is None
    for name in state_names(state):
        assert (late[name].dims, late[name].attrs["units"]) == (state[name].dims, state[name].attrs["units"])
        assert not late[name].equals(early[name])


def test_zero_perturbations_change_nothing_and_each_scheme_does(any_model):
    model, state = any_model
    plain = forecast(model, state)
    xr.testing.assert_identical(forecast(model, state, sppt=0, spdt=0), plain)
    assert not forecast(model, state, sppt=0.1).equals(plain)
    assert not forecast(model, state, spdt=0.1).equals(plain)


def test_lorenz96_solves_its_equation():
    def equation(_, x):
        return [(x[(i + 1) % 40] - x[i - 2]) * x[i - 1] - x[i] + 8 for i in range(40)]

    state = weather(Lorenz96())
    exact = solve_ivp(equation, (0, 0.05), state["x"].values, rtol=1e-10, atol=1e-10).y[:, -1]
    np.testing.assert_allclose(forecast(Lorenz96(), state)["x"], exact, atol=0.01)


def test_lorenz96_without_dynamics_relaxes_to_its_forcing():
    state = weather(Lorenz96())
    np.testing.assert_allclose(
        forecast(Lorenz96(), state, spdt=-1)["x"], 8 + (state["x"] - 8) * np.exp(-0.05), atol=1e-6
    )


def rms(field):
    return float(np.sqrt((field**2).mean()))


def test_speedy_looks_like_the_earth_in_august(speedy):
    _, state = speedy
    area = grid_of(state).area_weights()
    assert 97_500 < area @ state["ps"].values.ravel() < 99_500
    assert 0.25 < area @ state["precip"].values.ravel() / 3 < 1.5  # 1 is the observed 3 mm a day
    assert 20 < state["u"].sel(level=0.2, method="nearest").sel(latitude=slice(-60, -20)).mean("longitude").max() < 70
    lowest = state["t"].isel(level=-1).mean("longitude")
    assert lowest.sel(latitude=60, method="nearest") > lowest.sel(latitude=-60, method="nearest") + 8
    tibet, pacific = (state.sel(latitude=32, longitude=east, method="nearest") for east in (88, 200))
    assert tibet["orography"] > 3000 and abs(pacific["orography"]) < 200 and tibet["ps"] < 70_000


def test_speedy_loses_nothing_between_grid_and_spectrum(speedy):
    model, state = speedy
    back = forecast(model, state, timedelta(0))
    assert rms(back["u"] - state["u"]) < 1e-3 and rms(back["t"] - state["t"]) < 1e-3


@pytest.mark.parametrize("name", ["t", "q"])
def test_speedy_with_both_tendencies_at_zero_keeps_t_and_q_while_the_wind_moves_on(speedy, name):
    model, state = speedy
    plain, frozen = (forecast(model, state, model.time_step, sppt=r, spdt=r) for r in (0, -1))
    assert rms(frozen[name] - state[name]) < 0.3 * rms(plain[name] - state[name])
    assert rms(frozen["u"] - state["u"]) > 0.5 * rms(plain["u"] - state["u"])
    assert frozen["precip"].mean() < 0.1 * plain["precip"].mean()


@pytest.mark.parametrize("scheme", ["sppt", "spdt"])
def test_speedy_perturbs_only_the_chosen_variables(speedy, scheme):
    model, state = speedy
    plain = forecast(model, state, model.time_step)
    runs = {own: forecast(model, state, model.time_step, variables=own, **{scheme: 0.2}) for own in ("t", "q", "uv")}
    for name in "tquv":
        effects = {own: rms(other[name] - plain[name]) for own, other in runs.items()}
        direct = effects.pop(next(own for own in runs if name in own))
        assert direct > 1.5 * max(effects.values())  # within a step the dynamics pass a little on to the others


def test_speedy_with_both_wind_tendencies_at_zero_keeps_its_wind(speedy):
    model, state = speedy
    plain, frozen = (forecast(model, state, model.time_step, variables=("u", "v"), sppt=r, spdt=r) for r in (0, -1))
    assert rms(frozen["u"] - state["u"]) < 0.01 * rms(plain["u"] - state["u"])


def test_speedy_scales_the_physics_and_its_rain_by_one_plus_r_in_both_directions(speedy):
    model, state = speedy
    plain, more, less = (forecast(model, state, model.time_step, sppt=r) for r in (0, 0.2, -0.2))
    for name in ("t", "q", "precip"):
        assert rms(more[name] + less[name] - 2 * plain[name]) < 0.05 * rms(more[name] - plain[name])
    assert float(more["precip"].sum() / plain["precip"].sum()) == pytest.approx(1.2, abs=0.01)


def test_speedy_ensemble_neither_drifts_nor_gains_negative_or_excess_moisture(speedy):
    model, state = speedy
    settings, area = PerturbationSettings(scheme="spht"), grid_of(state).area_weights().reshape(32, 64)
    members = []
    for seed in range(4):  # in opposite pairs, which leaves only what is not linear
        drawn, _ = draw_perturbations(settings, state, 12, model.time_step, partial(seeded_rng, seed))
        for sign in (1, -1):
            members += model.forecast(state, START, [SIX_HOURS], Perturbations(sign * drawn.sppt, sign * drawn.spdt))
    ensemble, plain = xr.concat(members, "member"), forecast(model, state)
    for name in ("t", "q"):
        drift = ((ensemble[name].mean("member") - plain[name]) * area).sum() / 8
        assert abs(drift) < 0.04 * rms(ensemble[name].std("member"))  # up to 0.022, as the weather differs by processor

    def out_of_bounds(fields):
        pressure = (fields["ps"] * fields["level"]).transpose(*fields["q"].dims)
        saturated = specific_humidity(saturation_vapour_pressure(fields["t"]), pressure)
        return np.array([np.maximum(excess, 0).mean() for excess in (-fields["q"], fields["q"] - saturated)])

    (negative, excess), (own_negative, own_excess) = out_of_bounds(ensemble), out_of_bounds(plain)
    assert negative < 1.02 * own_negative
    assert excess - own_excess < 2e-3 * rms(ensemble["q"].std("member"))  # the spectral transform rings a little


def test_speedy_feels_the_season_and_each_parameter(speedy):
    model, state = speedy
    plain = forecast(model, state)
    assert rms(forecast(model, state, start=START.replace(month=2))["t"] - plain["t"]) > 0.1
    for name in set(Speedy.model_fields) - {"kind", "truncation"}:
        other = model.model_copy(update={name: 1.5 * getattr(model, name)})
        assert rms(forecast(other, state)["t"] - plain["t"]) > 1e-4, name
