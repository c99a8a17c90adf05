import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from cycleda.grids.fields import stack_members, state_names, with_values
from cycleda.observations.operators import OPERATORS, hofx, load_operators
from cycleda.observations.operators.hofx import observe, reachable
from cycleda.observations.operators.linearization import linearize
from cycleda.observations.radar.operators import GateOperator
from tests.observations.synthetic import LAPSE, G, R, atmosphere, rows, weather

NAN = np.nan
KAPPA = R * LAPSE / G
ALOFT = ("u", "v", "t", "q", "rh", "refractivity")
SURFACE_OPERATORS = [name for name in OPERATORS.built_in if "synop" in OPERATORS[name].variants]
CASES = [
    *((name, "sonde", "pressure") for name in (*ALOFT, "z")),
    *((name, "sonde", "height") for name in ALOFT),
    *((name, platform, "ground") for name in SURFACE_OPERATORS for platform in ("synop", "ship")),
    *((name, "synop", "ground") for name in ("ps", "mslp", "tpw")),
    ("x", "sonde", "ring"),
]
SCALES = {"u": 1, "v": 1, "t": 1, "q": 1e-4, "ps": 100, "x": 1}


def scatter_rows(variable, platform, kind, count=60):
    random = np.random.default_rng(2)
    return rows(
        variable=variable,
        platform=platform,
        latitude=np.linspace(-90, 90, count),
        longitude=random.uniform(-180, 180, count),
        pressure=random.permutation(np.linspace(4e3, 98e3, count)) if kind == "pressure" else NAN,
        height=np.geomspace(100, 2e4, count) if kind == "height" else random.uniform(0, 400, count),
    )


def test_the_contract_covers_every_operator():
    # For those at gates, see radar/test_radar_operators.py.
    at_gates = {name for name, operator in load_operators().items() if isinstance(operator, GateOperator)}
    elsewhere = {*at_gates, "brightness_temperature"}  # tests/testing holds those to the contract
    assert {name for name, _, _ in CASES} == (set(OPERATORS.built_in) - elsewhere) | set(SURFACE_OPERATORS)


@pytest.mark.parametrize(("variable", "platform", "kind"), CASES)
def test_the_tangent_is_the_derivative_and_the_adjoint_is_its_transpose(variable, platform, kind):
    random, table = np.random.default_rng(3), scatter_rows(variable, platform, kind)
    state = xr.Dataset({"x": ("point", random.standard_normal(40))}) if kind == "ring" else weather(1)
    dx = {name: SCALES[name] * random.standard_normal(state[name].shape) for name in state_names(state)}
    linear = linearize(state, table)
    tangent, base = linear.tangent(dx), observe(state, table)

    def remainder(step):
        moved = with_values(state, {name: state[name].values + step * dx[name] for name in dx})
        return np.linalg.norm(observe(moved, table) - base - step * tangent)

    rounding = 1e-14 * np.linalg.norm(base)
    assert remainder(1e-3) < 1e-3 * np.linalg.norm(1e-3 * tangent)
    assert remainder(1e-3) < 0.0102 * remainder(1e-2) + rounding  # second order

    dy = tangent * random.uniform(0.5, 1.5, len(table))
    adjoint = linear.adjoint(dy)
    assert sum(np.vdot(adjoint[name], dx[name]) for name in dx) == pytest.approx(tangent @ dy, rel=1e-12, abs=0)


def test_members_and_rows_give_the_same_bits_alone_as_together(monkeypatch):
    table = pd.concat([scatter_rows(*case, count=5) for case in CASES[:-1]], ignore_index=True)
    members = [weather(seed) for seed in (1, 2)]
    together = observe(stack_members(members), table)
    monkeypatch.setattr(hofx, "MAX_BATCH_VALUES", 1)
    assert np.isfinite(together).all()
    assert_array_equal(together, [observe(member, table) for member in members])


def test_rows_without_an_equivalent_are_unreachable_and_have_no_derivative():
    table = rows(variable=["precip", "t", "t", "z"], pressure=[5e4, NAN, 5e4, NAN], latitude=[0, 0, NAN, 0])
    state = weather(1)
    assert np.isnan(observe(state, table)).all() and not reachable(state, table).any()
    assert not any(field.any() for field in linearize(state, table).adjoint(np.ones(4)).values())


def test_only_values_between_the_ground_and_the_top_are_reachable():
    state = atmosphere(ps=9e4, orography=1000)
    assert reachable(state, rows(pressure=[2200, 2300, 92400, 92600])).tolist() == [False, True, True, False]
    by_height = rows(pressure=NAN, height=[500, 900, 3e4, 4e4])
    assert reachable(state, by_height).tolist() == [False, True, True, False]


def test_a_linear_field_is_reproduced_exactly():
    state = atmosphere(u=lambda s, lat, lon: 3 * np.log(s) + 0.2 * lat - 0.1 * lon)
    lat, lon, p = np.random.default_rng(1).uniform([-80, 0, 3e3], [80, 345, 9e4], (200, 3)).T
    table = rows(variable="u", latitude=lat, longitude=lon, pressure=p)
    assert_allclose(observe(state, table), 3 * np.log(p / 1e5) + 0.2 * lat - 0.1 * lon, atol=1e-12)


def test_the_order_of_latitudes_and_the_origin_of_longitudes_do_not_matter():
    state, table = weather(1), scatter_rows("u", "sonde", "pressure")
    turned = state.assign_coords(longitude=(state["longitude"] + 180) % 360 - 180).sortby("longitude")
    turned = turned.sortby("latitude", ascending=False)
    assert_allclose(observe(turned, table), observe(state, table), atol=1e-12)


def test_heights_in_a_moist_isothermal_atmosphere():
    state, scale = atmosphere(t=250, q=0.004, orography=200), R * 250 * (1 + 0.60772 * 0.004) / G
    z = observe(state, rows(variable="z", pressure=[9e4, 5e4, 1e4]))
    assert_allclose(z[1:] - z[0], scale * np.log([9 / 5, 9]), rtol=1e-7)


def test_the_standard_atmosphere_has_its_published_heights_and_pressures():
    ground = {"ps": 89874.6, "orography": 1000}
    state = atmosphere(np.linspace(0.26, 0.98, 60), t=lambda s, *_: 281.65 * s**KAPPA, **ground)
    assert_allclose(observe(state, rows(variable="z", pressure=[7e4, 5e4, 3e4])), [3012, 5574, 9164], atol=0.6)
    assert_allclose(observe(state, rows(pressure=NAN, height=[900, 2000, 8000])), [282.3, 275.15, 236.15], atol=2e-3)
    surface = rows(variable=["mslp", "ps", "ps", "t"], platform="synop", height=[1000, 500, 1500, 500])
    assert_allclose(observe(state.isel(level=slice(-3)), surface), [101325, 95460.8, 84556.0, 284.887], rtol=3e-6)


def test_a_value_is_the_same_by_its_pressure_as_by_the_height_of_that_pressure():
    state, by_pressure = weather(1), scatter_rows("t", "sonde", "pressure")
    by_height = by_pressure.assign(height=observe(state, by_pressure.assign(variable="z")), pressure=NAN)
    assert_allclose(observe(state, by_height), observe(state, by_pressure), rtol=1e-12)


def test_relative_humidity_against_the_steam_tables():
    half_saturated = 0.622 * 1169.5 / (8e4 - 0.378 * 1169.5)  # saturation at 20 C is 2,339 Pa
    assert_allclose(observe(atmosphere(t=293.15, q=half_saturated), rows(variable="rh", pressure=8e4)), 0.5, rtol=2e-3)


def test_a_ship_without_a_height_is_at_sea_level_whatever_the_models_ripples():
    state = atmosphere(orography=-100)
    ship, reduced = observe(state, rows(variable=["ps", "mslp"], platform="ship"))
    assert ship == reduced == pytest.approx(1e5 * np.exp(-100 * G / (R * 282.5)), rel=1e-4)


def test_precipitable_water_is_the_columns_mass_of_vapour():
    state = atmosphere(np.linspace(0.005, 0.995, 100), q=lambda s, *_: 0.02 * s**3)
    assert_allclose(observe(state, rows(variable="tpw", platform="gpspw")), 0.02 / 4 * 1e5 / G, rtol=1e-4)
    water, ps = observe(atmosphere(q=0.003), rows(variable=["tpw", "ps"], height=250))
    assert water == pytest.approx(0.003 * ps / G) and ps < 97100


def test_refractivity_by_pressure_and_by_geometric_height():
    moist = atmosphere(t=290, q=0.622 * 15 / (900 - 0.378 * 15))
    expected = 77.6 * 900 / 290 + 3.73e5 * 15 / 290**2
    assert_allclose(observe(moist, rows(variable="refractivity", pressure=9e4)), expected)
    # At 45.5 degrees gravity is standard, and the U.S. Standard Atmosphere puts 10 and 20 km at 9,984 and 19,937 m.
    table = rows(variable="refractivity", platform="gpsro", latitude=45.5, height=[1e4, 2e4])
    low, high = observe(atmosphere(t=250), table)
    assert np.log(low / high) * R * 250 / G == pytest.approx(19937 - 9984, abs=1)
