"""Times and positions in the other forms that CF and UDUNITS allow. Every reader must find the same ones."""

from datetime import UTC, datetime

import numpy as np
import pytest
import xarray as xr

from cycleda import InputError, open_fields
from cycleda.gridded import member_files
from cycleda.gridded.rain_records import open_rain_records, to_seconds
from tests.gridded.test_members import give_back, read
from tests.support.member_layouts import add_riders, assert_same_riders, make_member

pytestmark = pytest.mark.filterwarnings("ignore:.*has no units, and is left out")


def save_with_time(path, number, units):
    member = make_member(0).drop_attrs()
    member = member.assign(tp=(0 * member["ps"]).assign_attrs(units="mm")).expand_dims("time")
    member.assign_coords(time=("time", np.array([number]), {"units": units})).to_netcdf(path)
    return path


def read_fields_time(path):
    with open_fields(path) as fields:
        return to_seconds(fields["time"].values).item()


TIME_READERS = (
    read_fields_time,
    lambda path: open_rain_records(path, None, None, "background").times.item(),
    lambda path: (
        (member_files.read_times(path)[0] - datetime(1970, 1, 1, tzinfo=UTC)).total_seconds()
        + to_seconds(np.datetime64(0, "s"))
    ),
)


@pytest.mark.parametrize(
    ("number", "units"),
    [
        (1, "hours since 2024-03-10 6:00 -6:00"),
        (1, "hours since 2024-03-10 07:00:00 EST"),
        (0, "hours since 2024-3-10T18:30:00+0530"),
        (0, "hours since 2024-03-10 15:00:00 2:00"),
        (60, "minutes since 2024-03-10 12"),
        (13, "Hours since 2024-03-10 UTC"),
        (np.float32(63621 + 13 / 24), "days since 1850-01-01"),
    ],
)
def test_a_zone_or_single_precision_gives_the_same_time(tmp_path, number, units):
    path = save_with_time(tmp_path / "f.nc", number, units)
    assert [reader(path) for reader in TIME_READERS] == [to_seconds(np.datetime64("2024-03-10T13"))] * 3


@pytest.mark.parametrize("reader", TIME_READERS)
def test_an_unclear_zone_is_refused(tmp_path, reader):
    with pytest.raises(InputError, match=r"f\.nc.*'CST' is not a clear time zone"):
        reader(save_with_time(tmp_path / "f.nc", 0, "hours since 2024-03-10 06:00 CST"))


@pytest.mark.parametrize(
    ("factor", "north", "east"), [(np.pi / 180, "radians", "rad"), (-1, "degrees_south", "degrees_W")]
)
def test_positions_in_other_units(tmp_path, factor, north, east):
    member = make_member(0)
    axes = {"latitude": north, "longitude": east}
    file = member.assign_coords({name: (name, factor * member[name].values, {"units": axes[name]}) for name in axes})
    file["ps"].attrs["units"] = "Pa"
    state = read(tmp_path, file[["t", "q", "ps", "orography"]])
    with open_fields(tmp_path / "m.nc") as fields:
        for name in axes:
            np.testing.assert_allclose([state[name], fields[name]], [member[name]] * 2, atol=1e-9)
    xr.testing.assert_identical(give_back(tmp_path, state)["longitude"], file["longitude"])


@pytest.mark.parametrize("columns", [[0, 1, 2, 15, 16, 17], [17, 16, 2, 1, 0], [*range(6), *range(11, 18)]])
def test_a_region_cut_across_the_edge_is_joined_and_cut_again(tmp_path, columns):
    member = add_riders(make_member(0).isel(longitude=columns), ("latitude", "longitude"))
    for name, units in {"u": "m/s", "v": "m/s", "t": "K", "q": "1", "ps": "Pa", "orography": "m"}.items():
        member[name].attrs["units"] = units
    state = read(tmp_path, member)
    with open_fields(tmp_path / "m.nc") as fields:
        for found in (state, fields):
            assert set(np.abs(np.diff(np.unwrap(found["longitude"], period=360)))) == {20}
            np.testing.assert_allclose(found["ps"].squeeze(), member["ps"].sel(longitude=found["longitude"] % 360))
    np.testing.assert_array_equal(give_back(tmp_path, state.assign(t=state["t"] + 1))["t"], member["t"] + 1)
    assert_same_riders(tmp_path / "back.nc", tmp_path / "m.nc")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda member: member.isel(latitude=[2, 0, 1]), "latitudes neither rise nor fall"),
        (lambda member: member.assign(orography=member["orography"].where(member["latitude"] > 0, -9999)), "-9999 to"),
        (lambda member: member.assign(t=member["t"].assign_attrs(standard_name="virtual_temperature")), "no `t`"),
    ],
)
def test_disorder_codes_and_other_temperatures_are_refused(tmp_path, change, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, change(make_member(0)))
