import subprocess
import sys

import pytest
from pydantic import ValidationError

from cycleda.observations.columns import ReadOptions, column_conversion


@pytest.mark.parametrize(
    ("quantity", "unit", "given", "expected"),
    [
        ("t", "degF", -40, 233.15),
        ("t", "°F", 212, 373.15),
        ("dewpoint", "degrees C", 100, 373.15),
        ("dewpoint_depression", "degC", 5, 5),
        ("altimeter", "inHg", 29.9213, 101325),
        ("ps", "mmHg", 760, 101325),
        ("wind_speed", "KT", 3600, 1852),
        ("u", "m s^-1", 2, 2),
        ("height", "ft", 10_000, 3048),
        ("precip", "in", 1, 25.4),
        ("precip", "m", 0.002, 2),
        ("rh", "%", 50, 0.5),
    ],
)
def test_units(quantity, unit, given, expected):
    scale, offset = column_conversion(quantity, unit)
    assert given * scale + offset == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": {"t": "temp"}}, "'t' needs a unit"),
        ({"columns": {"t": {"name": "temp", "unit": "degrees"}}}, "not a unit of temperature.*degC"),
        ({"columns": {"presure": "p"}}, "Did you mean 'pressure'"),
        ({"encoding": "base64"}, "not a text encoding"),
        ({"time_zone": "../Mars"}, "not a time zone"),
    ],
)
def test_wrong_options_are_explained(options, message):
    with pytest.raises(ValidationError, match=message):
        ReadOptions(**options)


def test_the_options_import_no_array_library():
    code = "import sys, cycleda.observations.columns, cycleda.base.text; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
