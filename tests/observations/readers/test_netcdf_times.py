"""The ways in which netCDF files spell a time, and radar files that depend on them or lack their signature."""

import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cycleda import InputError, read_observations
from cycleda.observations.readers.base import Source
from cycleda.observations.readers.netcdf_file import Variable, decode_times
from tests.support.volumes import write_odim

pytestmark = pytest.mark.filterwarnings("ignore::cycleda.InputWarning")
TIME = np.datetime64("2024-05-06T15:00:06")


def decode(units, offset=0, **attributes):
    return decode_times(
        Variable("time", (), np.asarray(float(offset)), {"units": units} | attributes), Source("a", b"")
    )


@pytest.mark.parametrize(
    ("units", "offset"),
    [
        ("seconds since 2024-05-06 15:00:06 0:00", 0),
        ("seconds since 2024-5-6 9:00:06.0 -6:00", 0),
        ("seconds since 2024-05-06 20:30:06 5:30", 0),
        ("seconds since 2024-05-06T17:00:06+0200", 0),
        ("Seconds Since 2024-05-06 15:00:00 UTC", 6),
        ("seconds since 2024-05-06 10:00 UTC-05", 6),
        ("s since 20240506T150000Z", 6),
        ("seconds since 2024-05-06 15", 6),
        ("seconds since 2024-05-06Z", 54006),
        ("seconds since 6 May 2024 15:00", 6),
        ("milliseconds since 2024-05-06", 54_006_000),
        ("seconds since (1970-1-1 00:00:0.0)", 1715007606),
        ("seconds since 1-1-1970", 1715007606),
        (
            "days since 1-1-1 15:00:06",
            739013,
        ),  # Python's ordinal is 739012, and the Julian year 1 starts 2 days earlier
    ],
)
def test_spellings(units, offset):
    assert decode(units, offset) == TIME


@settings(max_examples=60, derandomize=True)
@given(st.integers(-48, 56), st.sampled_from(["{s}{h}:{m:02}", " {s}{h:02}{m:02}", " {s}{h:02}:{m:02}"]))
def test_a_time_is_the_same_in_any_zone(quarters, form):
    zone = form.format(s="-" if quarters < 0 else "+", h=abs(quarters) // 4, m=15 * (abs(quarters) % 4))
    assert decode(f"hours since {TIME + np.timedelta64(15 * quarters - 60, 'm')}{zone}", 1) == TIME


@pytest.mark.parametrize(
    "units",
    [
        "seconds since 2024-05-06 15:00:06 EST",
        "seconds since 05/06/2024",
        "seconds since 2024-02-30",
        "seconds since launch",
        "months since 2024-05-06",
    ],
)
def test_an_unclear_origin_is_refused(units):
    with pytest.raises(InputError, match="variable time has the unit"):
        decode(units)


def test_a_models_calendar_is_refused():
    with pytest.raises(InputError, match="calendar 'noleap'"):
        decode("days since 2000-01-01", 8000, calendar="noleap")


@pytest.mark.parametrize("units", ["seconds since 2024-05-06 09:00:04 -6:00", "seconds since volume start"])
def test_cfradial(tmp_path, units):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        for name, size in {"time": 90, "range": 40, "sweep": 1, "text": 20}.items():
            file.createDimension(name, size)
        for name, (dimensions, values) in {
            "time": (("time",), 2.5 + np.arange(90) / 10),
            "range": (("range",), 500.0 * np.arange(1, 41)),
            "azimuth": (("time",), 4.0 * np.arange(90)),
            "elevation": (("time",), np.full(90, 2.0)),
            **dict.fromkeys(("latitude", "longitude", "altitude"), ((), 30.0)),
            **dict.fromkeys(("sweep_number", "sweep_start_ray_index"), (("sweep",), [0])),
            "sweep_end_ray_index": (("sweep",), [89]),
            "fixed_angle": (("sweep",), [2.0]),
            "sweep_mode": (("sweep", "text"), np.array([list("azimuth_surveillance")], "S1")),
            "time_coverage_start": (("text",), np.array(list("2024-05-06T15:00:04Z"), "S1")),
            "DBZ": (("time", "range"), np.full((90, 40), 30.0)),
        }.items():
            file.createVariable(name, np.asarray(values).dtype, dimensions)[...] = values
        file["time"].units = units
    assert set(read_observations(tmp_path / "a.nc")["time"]) == {pd.Timestamp(TIME, tz="UTC")}


def test_odim_without_its_conventions(tmp_path):
    path = write_odim(tmp_path / "a.h5", {"DBZH": 30, "ZDR": 1})
    with h5py.File(path) as whole, h5py.File(tmp_path / "b.h5", "w") as bare:
        for name in whole:
            whole.copy(name, bare)
    assert b"ODIM_H5" not in (tmp_path / "b.h5").read_bytes()
    with pytest.warns(UserWarning) as said:
        assert read_observations(tmp_path / "b.h5")["value"].median() == pytest.approx(30, abs=0.01)
    assert "1 of 2 fields are used" in str(said[-1].message) and "(ZDR)" in str(said[-1].message)
