import pytest

from cycleda.base.units import find_conversion, find_seconds
from cycleda.gridded.quantities import find_si_conversion


@pytest.mark.parametrize(
    ("unit", "kind", "given", "expected"),
    [
        ("degrees_Celsius", "temperature", 100, 373.15),
        ("℉", "temperature", 32, 273.15),
        ("millibars", "pressure", 850, 85000),
        ("meter/sec", "speed", 3, 3),
        ("(0 - 1)", "fraction", 0.5, 0.5),
        ("m of water equivalent", "water depth", 0.002, 2),
        ("kg m**-2 s**-1", "water flux", 2, 2),
        ("kg/m2s", "water flux", 2, 2),
        ("kg/m2 s-1", "water flux", 2, 2),
        ("inches per hour", "water flux", 3600, 25.4),
        ("mm d-1", "water flux", 86400, 1),
    ],
)
def test_a_spelling_converts_to_si(unit, kind, given, expected):
    scale, offset = find_conversion(unit, kind)
    assert scale * given + offset == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    ("unit", "kind"),
    [("mm/day", "water depth"), ("mm", "water flux"), ("1", "mass ratio"), ("J/kg", "length"), ("", "temperature")],
)
def test_a_unit_of_another_kind_is_not_converted(unit, kind):
    assert find_conversion(unit, kind) is None


def test_gridded_files_may_give_geopotential_and_plain_ratios():
    assert find_si_conversion("m**2 s**-2", "m") == (1 / 9.80665, 0)
    assert find_si_conversion("1", "kg kg-1") == (1, 0)


def test_durations():
    assert [find_seconds(unit) for unit in ("days", "hr", "mins", "s", "m", "month")] == [
        86400,
        3600,
        60,
        1,
        None,
        None,
    ]
