import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

from cycleda.analysis.time_slots import trajectory
from cycleda.base import thermodynamics as air
from cycleda.gridded.opening import open_fields
from cycleda.grids.fields import stack_members, state_names, with_values
from cycleda.grids.surface import average_surface_offsets, with_surface_values
from cycleda.observations.operators.hofx import observe
from cycleda.observations.operators.linearization import linearize
from tests.observations.synthetic import LAPSE, LATITUDE, LONGITUDE, TIME, G, R, atmosphere, rows, weather
from tests.support.wrf import MIDNIGHT, SIX_HOURS, bob_model

KAPPA = R * LAPSE / G
NAMES = {"t": "t2m", "q": "q2m", "u": "u10", "v": "v10"}
LOW_SIGMA = np.array([0.3, 0.7, 0.9, 0.988, 0.997])  # the lowest two at about 100 m and 25 m


def at_surface(variable, platform="synop", **more):
    return rows(variable=variable, platform=platform, pressure=np.nan, **more)


def test_far_above_the_ground_the_wind_is_slowed_and_turned_to_low_pressure_and_more_so_over_land():
    state, z = atmosphere(t=lambda s, *_: 288.15 * s**KAPPA, v=0), 288.15 / LAPSE * (1 - 0.95**KAPPA)
    for platform, roughness, degrees in (("metar", 0.1, 28), ("scatterometer", 2e-4, 12)):
        shear = [quad(lambda z: 1 / z + 1 / 250, roughness, top, limit=200)[0] for top in (10, z)]
        for latitude in (80, 0, -80):
            u, v = observe(state, at_surface(["u", "v"], platform, latitude=latitude))
            assert np.hypot(u, v) == pytest.approx(10 * shear[0] / shear[1])
            turned = np.sign(latitude) * degrees * (1 - np.exp((10 - z) / 400))
            assert np.degrees(np.arctan2(v, u)) == pytest.approx(turned, abs=1e-3)


@pytest.mark.parametrize("length", [-60.0, -400.0, 150.0, 1000.0])
def test_a_monin_obukhov_profile_is_continued_to_the_screen(length):
    """The profiles are integrals of the Businger-Dyer gradients, for fluxes that have this Obukhov length."""

    def profile(z, power):
        def gradient(z):
            return (1 + 5 * z / length if length > 0 else (1 - 16 * z / length) ** power) / z

        return np.vectorize(lambda top: quad(gradient, 0.1, top)[0] / 0.4)(z)

    friction, z = 0.8, 288 / LAPSE * (1 - LOW_SIGMA[-2:] ** KAPPA)
    theta_star = friction**2 * 288 / (0.4 * G * length)

    def column(values, aloft):
        return lambda s, *_: np.append(np.full(3, aloft), values)[:, None, None] + 0 * s

    screen, theta = (288 + theta_star * (profile(x, -1 / 2) - profile(z[-1], -1 / 2)) for x in (2, z))
    state = atmosphere(
        LOW_SIGMA,
        t=column(theta * LOW_SIGMA[-2:] ** (2 / 7), 260),
        u=column(friction * profile(z, -1 / 4), 20),
        v=0,
        q=column(1e-4 - 1e-6 * profile(z, -1 / 2), 0),
    )
    t, q, u = observe(state, at_surface(["t", "q", "u"], latitude=0))
    assert 10 * np.arctanh((t + 0.0195 - 288) / 10) == pytest.approx(screen - 288, rel=0.12)
    assert q - 1e-4 == pytest.approx(-1e-6 * profile(2, -1 / 2), rel=0.1)
    assert u == pytest.approx(friction * profile(10, -1 / 4), rel=0.02)


def test_humidity_keeps_its_relative_value_down_to_the_sea_and_half_of_that_over_land():
    t = 288.15 * 0.95**KAPPA
    q = air.specific_humidity(0.7 * air.saturation_vapour_pressure(t), 95000)
    state = atmosphere(t=t, q=float(q))
    sea, land = observe(state, at_surface("q", ["buoy", "synop"], height=0))
    assert observe(state, at_surface("rh", "buoy")) == pytest.approx(0.7, abs=1e-3)
    assert land == pytest.approx((q + sea) / 2) and sea > 1.1 * q
    for ripple, bound in ((-1e-3, 0), (0.05, 1)):
        assert observe(atmosphere(q=ripple), at_surface("rh")) == bound


@pytest.mark.parametrize("ripple", [-5e-4, 1e-3])
def test_in_hard_frost_the_air_is_near_saturation_over_ice_whatever_a_high_level_holds(ripple):
    state = atmosphere(t=240.5, q=ripple)
    assert observe(state, at_surface("t", height=0)) == pytest.approx(243.15, abs=0.5)
    over_ice, over_water = 38.0, 50.9  # Pa at -30 C, from Murphy and Koop (2005)
    assert observe(state, at_surface("rh", height=0)) == pytest.approx(0.85 * over_ice / over_water, abs=0.01)


def with_own_values(state, seed):
    random, shape = np.random.default_rng(seed), state["ps"].shape
    own = {name: random.uniform(low, high, shape) for name, low, high in (("t2m", 270, 300), ("q2m", 0, 0.01))}
    own |= {name: random.uniform(-6, 6, shape) for name in ("u10", "v10")}
    return with_surface_values(state, **own), own


def test_the_models_own_values_are_used_and_follow_an_analysis_of_the_lowest_level():
    state, own = with_own_values(weather(1), 2)
    place = {"latitude": LATITUDE[4], "longitude": LONGITUDE[3], "height": state["orography"].values[4, 3]}
    table = at_surface(list(NAMES), **place)
    before = observe(state, table)
    assert_allclose(before, [own[name][4, 3] for name in NAMES.values()])
    assert observe(state, table.assign(height=table["height"] + 200))[0] == pytest.approx(before[0] - 1.3)

    analysed = with_values(state, {"t": state["t"].values + 2, "u": state["u"].values + 1})
    assert_allclose(observe(analysed, table) - before, [2, 0, state["wind10_factor"][4, 3], 0], atol=1e-12)
    assert_allclose(observe(trajectory([state, analysed], [TIME, TIME]).isel(time=0), table), before)

    other = with_own_values(weather(3), 4)[0]
    mean = stack_members([state, other]).mean("member").assign(average_surface_offsets([state, other]))
    assert observe(mean, table)[0] == pytest.approx((before[0] + observe(other, table)[0]) / 2)
    assert not average_surface_offsets([state, weather(3)])


@pytest.mark.parametrize("own", [False, True])
def test_the_jacobian_is_the_derivative_with_own_values_and_with_low_levels(own):
    random = np.random.default_rng(5)

    def noisy(mean, size):
        return lambda s, *_: mean(s) + size * random.standard_normal(s.shape)

    fields = {"t": noisy(lambda s: 290 * s**0.28, 0.3), "u": noisy(lambda s: 60 * (1 - s) ** 0.5, 1)}
    state = atmosphere(LOW_SIGMA, q=noisy(lambda s: 0.005 * s**3, 1e-4), **fields)
    state = with_own_values(state, 6)[0] if own else state
    place = {"latitude": random.uniform(-80, 80, 50), "longitude": random.uniform(0, 180, 50), "height": 100}
    table = at_surface(["t", "q", "rh", "u", "v"] * 10, ["synop", "ship"] * 25, **place)
    dx = {name: 1e-6 * abs(state[name].values).mean() * random.standard_normal(state[name].shape) for name in "tquv"}
    dx = {name: dx.get(name, np.ones(state[name].shape)) / 100 for name in state_names(state)}
    up, down = (observe(with_values(state, {n: state[n].values + s * dx[n] for n in dx}), table) for s in (1, -1))
    assert_allclose(linearize(state, table).tangent(dx), (up - down) / 2, rtol=1e-4, atol=1e-14)


def compare_with_wrf(sample_data, directory, levels):
    """The bias and RMSE against WRF's own values, by surface and variable, over three forecasts."""
    model, parts = bob_model(sample_data, directory), []
    for time in (MIDNIGHT + count * SIX_HOURS for count in (1, 2, 4)):
        path = sample_data / f"wrf_runs/bob1991/wrfout_d01_{time:%Y-%m-%d_%H}.nc"
        state = model.own_state(path, time)
        with open_fields(path) as file:
            own = {name: file[name].values[0, 2:-2:3, 2:-2:3].ravel() for name in NAMES.values()}
            place = {name: file[name].values[2:-2:3, 2:-2:3].ravel() for name in ("latitude", "longitude")}
            platform = np.where(file["land"].values[2:-2:3, 2:-2:3].ravel() > 0.5, "synop", "ship")
        place["height"] = state["orography"].values[2:-2:3, 2:-2:3].ravel()
        for variable, name in NAMES.items():
            found = observe(state[state_names(state)].isel(level=levels), at_surface(variable, platform, **place))
            parts.append(pd.DataFrame({"platform": platform, "variable": variable, "error": found - own[name]}))
    errors = pd.concat(parts).groupby(["platform", "variable"])["error"]
    return errors.agg(bias="mean", rmse=lambda error: np.sqrt(np.mean(error**2)))


@pytest.mark.parametrize(
    ("levels", "land", "sea"),
    [(slice(None), (1.3, 5e-4, 0.25), (0.4, 5e-4, 0.3)), (slice(-3), (4, 1.5e-3, 1.1), (0.9, 9e-4, 1))],
)
def test_similarity_theory_comes_near_the_values_of_wrfs_surface_layer(sample_data, tmp_path, levels, land, sea):
    rmse = compare_with_wrf(sample_data, tmp_path, levels)["rmse"]
    for platform, (t, q, wind) in (("synop", land), ("ship", sea)):
        assert (rmse[platform][["t", "q", "u", "v"]] < [t, q, wind, wind]).all(), rmse
