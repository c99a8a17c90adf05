import numpy as np
import pytest

from cycleda import InputError, brightness_temperature
from cycleda.observations.satellite.absorption import compute_absorption
from cycleda.observations.satellite.instruments import ATMS
from cycleda.observations.satellite.sensor import Scene
from cycleda.observations.satellite.surface import compute_sea_emissivity, is_land, is_open_sea
from tests.support import radiances

BOUNDS = np.geomspace(10, 1e5, 31)[None]
SIGMA = np.sqrt(BOUNDS[:, 1:] * BOUNDS[:, :-1]) / 1e5
AIR = {"pressure_bounds": BOUNDS, "t": np.maximum(288 * SIGMA**0.19, 217), "q": 8e-3 * SIGMA**3}
PROFILE = AIR | {"skin_temperature": [289], "emissivity": [0.6], "zenith": [30]}


def test_absorption_is_that_of_the_package_itur():
    found = compute_absorption(np.array([23.8, 50.3, 54.94, 89, 183.31]), np.array(1e5), 288, 700 / 0.62898)
    np.testing.assert_allclose(1e3 * found, [0.045715, 0.095764, 0.939737, 0.095144, 7.329419], rtol=2e-5)


@pytest.mark.parametrize("name", radiances.REFERENCES)
def test_values_and_jacobians_are_near_crtm(sample_data, name):
    reference = radiances.open_reference(sample_data, name)
    for sensor, channels in radiances.TEMPERATURE_CHANNELS.items():
        assert radiances.measure_rms(reference, sensor, channels).max() < 0.25
    assert radiances.measure_rms(reference, "mhs", [3, 4]).max() < 0.5
    assert np.median(radiances.measure_jacobian_errors(reference, "amsua", 6)) < 0.03


def test_real_departures_are_as_small_as_crtms(sample_data):
    np.testing.assert_allclose(radiances.compare_real_departures(sample_data), 1, atol=0.1)


def test_the_table_and_the_series_match_a_line_by_line_sum():
    fast, slow = brightness_temperature("atms", **PROFILE), radiances.sum_line_by_line(ATMS, *PROFILE.values())
    np.testing.assert_allclose(fast[:, 4:15], slow[:, 4:15], atol=0.03)
    np.testing.assert_allclose(fast, slow, atol=0.15)


def test_isothermal_air_over_a_black_surface_shows_its_temperature():
    given = PROFILE | {"t": np.full_like(SIGMA, 251), "skin_temperature": 251, "emissivity": 1}
    np.testing.assert_allclose(brightness_temperature("ATMS", **given), 251, atol=1e-4)


@pytest.mark.parametrize("channel", [1, 6, 10, 20])
@pytest.mark.parametrize("name", ["pressure_bounds", "t", "q", "skin_temperature"])
def test_derivatives_match_finite_differences(channel, name):
    scene = Scene(*AIR.values(), np.array([289.0]), np.array([40.0]), np.array([True]), np.array([224]))
    given = getattr(scene, name)
    step = 1e-5 * given * np.random.default_rng(0).standard_normal(given.shape)
    above, below = (ATMS.simulate(channel, scene._replace(**{name: given + sign * step})) for sign in (1, -1))
    tangent = np.sum(getattr(ATMS.differentiate(channel, scene), name) * step)
    assert tangent == pytest.approx((above - below)[0] / 2, rel=1e-5, abs=1e-11)


def test_the_seas_emissivity_is_near_fastem(sample_data):
    reference = radiances.open_reference(sample_data, "ecmwf80")
    vertical, horizontal = compute_sea_emissivity(53.596, *(reference[n].values for n in ("sst", "zenith", "wind")))
    turned = np.sin(np.radians(reference["scan_angle"].values)) ** 2
    difference = horizontal + turned * (vertical - horizontal) - reference["amsua_emissivity_sea"].values[:, 4]
    assert np.sqrt(np.mean(difference**2)) < 0.02


def test_land_coasts_and_polar_seas_are_not_open_sea():
    places = {"Munich": (48.1, 11.6), "Pacific": (0, 180), "off Lisbon": (38.7, -9.7), "Ross Sea": (-75, -175)}
    latitude, longitude = np.array(list(places.values())).T
    assert is_land(latitude, longitude).tolist() == [True, False, False, False]
    assert is_open_sea(latitude, longitude).tolist() == [False, True, False, False]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sensor": "iasi"}, "sensor: 'iasi' is not a known microwave sounder"),
        ({"pressure_bounds": BOUNDS[:, ::-1]}, "pressure_bounds: .* top first"),
        ({"pressure_bounds": BOUNDS / 100}, "pressure_bounds: .* Pa, not hPa"),
        ({"pressure_bounds": BOUNDS[:, 1:]}, r"pressure_bounds: its shape is \(1, 30\)"),
        ({"t": AIR["t"] - 273}, "t: .* Give K"),
        ({"q": 1e3 * AIR["q"]}, "q: .* Give kg/kg"),
        ({"zenith": [90]}, "zenith: 90 is not between"),
        ({"emissivity": "sea"}, "emissivity: it is not an array of numbers"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(InputError, match=message):
        brightness_temperature(**{"sensor": "amsua"} | PROFILE | change)


@pytest.mark.parametrize("name", PROFILE)
def test_a_missing_value_spoils_only_its_own_profile(name):
    given = {key: np.repeat(value, 2, axis=0).astype(float) for key, value in PROFILE.items()}
    given[name].flat[-1] = np.nan
    found = brightness_temperature("mhs", **given)
    assert np.isnan(found[1]).all()
    np.testing.assert_array_equal(found[:1], brightness_temperature("mhs", **PROFILE))


def test_the_top_may_be_at_zero():
    found = brightness_temperature("amsua", **PROFILE | {"pressure_bounds": np.where(BOUNDS < 11, 0, BOUNDS)})
    np.testing.assert_allclose(found, brightness_temperature("amsua", **PROFILE), atol=0.01)
