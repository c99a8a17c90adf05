import io
import zipfile

import numpy as np
import pandas as pd
import pytest

from cycleda import InputError, InputWarning, read_observations
from cycleda.base.accounting import InputNote
from tests.support import downloads
from tests.support.downloads import SITE

pytestmark = pytest.mark.filterwarnings("error::cycleda.InputWarning")
KNOT = 1852 / 3600


def values_at(table, time, **labels):
    rows = table[table["time"] == pd.Timestamp(time, tz="UTC")]
    for name, label in labels.items():
        rows = rows[rows[name] == label]
    return dict(zip(rows["variable"], rows["value"], strict=True))


def rain(table):
    return table.query("variable == 'precip'")[["period_hours", "value"]].round(6).to_numpy().tolist()


@pytest.mark.parametrize("text", [downloads.ISD, downloads.ISD_RECORDS])
def test_isd(read, text):
    table = read(text)
    expected = {"t": 267.65, "ps": 99900, "u": -4, "v": 0, "precip": 13}
    assert values_at(table, "2021-03-04 06:00", flag="ok", platform="synop") == pytest.approx(expected)
    expected = {"ps": 101000, "u": 0, "v": 0, "precip": 0}
    assert values_at(table, "2021-03-04 06:20", flag="ok", platform="metar") == pytest.approx(expected)
    assert table.query("flag == 'provider'")["value"].tolist() == pytest.approx([100210, 274.15])
    assert rain(table) == [[6, 2.1], [24, 13], [1, 0]]
    assert set(zip(table["station"], table["latitude"], table["longitude"], strict=True)) == {
        ("01234599999", 60.5, -5.25)
    }


def test_isd_lite(read):
    table = read(downloads.ISD_LITE, "012345-99999-2021", site=SITE)
    assert values_at(table, "2021-03-04 07:00", station="01234599999") == pytest.approx({"t": 274.15, "u": 0, "v": 0})
    assert values_at(table, "2021-03-04 06:00")["mslp"] == pytest.approx(100210)
    assert rain(table) == [[1, 0], [6, 2.1]]


@pytest.mark.parametrize("text", [downloads.GSOD, downloads.GSOD_TEXT], ids=["csv", "text"])
def test_gsods_means_are_not_taken_for_instants(read, text):
    table = read(text, site=SITE)
    assert set(table["station"]) == {"01234599999"}
    assert values_at(table, "2021-03-05", flag="daily_mean") == pytest.approx({"t": 283.15, "ps": 101150})
    assert values_at(table, "2021-03-07") == {"ps": 98700}
    assert rain(table) == [[24, 12.7], [24, 0]]
    assert table.query("variable == 'precip'")["flag"].tolist() == ["ok", "provider"]


def test_ecad_takes_its_position_from_the_list_beside_it(read, tmp_path):
    with pytest.raises(InputError, match=r"no position.*site\.latitude"):
        read(downloads.ECAD)
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        archive.writestr("RR_STAID000042.txt", downloads.ECAD)
        archive.writestr("stations.txt", downloads.ECAD_STATIONS)
    with pytest.warns(UserWarning, match="stations.txt: it holds no observations"):
        zipped = read(packed.getvalue(), "download.zip")
    (tmp_path / "stations.txt").write_text(downloads.ECAD_STATIONS)
    pd.testing.assert_frame_equal(zipped, read(downloads.ECAD))
    assert zipped[["station", "latitude", "longitude", "height"]].iloc[0].tolist() == ["42", 60.5, -0.25, 12]
    assert (rain(zipped), zipped["flag"].tolist()) == ([[24, 12.7], [24, 80]], ["ok", "provider"])


def test_ndbc(read):
    with pytest.raises(InputError, match=r"no position.*site\.latitude"):
        read(downloads.NDBC)
    table = read(downloads.NDBC, "4abc1h2021.txt", site=SITE)
    expected = {"mslp": 99900, "t": 267.65, "u": -4, "v": 0}
    assert values_at(table, "2021-03-04 06:50", station="4ABC1", platform="buoy", **SITE) == pytest.approx(expected)
    assert values_at(table, "2021-03-04 07:50") == pytest.approx({"t": 274.15})
    old = read("YY MM DD hh WD   WSPD BAR    ATMP\n93 05 23 18 180 02.0 1021.1 999.0\n", site=SITE)
    assert values_at(old, "1993-05-23 18:00") == pytest.approx({"mslp": 102110, "u": 0, "v": 2})


def test_ndbcs_drifting_buoys_and_hourly_extremes(read):
    drifting = read("#YY MM DD hhmm LAT LON WSPD WDIR PRES\n2021 03 04 0030 5.5 -20.5 MM MM 1004.2\n")
    assert values_at(drifting, "2021-03-04 00:30", longitude=-20.5) == pytest.approx({"mslp": 100420})
    with pytest.raises(InputError, match="each hour's extremes"):
        read("#YY MM DD hh mm PRES PTIME WSPD WDIR WTIME\n2021 03 04 06 00 1019.3 0554 6 90 0512\n", site=SITE)


@pytest.mark.parametrize("separator", [",", "\t"])
def test_iowas_asos_archive(read, separator):
    table = read(downloads.ASOS.replace(",", separator))
    expected = {"t": 283.15, "mslp": 101310, "ps": 101320.8, "u": -10 * KNOT, "v": 0, "precip": 0}
    assert values_at(table, "2021-03-04 05:53", platform="metar") == pytest.approx(expected, rel=1e-6, abs=1e-9)
    assert rain(table) == [[1, 0], [0.5, 2.54], [1, 5.08]]


def test_iowas_number_for_a_trace(read):
    assert rain(read(downloads.ASOS.replace(",T,", ",0.0001,")))[0] == [1, 0]


def test_local_times_in_iowas_archive_are_found_out_by_the_metars(read):
    local = downloads.ASOS.replace("04 05:", "03 23:").replace("04 06:", "04 00:")
    with pytest.raises(InputError, match="Set 'time_zone'"):
        read(local)
    pd.testing.assert_frame_equal(read(local, time_zone="America/Chicago"), read(downloads.ASOS))


def test_open_meteo(read):
    table = read(downloads.OPEN_METEO)
    expected = {"t": 283.15, "precip": 2.54, "u": 4.4704, "v": 0}
    assert values_at(table, "2021-07-04 05:00", latitude=40.5, height=32) == pytest.approx(expected)
    assert values_at(table, "2021-07-03 18:30", longitude=77.25) == pytest.approx({"t": 303.15})
    assert values_at(table, "2021-07-05 05:00", period_hours=24) == pytest.approx({"precip": 12.7})
    assert rain(table)[:2] == [[1, 2.54], [1, 0]]
    single = "latitude,longitude,elevation,utc_offset_seconds,timezone\n1.5,2.5,NaN,3600,X\n\n"
    unix = read(single + "time,pressure_msl (hPa)\n1625356800,1000.0\n")
    assert values_at(unix, "2021-07-04 00:00", latitude=1.5) == {"mslp": 100000}


def test_wyomings_csv_follows_the_balloon(read):
    table = read(downloads.WYOMING_CSV, site={"name": 70001})
    expected = {"z": 5600, "t": 253.15, "u": 20, "v": 0}
    found = values_at(table, "2021-03-04 11:20", pressure=50000, latitude=35.3, station="70001", platform="sonde")
    assert found == pytest.approx(expected)
    assert values_at(table, "2021-03-04 11:02:03")["q"] == pytest.approx(0.00561, abs=1e-5)


def test_wyomings_code_for_an_unknown_position(read):
    text = downloads.WYOMING_CSV.replace("-97.5000,35.2500", "-99.99,-99.99").replace(
        "-97.4000,35.3000", "-99.99,-99.99"
    )
    with pytest.raises(InputError, match=r"no position.*site\.latitude"):
        read(text)
    assert set(read(text, site=SITE)["latitude"]) == {30.5}


def test_wyomings_page_of_several_soundings(read):
    table = read(downloads.WYOMING)
    expected = {"z": 5600, "t": 253.15, "u": 40 * KNOT, "v": 0}
    for time, station, latitude in (("2021-03-04 00:00", "70001", 35.25), ("2021-03-04 12:00", "70002", -36.5)):
        assert values_at(table, time, pressure=50000, station=station, latitude=latitude) == pytest.approx(expected)
    assert set(table["pressure"]) == {97000, 50000}


def test_wyomings_newer_page_and_a_bare_list(read):
    levels = downloads.WYOMING_LEVELS.replace("SKNT", "SPED").replace("knot", " m/s")
    title = (
        "<H1>Observations for Station 70001 at 12 UTC 04 Mar 2021</H1>\n<I>Latitude: 35.250 Longitude: -97.500</I>\n"
    )
    assert values_at(read(title + levels), "2021-03-04 12:00", station="70001", longitude=-97.5)["u"] == 40
    with pytest.raises(InputError, match="'reference_time'"):
        read(levels)
    with pytest.raises(InputError, match=r"site\.latitude"):
        read(levels, reference_time="2021030412")


def test_wyomings_elevation(read):
    text = downloads.WYOMING.replace("-97.50\n", "-97.50\n   Station elevation: 345.0\n", 1)
    assert read(text).groupby("station")["elevation"].first().fillna(0).tolist() == [345, 0]
    bare = read(downloads.WYOMING_LEVELS, site=SITE | {"height_m": 12}, reference_time="2021030412")
    assert set(bare["elevation"]) == {12}


def test_words_among_wyomings_levels_cost_no_level(read):
    text = downloads.WYOMING.replace("  500.0", "balloon iced\n  500.0", 1)
    with pytest.warns(InputWarning, match="line 10: it is not a level"):
        pd.testing.assert_frame_equal(read(text), read(downloads.WYOMING))


def test_a_real_wyoming_list_equals_its_table(sample_data):
    folder = sample_data / "radar/khtx2008"
    listed = read_observations(folder / "bmx_sounding_20080411_12Z.txt", site=SITE, reference_time="2008041112")
    table = read_observations(folder / "bmx_sounding.csv", platform="sonde")
    for variable in ("t", "u", "v", "q"):
        ours, theirs = (
            each[each["variable"] == variable].groupby("pressure")["value"].first() for each in (listed, table)
        )
        assert len(theirs) > 100
        np.testing.assert_allclose(ours[theirs.index], theirs, atol=0.01 if variable != "q" else 1e-6)


def test_thredds(read):
    table = read(downloads.THREDDS)
    assert values_at(table, "2021-03-04 06:00", pressure=50000, longitude=-105) == {"t": 250.5, "u": 12}
    above = downloads.THREDDS_ABOVE_GROUND
    for text in (above, above.upper(), above.replace(",", ";").replace(".", ",")):
        with pytest.warns(InputNote, match="1 from over 10 m above the ground"):
            assert read(text)["value"].tolist() == [2.5, 1]
