import numpy as np
import pytest

from cycleda.base.errors import InputError
from cycleda.observations.settings import ObservationSettings
from cycleda.settings.loading import validate_settings
from tests.observations.synthetic import rows, run_screening

LAND = {"u": (1.1, 1.1), "v": (1.1, 1.1), "t": (2, 2), "ps": (100, 100), "rh": (0.1, 0.1)}
YANG_TABLE_2 = {
    "sonde": {"u": (1.1, 3.3), "v": (1.1, 3.3), "t": (1, 1), "rh": (0.1, 0.15)},
    "profiler": {"u": (2.2, 3.2), "v": (2.2, 3.2)},
    "pilot": {"u": (2.2, 3.2), "v": (2.2, 3.2)},
    "aircraft": {"u": (3.6, 3.6), "v": (3.6, 3.6), "t": (1, 1)},
    "scatterometer": {"u": (2.5, 2.5), "v": (2.5, 2.5)},
    "ship": LAND | {"ps": (160, 160)},
    "synop": LAND,
    "metar": LAND,
    "buoy": LAND | {"u": (1.4, 1.4), "v": (1.4, 1.4)},
    "gpspw": {"tpw": (2, 2)},
    "amv": {"u": (2.5, 4.5), "v": (2.5, 4.5)},
}


def errors(table, **given):
    return run_screening(table, **given)["error"].tolist()


@pytest.mark.parametrize("platform", YANG_TABLE_2)
def test_errors_span_the_papers_ranges(platform):
    for variable, span in YANG_TABLE_2[platform].items():
        found = errors(rows(platform=platform, variable=variable, pressure=np.arange(5e3, 1.05e5, 5e3)))
        assert (min(found), max(found)) == pytest.approx(span)


def test_errors_vary_with_pressure_or_else_with_standard_height():
    assert errors(rows(variable="u", pressure=[5e4, 4.75e4])) == pytest.approx([2.3, 2.4])
    assert errors(rows(variable="u", platform="pilot", pressure=np.nan, height=5574)) == pytest.approx([2.8], abs=1e-3)
    assert errors(rows(variable="refractivity", platform="gpsro", value=150)) == pytest.approx([1.5])


def test_errors_of_q_are_those_of_rh_times_the_saturation_at_the_reports_temperature():
    """By the steam tables, saturation is 2,339 Pa at 20 C and 125.4 Pa over water at -20 C."""
    warm, cold = (0.622 * e / (p - 0.378 * e) for e, p in ((2339, 1e5), (125.4, 5e4)))
    table = rows(variable=["q", "q", "t", "t"], value=[1e-4, 1e-4, 293.15, 253.15], pressure=[1e5, 5e4] * 2)
    for given, expected in (
        ({}, [0.15 * warm, 0.1 * cold]),
        ({"representativeness": {"rh": 0.2}}, [0.25 * warm, 0.05**0.5 * cold]),
        ({"errors": {"sonde": {"rh": 0.3}}}, [0.3 * warm, 0.3 * cold]),
        ({"errors": {"sonde": {"q": 3e-3, "rh": 0.3}}, "representativeness": {"q": 4e-3, "rh": 0.2}}, [5e-3] * 2),
    ):
        assert errors(table, **given)[:2] == pytest.approx(expected, rel=4e-3)
    standard = errors(rows(variable="q", value=[1e-4, 0.01, 0], pressure=[5e4, 4.9e4, 2.25e4], latitude=[1, 2, 3]))
    assert standard == pytest.approx([0.1 * 0.9 * cold, 1e-3, 1e-5], rel=0.02)  # at 500 hPa it has -21.2 C


def test_surface_reports_may_have_a_representativeness_of_their_own():
    table = rows(variable=["u", "u", "v"], platform=["sonde", "ship", "ship"], error=3.0)
    assert errors(table, representativeness={"u": 4, "v": 4, "u10": 1.25}) == pytest.approx([5, 3.25, 5])


def test_the_user_overrides_the_file_which_overrides_the_default():
    table = rows(variable=["t", "u", "u", "u", "u"], error=[0.5, 0.7, 0, -1, np.inf])
    assert errors(table) == pytest.approx([0.5, 0.7, 2.3, 2.3, 2.3])
    assert errors(table, errors={"sonde": {"t": {400: 2, 600: 4}}})[:2] == pytest.approx([3, 0.7])
    assert errors(table, errors={"sonde": {"t": 3}}, representativeness={"t": 4})[:2] == pytest.approx([5, 0.7])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"errors": {"sonde": {"tp": 1}}}, "errors.sonde.tp: there is no such variable. Did you mean 'tpw'"),
        ({"domain": {"south": 50, "north": 20}}, "domain.south: 50 is not south of north"),
        ({"domain": {"west": 5, "east": 5}}, "domain.east: it equals west"),
        ({"block": [{}]}, "block.0.station: it is missing"),
        ({"block": [{"variable": "wind"}]}, "no such variable"),
        ({"block": [{"station": "A", "start": "2020010200", "end": "2020010100"}]}, "block.0.end: it is before start"),
    ],
)
def test_a_wrong_setting_is_named(given, message):
    with pytest.raises(InputError, match=message):
        validate_settings(ObservationSettings, given, "file")
