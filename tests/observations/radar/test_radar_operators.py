from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from pyproj import Geod

from cycleda.analysis import moisture
from cycleda.base import thermodynamics as air
from cycleda.base.errors import InputError
from cycleda.grids.fields import mean_and_spread, stack_members, state_names, with_values
from cycleda.observations.operators.hofx import observe, reachable
from cycleda.observations.operators.linearization import linearize
from cycleda.observations.qc.background_check import check_against_background
from cycleda.observations.qc.screening import ScreeningContext, screen
from cycleda.observations.radar import beam, physics
from cycleda.observations.radar.rows import make_radar_rows
from cycleda.observations.radar.settings import SimulatedRadars
from cycleda.observations.radar.simulation import simulate_scan
from cycleda.observations.settings import ObservationSettings
from tests.support.storms import CENTRE, storm

TIME = datetime(2020, 6, 1, tzinfo=UTC)
RADARS = SimulatedRadars(sites=[{"latitude": 34.8, "longitude": -97.2}], spacing_km=3)


def gates(variable, height, value=0.0, pointing=None):
    height = np.atleast_1d(height)
    pointing = pointing and np.outer(pointing, np.ones(len(height)))
    where = {"time": TIME, "latitude": CENTRE[0], "longitude": CENTRE[1], "height": height, "station": "R"}
    return make_radar_rows(variable, pointing, value=value + 0.0 * height, **where)


def run_checks(table, *members, **given):
    """As the tiles do it, with the equivalents computed before the comparison."""
    settings, ensemble = ObservationSettings(**given), stack_members(members)
    table = screen(table, ScreeningContext(settings, TIME, timedelta(minutes=10)))
    known = observe(ensemble, table)
    comparison = check_against_background(table, lambda rows: known[:, rows.index], mean_and_spread(ensemble), settings)
    return comparison.feedback(lambda rows: known[:, rows.index], used=True)


def assimilated(feedback):
    return feedback[feedback["flag"] == "assimilated"]


def test_beam_follows_doviak_and_zrnic():
    slant, radius = np.array([1e3, 1e5, 2.3e5]), 4 / 3 * 6371e3
    ground, rise = beam.locate_gates(slant, 0.5)
    angle = np.radians(0.5)
    assert rise == pytest.approx(np.sqrt(slant**2 + radius**2 + 2 * slant * radius * np.sin(angle)) - radius)
    assert ground == pytest.approx(radius * np.arcsin(slant * np.cos(angle) / (radius + rise)))
    assert beam.height_at_distance(ground, 0.5) == pytest.approx(rise)
    assert beam.local_elevation(ground, rise) == pytest.approx(angle + ground / radius)


@pytest.mark.parametrize("site", [(35.0, -97.0), (-70.0, 179.5)])
def test_positions_and_bearings_agree_with_proj(site):
    azimuth, ground = np.arange(0.0, 360, 40), np.full(9, 2e5)
    east, north, back = Geod(a=6371e3, f=0).fwd(np.full(9, site[1]), np.full(9, site[0]), azimuth, ground)
    found = beam.destination(*site, ground * np.sin(np.radians(azimuth)), ground * np.cos(np.radians(azimuth)))
    assert np.array(found) == pytest.approx(np.array([north, east]))
    x, y, z = beam.direction((*site, 100), north, east, 100 + beam.height_at_distance(ground, 2))
    assert np.exp(1j * np.arctan2(x, y)) == pytest.approx(-np.exp(1j * np.radians(back)))
    assert np.degrees(np.arcsin(z)) == pytest.approx(2 + np.degrees(2e5 / (4 / 3 * 6371e3)))


def test_values_on_a_level_follow_the_published_formulas():
    state = storm()
    point = state.isel(level=10, y=10, x=10)
    u, v, w, t, q, qr, sigma = (float(point[name]) for name in ("u", "v", "w", "t", "q", "qr", "level"))
    grams = 1e3 * qr * 1e5 * sigma / (287.05 * t * (1 + 0.608 * q))
    fall, height = 5.4 * sigma**-0.4 * grams**0.125, float(point["level_height"])
    velocity = observe(state, gates("radial_velocity", height, pointing=(0.48, -0.64, 0.6)))
    assert velocity == pytest.approx(0.48 * u - 0.64 * v + 0.6 * (w - fall), rel=1e-5)
    assert observe(state, gates("reflectivity", height)) == pytest.approx(43.1 + 17.5 * np.log10(grams), abs=0.01)
    assert [observe(storm(rain), gates("reflectivity", height))[0] for rain in (0, -1e-3, 0.09)] == [0, 0, 65]


@pytest.mark.parametrize("hybrid", [False, True])
def test_gates_are_placed_by_height(hybrid):
    height = np.array([-5.0, 300, 2345, 9000, 13000])
    table, state = gates("radial_velocity", height, pointing=(1, 0, 0)), storm(hybrid=hybrid)
    assert reachable(state, table).tolist() == [False, True, True, True, False]
    assert observe(state, table)[1:4] == pytest.approx(5 + 2e-3 * height[1:4], abs=0.1 if hybrid else 1e-9)
    both = observe(
        stack_members([state, other := storm(1e-3, hybrid=hybrid)]), echo := gates("reflectivity", height[1:4])
    )
    assert both == pytest.approx(np.stack([observe(state, echo), observe(other, echo)]))


@pytest.mark.parametrize("hybrid", [False, True])
def test_tangent_matches_finite_differences(hybrid):
    state, random = storm(frozen=True, hybrid=hybrid), np.random.default_rng(0)
    table = run_checks(simulate_scan(state, RADARS, 0, TIME), state)
    assert set(table["variable"]) == {"radial_velocity", "reflectivity", "qr", "qs", "qg", "q"}
    jacobian = linearize(state, table)
    for name in set(state_names(state)) - ({"t", "q", "ps"} if hybrid else set()):
        step = {other: np.zeros(state[other].shape) for other in state_names(state)}
        step[name] = 1e-7 * state[name].values * random.standard_normal(state[name].shape)
        up, down = (observe(with_values(state, {name: state[name].values + s * step[name]}), table) for s in (1, -1))
        assert np.abs(up - down).max() > 0
        assert jacobian.tangent(step) == pytest.approx((up - down) / 2, rel=1e-4, abs=1e-12), name


@pytest.mark.parametrize("species", [("qr",), ("qr", "qs"), ("qr", "qs", "qg")])
def test_retrieved_water_gives_its_reflectivity_back(species):
    t, rho, dbz = np.array([290, 275.65, 271, 250]), np.array([1.1, 0.9, 0.8, 0.5]), np.array([50.0, 40, 30, 20])
    water = physics.retrieve_water(dbz, t, rho, species)
    assert physics.reflectivity(water, t, rho) == pytest.approx(dbz)
    share = 3.63e9 * (rho * water["qr"]) ** 1.75 / 10 ** (dbz / 10)
    assert share == pytest.approx([1, 0.75, 0.285, 0] if len(species) > 1 else np.ones(4))


def test_a_storm_that_the_background_lacks_is_assimilated():
    truth, quiet = storm(), RADARS.model_copy(update={"reflectivity_error": 1e-6})
    feedback = run_checks(simulate_scan(truth, quiet, 0, TIME), storm(0), storm(0))
    assert set(feedback.loc[feedback["variable"] == "reflectivity", "flag"]) == {"retrieved"}
    assert set(feedback["flag"]) == {"assimilated", "retrieved", "unneeded"}
    rain = assimilated(feedback).query("variable == 'qr'")
    assert rain["value"].to_numpy() == pytest.approx(observe(truth, rain), rel=1e-4)
    assert rain["value"].max() > 2e-3
    assert set(assimilated(feedback)["variable"]) == {"radial_velocity", "qr", "q"}


def test_no_echo_removes_rain_and_missing_does_not():
    table = gates("reflectivity", [3000.0, 4000, 12000], np.array([0, np.nan, 0]))
    assert assimilated(run_checks(table, storm()))[["variable", "height", "value"]].values.tolist() == [["qr", 3000, 0]]
    assert assimilated(run_checks(table, storm(), radar={"no_echo": "everywhere"}))["height"].tolist() == [3000, 12000]
    assert assimilated(run_checks(table, storm(), radar={"reflectivity": "direct"}))["height"].tolist() == [3000]
    for route in ("direct", "retrieved"):
        assert assimilated(run_checks(table, storm(), radar={"no_echo": "never", "reflectivity": route})).empty


def test_in_cloud_humidity_only_moistens_above_the_cloud_base():
    state = storm(0)
    height = np.array([250.0, 3450, 4250, 5050, 5850])
    table = gates("reflectivity", height, np.array([50.0, 24, 30, 45, 60]))
    humid = assimilated(run_checks(table, state)).query("variable == 'q'")
    t = 300 - 0.0065 * height[2:]
    saturated = air.specific_humidity(air.saturation_vapour_pressure(t), 1e5 * (t / 300) ** 5.256)
    assert humid["value"].to_numpy() == pytest.approx([0.85, 0.95, 1] * saturated)
    assert humid["error"].to_numpy() == pytest.approx(np.maximum(1e-3, 0.2 * humid["value"].to_numpy()))
    assert assimilated(run_checks(table, state.assign(q=state["q"] + 0.01))).query("variable == 'q'").empty


def test_settings_choose_variables_and_errors():
    table, background = simulate_scan(storm(), RADARS, 0, TIME), storm(0)
    for wanted, expected in ((["radial_velocity"], {"radial_velocity"}), (["reflectivity"], {"qr", "q"}), ([], set())):
        assert set(assimilated(run_checks(table, background, variables=wanted))["variable"]) == expected
    rain = assimilated(run_checks(table, background, error_factors={"radar": {"qr": 0.5}})).query("variable == 'qr'")
    assert (rain["error"].min(), rain["error"].max()) == (2.5e-4, 5e-4)
    wild = gates("radial_velocity", [1000.0, 2000], np.array([37.0, 59]), (1, 0, 0))
    assert run_checks(wild, background)["flag"].tolist() == ["assimilated", "background"]
    assert run_checks(gates("radial_velocity", 1000.0), background)["flag"].tolist() == ["no_operator"]


def test_simulated_noise_has_the_stated_size_and_is_repeatable():
    truth, radars = storm(), RADARS.model_copy(update={"spacing_km": 1, "velocity_above_dbz": None})
    table = simulate_scan(truth, radars, 0, TIME)
    pd.testing.assert_frame_equal(table, simulate_scan(truth, radars, 0, TIME))
    true, wind = observe(truth, table), table["variable"] == "radial_velocity"
    noise = table["value"] - true
    assert (noise[wind].std(), noise[~wind & (true > 20)].std()) == pytest.approx((2, 5), rel=0.05)
    assert (noise[~wind & (true == 0)] == 0).all()
    with pytest.raises(InputError, match="sees nothing"):
        simulate_scan(truth, SimulatedRadars(sites=[{"latitude": 0, "longitude": 0}]), 0, TIME)


def test_analysed_hydrometeors_are_not_negative():
    ensemble = stack_members([storm(3e-3), storm(-1e-3)])
    bounded, amounts = moisture.bound_moisture(ensemble, ensemble)
    assert bounded["qr"].values == pytest.approx(stack_members([storm(2e-3), storm(0)])["qr"].values)
    assert f"{int((ensemble['qr'] < 0).sum()):,} hydrometeor values were negative" in moisture.describe_bounds(amounts)
