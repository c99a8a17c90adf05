import numpy as np
import pytest

from cycleda.observations.readers.base import build_rows, station_pressure


def level(values, **more):
    arrays = {name: [value] for name, value in values.items()}
    return build_rows(arrays, time="2020-01-01", latitude=0, longitude=0, **more).set_index("variable")


@pytest.mark.parametrize(("direction", "speed", "wind"), [(270, 5, [5, 0]), (360, 5, [0, -5]), (np.nan, 0, [0, 0])])
def test_wind_blows_from_its_direction(direction, speed, wind):
    rows = level({"wind_direction": direction, "wind_speed": speed})
    assert rows.loc[["u", "v"], "value"].tolist() == pytest.approx(wind)
    assert set(rows["flag"]) == {"ok"}


def test_an_impossible_direction_is_flagged():
    assert level({"wind_direction": 999, "wind_speed": 5})["flag"].tolist() == ["range", "range"]


def test_one_humidity_a_level():
    # Saturation pressures from the steam tables: 1228 Pa at 10 C and 2339 Pa at 20 C.
    given = {"t": 293.15, "dewpoint": 283.15}
    assert level(given, pressure=1e5)["value"].to_dict() == pytest.approx({"t": 293.15, "q": 0.00767}, rel=2e-3)
    assert level(given)["value"].to_dict() == pytest.approx({"t": 293.15, "rh": 1228 / 2339}, rel=2e-3)
    assert level(given | {"q": 0.001, "rh": 0.5}, pressure=1e5)["value"].to_dict() == {"t": 293.15, "q": 0.001}


def test_rejection_passes_to_derived_values():
    rows = level({"t": 518, "dewpoint": 280, "ps": 9e4}, rejected={"dewpoint": True})
    assert rows["flag"].to_dict() == {"t": "ok", "ps": "ok", "q": "provider"}


def test_height_is_a_value_only_on_a_pressure_level():
    assert level({"z": 5500, "t": 250}, pressure=5e4).index.tolist() == ["z", "t"]
    assert level({"z": 5500, "t": 250})["height"].to_dict() == {"t": 5500}


def test_altimeter_in_the_standard_atmosphere():
    assert station_pressure(101325, [0, 1000, 3000]) == pytest.approx([101325, 89875, 70109], abs=2)
