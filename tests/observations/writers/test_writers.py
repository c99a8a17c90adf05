import csv
import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from cycleda import InputError, InputWarning, read_observations
from cycleda.observations.table import empty_table, make_table
from cycleda.observations.writers import write_csv, write_observations


@pytest.fixture
def awkward_table():
    stations = ["0076", "NA", "", "=cmd|' /C calc'!A0", "-1", 'a,"b";c', "two\nlines", "Málaga", "'s-Hertogenbosch"]
    random = np.random.default_rng(1)
    size = len(stations)
    return make_table(
        time=np.datetime64("1953-01-01", "us") + 1_234_567_500_000 * np.arange(size),
        latitude=random.uniform(-90, 90, size),
        longitude=random.uniform(-180, 180, size),
        pressure=[np.nan, *random.uniform(0, 1e5, size - 1)],
        station=stations,
        variable="t",
        value=random.normal(size=size) * 10.0 ** random.integers(-30, 30, size),
        flag=["buddy", *["ok"] * (size - 1)],
        whole=np.arange(size, dtype=float),
        note=["@home"] * size,
    )


@pytest.fixture
def weather():
    return make_table(
        time="2019-12-02T01:00",
        latitude=[45] * 6 + [-10] * 3,
        longitude=-90,
        pressure=[5e4] * 5 + [85000] + [98000] * 3,
        height=[5600] * 5 + [np.nan] + [300] * 3,
        station=["00123"] * 6 + ["B"] * 3,
        platform=["sonde"] * 6 + ["synop"] * 3,
        variable=["t", "q", "u", "v", "z", "rh", "t", "ps", "mslp"],
        value=[250, 0.001, 3, -4, 5600, 0.5, 290, 98000, 101500],
    )


@pytest.mark.parametrize("format", ["csv", "netcdf"])
def test_exact_round_trip(tmp_path, awkward_table, format):
    write_observations(awkward_table, tmp_path / "out", format)
    pd.testing.assert_frame_equal(read_observations(tmp_path / "out", strict=True), awkward_table, check_exact=True)


def test_csv_holds_no_formula(awkward_table):
    stream = io.StringIO()
    write_csv(awkward_table, stream)
    rows = list(csv.DictReader(io.StringIO(stream.getvalue())))
    assert [row["station"] for row in rows[3:6]] == ["'=cmd|' /C calc'!A0", "'-1", 'a,"b";c']
    assert (rows[0]["note"], rows[0]["time"]) == ("'@home", "1953-01-01T00:00:00Z")
    assert [float(row["value"]) for row in rows] == awkward_table["value"].tolist()


def test_netcdf_opens_in_xarray(tmp_path, weather):
    write_observations(weather, tmp_path / "out.nc", "netcdf")
    with xr.open_dataset(tmp_path / "out.nc", engine="netcdf4") as dataset:
        assert dataset["value"].values.tolist() == weather["value"].tolist()
        assert dataset["time"].values[0] == np.datetime64("2019-12-02T01:00")


def test_little_r(tmp_path, weather):
    write_observations(weather, tmp_path / "out", "little_r")
    lines = (tmp_path / "out").read_text().splitlines()
    assert [len(line) for line in lines] == [600, 200, 200, 200, 21, 600, 200, 200, 21]
    assert (lines[0][120:130], lines[0][326:340]) == ("FM-35 TEMP", "20191202010000")
    assert [float(lines[2][start : start + 13]) for start in (0, 80, 100)] == pytest.approx([5e4, 5, 323.1301])
    order = ["platform", "variable"]
    back = read_observations(tmp_path / "out", strict=True).sort_values(order, ignore_index=True)
    pd.testing.assert_frame_equal(back, weather.sort_values(order, ignore_index=True), atol=1e-8)


def test_obs_seq(tmp_path, weather):
    table = weather.assign(error=2.0, hofx_001=weather["value"] + 1)
    table.loc[1, "flag"] = "buddy"
    with pytest.warns(InputWarning, match=r"1 value .*\(mslp\); the columns station"):
        write_observations(table, tmp_path / "out", "obs_seq")
    first = (tmp_path / "out").read_text().split("OBS")[1].split()
    assert first[:7] == ["1", "250.0", "251.0", "0.0", "-1", "2", "-1"] and first[-3:] == ["3600", "153006", "4.0"]
    assert list(map(float, first[9:13])) == pytest.approx([1.5 * np.pi, np.pi / 4, 5e4, 2])
    back = read_observations(tmp_path / "out", strict=True)
    same = ["time", "latitude", "longitude", "platform", "variable", "value", "error", "hofx_001"]
    pd.testing.assert_frame_equal(back[same], table[same][:-1])
    assert back["flag"][:3].tolist() == ["ok", "provider", "ok"]


def test_little_r_says_what_it_leaves_out(tmp_path, weather):
    weather.loc[0, "flag"], weather.loc[1, "latitude"], weather.loc[2, "value"] = "buddy", np.nan, 1e9
    with pytest.warns(InputWarning, match=r"position \(q\); 1 value that .*flagged \(t\); .*too wide \(u\)"):
        write_observations(weather, tmp_path / "out", "little_r")
    assert len(read_observations(tmp_path / "out", strict=True)) == 6


@pytest.mark.parametrize("format", ["csv", "netcdf", "little_r", "obs_seq"])
def test_an_empty_table(tmp_path, format):
    write_observations(empty_table(), tmp_path / "out", format)
    with pytest.warns(InputWarning, match="holds no observations"):
        assert read_observations(tmp_path / "out").empty


def test_a_failure_leaves_nothing_behind(tmp_path, weather):
    (tmp_path / "taken").mkdir()
    with pytest.raises(InputError, match="taken: cannot write it"):
        write_observations(weather, tmp_path / "taken", "csv")
    with pytest.raises(InputError, match="Did you mean 'netcdf'"):
        write_observations(weather, tmp_path / "out", "netcdf4")
    assert [path.name for path in tmp_path.iterdir()] == ["taken"]


def write_sounding(folder, *levels):
    """Return the header and each level's pressure, height and speed."""
    lines = ["station,platform,time,latitude,longitude,elevation_m,pressure_hPa,height_m,wind_dir_deg,wind_speed_ms"]
    lines += [
        f"A,sonde,2020-01-01T00:00Z,35,-106,1619,{pressure},{height},270,{speed}" for pressure, height, speed in levels
    ]
    (folder / "in.csv").write_text("\n".join(lines))
    write_observations(read_observations(folder / "in.csv"), folder / "out", "little_r")
    header, *body, _, _ = (folder / "out").read_text().splitlines()
    return header, [[float(line[start : start + 13]) for start in (0, 20, 80)] for line in body]


def test_little_r_gives_a_soundings_elevation(tmp_path, weather):
    header, _ = write_sounding(tmp_path, (700, 3100, 5), (500, 5800, 9))
    assert float(header[200:220]) == 1619 and set(read_observations(tmp_path / "out")["elevation"]) == {1619}
    drifting = weather.assign(platform="sonde", station="A").drop(index=8)
    with pytest.warns(InputWarning, match=r"no field \(ps\)"):
        write_observations(drifting, tmp_path / "out", "little_r")
    assert {float(line[200:220]) for line in (tmp_path / "out").read_text().splitlines() if "FM-35" in line} == {300}


def test_little_r_spares_obsproc_a_top_level_that_it_would_drop(tmp_path):
    """At 7,315 m the standard atmosphere has 393 hPa, so OBSPROC would put that wind above the one at 7,650 m."""
    with pytest.warns(InputWarning, match="the height of 1 level near a sounding's top"):
        _, levels = write_sounding(
            tmp_path, (500, 5920, 1), (400, 7650, 2), ("", 7315, 3), ("", 2438, 4), ("", 9000, 5)
        )
    between = 5e4 * (4 / 5) ** ((7315 - 5920) / (7650 - 5920))
    assert [level[2] for level in levels] == pytest.approx([4, 1, 3, 2, 5])
    assert levels[2][:2] == pytest.approx([between, -888888], rel=2e-3)
    assert (levels[0][:2], levels[4][:2]) == ([-888888, 2438], [-888888, 9000])
