import numpy as np
import pandas as pd
import pytest

from cycleda import InputError, InputWarning, read_observations

PLACE = {name: name for name in ("time", "station", "latitude", "longitude")}


def mapping(**columns):
    return {quantity: dict(zip(("name", "unit"), text.split(), strict=True)) for quantity, text in columns.items()}


def report(table, query, time):
    return table[table["time"] == pd.Timestamp(time)].query(query).groupby("variable")["value"].first()


def test_bob_soundings(sample_data):
    path = sample_data / "obs/bob1991/soundings.csv"
    columns = PLACE | mapping(
        pressure="pressure_hPa hPa",
        height="height_m m",
        t="temperature_C degC",
        dewpoint="dewpoint_C degC",
        wind_direction="wind_dir_deg degree",
        wind_speed="wind_speed_ms m/s",
    )
    table = read_observations(path, platform="sonde", columns=columns, strict=True)
    oun = report(table, "station == 'OUN' and pressure == 50000", "1991-08-19T12Z")
    assert oun[["z", "t", "u", "v"]].tolist() == pytest.approx([5880, 269.25, 8.426, -7.071], abs=1e-3)
    stations = table["station"].drop_duplicates()
    assert (~stations.str.isdigit()).sum() == 78
    assert set(stations[stations.str.isdigit()]) == {"71119", "76225", "76256", "76405", "76458", "76612"}  # no name
    raw = pd.read_csv(path)
    assert len(raw) == 33642
    np.testing.assert_allclose(table.query("variable == 't'")["value"], raw["temperature_C"].dropna() + 273.15)
    pd.testing.assert_frame_equal(table, read_observations(path, platform="sonde"))


def test_bob_surface_needs_no_mapping(sample_data):
    path = sample_data / "obs/bob1991/surface.csv.gz"
    table = read_observations(path, strict=True)
    okc = report(table, "station == 'OKC'", "1991-08-19T12Z")
    assert okc[["mslp", "t"]].tolist() == pytest.approx([101550, 295.372], abs=1e-3)
    assert 96500 < okc["ps"] < 97500  # 397 m up
    assert table["station"].nunique() == 1579 and set(table["platform"]) == {"synop"}
    assert table.query("variable == 't'")["value"].max() == pytest.approx(340.93, abs=0.01)  # 154 F
    assert len(table.query("variable == 't'")) == pd.read_csv(path)["temperature_F"].count()
    # One of the 8519 reports at 0N 0E holds only a dew point, which gives no humidity.
    assert len(table.query("latitude == 0 and longitude == 0").groupby(["station", "time"])) == 8519 - 1


def test_metpy_surface(sample_data, tmp_path):
    path = sample_data / "obs/csv/SFC_obs.csv"
    renamed = tmp_path / "renamed.csv"  # not the layout of Iowa's archive, whose units are known
    renamed.write_text(path.read_text()[:5000].replace("valid", "time"))
    with pytest.raises(InputError, match=r"(?s)unit of 'mslp'.*mslp: \{name: mslp, unit: UNIT\}"):
        read_observations(renamed)
    columns = mapping(
        t="tmpf degF", mslp="mslp hPa", wind_speed="sknt knot", wind_direction="drct deg", precip="p01i in"
    )
    table = read_observations(path, platform="metar", columns=columns, strict=True)
    yum = report(table, "station == 'YUM'", "1993-03-12T06Z")
    assert yum[["t", "mslp", "u"]].tolist() == pytest.approx([296.45, 101480, 4.5 * 0.514444], abs=1e-3)
    assert table["station"].nunique() == 1080
    with pytest.warns(InputWarning, match="altimeter setting was not used"):
        unmapped = read_observations(path, strict=True).query("variable != 'rh'").drop(columns="period_hours")
    order = ["time", "station", "variable", "value"]
    pd.testing.assert_frame_equal(*(each.sort_values(order, ignore_index=True) for each in (table, unmapped)))


def test_metpy_upper_air_has_no_hour(sample_data):
    path = sample_data / "obs/csv/UPA_obs.csv"
    columns = PLACE | mapping(pressure="pressure hPa", height="height m", t="temperature degC")
    with pytest.warns(InputWarning, match="no hour"):
        read_observations(path, columns=columns)
    table = read_observations(path, columns=columns, platform="sonde", reference_time="1993-03-14T12:00Z")
    cwpl = report(table, "station == 'CWPL' and pressure == 50000", "1993-03-14T12Z")
    assert cwpl.to_dict() == pytest.approx({"z": 5110, "t": 229.65})
    levels = table.drop_duplicates(["station", "pressure"])
    assert (len(levels), levels["station"].nunique(), levels["latitude"].isna().sum()) == (221, 111, 39)
    assert set(table["time"]) == {pd.Timestamp("1993-03-14T12Z")}
