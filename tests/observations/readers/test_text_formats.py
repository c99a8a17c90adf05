"""LITTLE_R, ob.ascii, IGRA and MET, against the facts known of real files and against lines built from the layouts."""

import zipfile

import numpy as np
import pandas as pd
import pytest

from cycleda import InputError, InputWarning, read_observations

NONE = -888888


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "obs").write_bytes(text.encode())
        return read_observations(tmp_path / "obs", **options)

    return read


def values(table):
    return table.groupby("variable")["value"].first().to_dict()


def little_r(platform, level, name="Name", slp=NONE, water="", discard="F", mark=0):
    def pairs(numbers, mark=0):
        return "".join(f"{number:13.5f}{mark:7d}" for number in [*numbers, *[NONE] * 10][:10])

    surface = f"{slp:13.5f}{0:7d}" + f"{NONE:13.5f}{0:7d}" * 12
    header = f"{10:20.5f}{20:20.5f}{'00123':40}{name:40}{platform:40}{'':40}{300:20.5f}" + f"{0:10d}" * 5
    header += f"{'F':>10}{'F':>10}{discard:>10}{NONE:10d}{NONE:10d}{'20200102030405':>20}{surface}{water}"
    return f"{header}\n{pairs(level, mark)}\n{pairs([-777777] * 2)}\n      1      0      0\n"


def test_little_r_sample(sample_data):
    table = read_observations(sample_data / "obs/wrfda/obs_littler.dat", strict=True)
    assert len(table.groupby(["latitude", "longitude"])) == 5
    first = table.query("latitude == 25.75 and longitude == -80.38 and variable == 't'")
    assert (len(first), first["pressure"].iloc[0], round(first["value"].iloc[0], 2)) == (129, 101700, 301.95)
    assert set(table["station"]) == {"99001"} and set(table["time"]) == {pd.Timestamp("2021-08-29T00Z")}
    assert "mslp" not in set(table["variable"])


def test_little_r_cut_off(sample_data, read):
    text = (sample_data / "obs/wrfda/obs_littler.dat").read_text()[:30_000]
    with pytest.warns(InputWarning, match="obs: line 133: .*Left out 1 report "):
        assert set(read(text)["latitude"]) == {25.75}
    with pytest.raises(InputError, match="line 133"):
        read(text, strict=True)


@pytest.mark.parametrize(
    ("text", "platform", "expected"),
    [
        (little_r("FM-12 SYNOP", [98000, 300, 280], slp=101500), "synop", {"ps": 98000, "t": 280, "mslp": 101500}),
        (little_r("FM-13 SHIP", [101301, 0, 280], name="Málaga"), "ship", {"t": 280}),
        (little_r("FM-97 AIREP", [3e4, 9e3, *[NONE] * 4, 4, -3, 50]), "aircraft", {"u": 4, "v": -3, "rh": 0.5}),
        (little_r("FM-281 QSCAT", [NONE, 10, NONE, NONE, 5, 270, 1, 20]), "scatterometer", {"u": 5, "v": 0}),
        (little_r("FM-111 GPSPW", [], water=f"{2.5:13.5f}{12:7d}"), "gpspw", {"tpw": 25}),
        (little_r("FM-116 GPSRF", [5e4, 5500, 250, 160, 6400, 90, 10, 20]), "gpsro", {"refractivity": 160}),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 20 else "",
)
def test_little_r_platforms(read, text, platform, expected):
    table = read(text, strict=True)
    assert values(table) == pytest.approx(expected)
    assert set(zip(table["platform"], table["station"], table["flag"], strict=True)) == {(platform, "00123", "ok")}


@pytest.mark.parametrize(
    ("marks", "flag"), [({"discard": "T"}, "provider"), ({"mark": 2**17}, "provider"), ({"mark": 256}, "ok")]
)
def test_little_r_marks(read, marks, flag):
    assert read(little_r("FM-35 TEMP", [5e4, NONE, 250], **marks))["flag"].tolist() == [flag]


def test_a_zenith_delay_is_not_taken_for_water(read):
    text = little_r("FM-114 GPSZD", [], water=f"{240:13.5f}{0:7d}") + little_r("FM-35 TEMP", [5e4, NONE, 250])
    with pytest.warns(InputWarning, match="1 report of kinds that are not read: FM-114"):
        assert values(read(text)) == {"t": 250}


def test_ob_ascii_sample_is_cut_off(sample_data):
    path = sample_data / "obs/wrfda/subset.obs_gts.3dvar"
    with pytest.warns(InputWarning, match=f"line 1000: the report is cut off.*Left out {3329 - 326} reports"):
        table = read_observations(path)
    assert table.query("variable == 'u'")["platform"].value_counts().to_dict() == {"amv": 323, "aircraft": 2, "buoy": 1}
    tower = table.query("station == 'SKMG1'").set_index("variable")
    assert tower.loc["t", ["value", "error", "height"]].tolist() == [301.85, 2, 50]
    assert tower.loc["mslp", "value"] == 101680 and tower.loc["rh", "value"] == pytest.approx(0.73909)
    assert "ps" not in tower.index  # OBSPROC derived that pressure
    assert table.query("platform == 'amv'")["pressure"].notna().all()
    with pytest.raises(InputError, match="line 1000"):
        read_observations(path, strict=True)


def test_ob_ascii_sounding_in_the_newer_layout(read):
    def triples(*given):
        return "".join(f"{value:12.3f}{mark:4d}{error:7.2f}" for value, mark, error in given)

    gap, absent = " " * 11, (NONE, -88, 1)
    text = (
        "TOTAL =      1, MISS. =-888888.,\nINFO_FMT = (A12,1X,A19,1X,A40,1X,I6,3(F12.3,11X),6X,A40)\n"
        "SRFC_FMT = (F12.3,I4,F7.2,F12.3,I4,F7.3)\n"
        "EACH_FMT = (3(F12.3,I4,F7.2),11X,3(F12.3,I4,F7.2),11X,3(F12.3,I4,F7.2))\n#---#\n"
        f"FM-35 TEMP   2020-01-02_00:00:00 {'':40} {1:6d}"
        f"{10:12.3f}{gap}{20:12.3f}{gap}{5:12.3f}{gap}      0-20000-0-1\n"
        f"{triples(absent, (2.5, 0, 0.2))}\n{triples((5e4, 0, 100), (10, 0, 2), (180, 0, 5))}{gap}"
        f"{triples((5800, 0, 12), (250, -10, 1), absent)}{gap}{triples(absent)}\n"
    )
    table = read(text, strict=True).set_index("variable")
    assert table["value"].to_dict() == pytest.approx({"tpw": 25, "t": 250, "z": 5800, "u": 0, "v": 10})
    assert table["error"].to_dict() == {"tpw": 2, "t": 1, "z": 12, "u": 2, "v": 2}
    assert table.query("flag != 'ok'").index.tolist() == ["t"] and set(table["station"]) == {"0-20000-0-1"}


def test_igra_sample(sample_data):
    path = sample_data / "obs/igra2/NIM00065201-data.txt.zip"
    table = read_observations(path, strict=True)
    assert table.loc[0, ["latitude", "longitude", "pressure", "value"]].tolist() == [6.583, 3.333, 101100, 300.45]
    assert (str(table["time"].min().date()), str(table["time"].max().date())) == ("1953-09-01", "1975-12-12")
    assert table["time"].nunique() == 3244
    lines = zipfile.Path(path, "NIM00065201-data.txt").read_text().splitlines()
    tenths = np.array([int(line[22:27]) for line in lines if line[0] != "#"])
    assert len(tenths) == 58442
    np.testing.assert_allclose(table.query("variable == 't'")["value"], tenths[tenths > -8888] / 10 + 273.15)


IGRA = (
    "#USM00072357 2020 01 02 99 1199    2 ncdc-gts ncdc-gts  351808  -974378\n"
    "10  1530  50000  5700B -100B-9999    50   270   155 \n"
    "30 -9999  -9999  9000 -8888 -9999 -9999    90   100 \n"
)


def test_igra_release_time_depression_and_wind(read):
    table = read(IGRA, strict=True)
    assert set(table["time"]) == {pd.Timestamp("2020-01-02T11Z")}
    assert values(table) == pytest.approx({"t": 263.15, "q": 0.00239, "u": 15.5, "v": 0, "z": 5700}, abs=1e-5)
    assert values(table.query("height == 9000")) == pytest.approx({"u": -10, "v": 0})


def test_igra_cut_off(read):
    with pytest.warns(InputWarning, match="line 4: .*cut short.*Left out 1 report "):
        assert len(read(IGRA + IGRA[:-3])) == 7


def test_met_sample(sample_data):
    table = read_observations(sample_data / "precip/westcoast2010/precip24_2010010112.ascii", strict=True)
    assert (len(table), (table["value"] > 0).sum()) == (1836, 826)
    wettest = table.loc[table["value"].idxmax(), ["station", "value", "platform", "period_hours"]]
    assert wettest.tolist() == ["RMFO3", 140.46, "gauge", 24]
    assert not (table["height"] < -1000).any()


def test_met_in_ten_columns_pasted_from_a_web_page(read):
    table = read("ADPSFC Alcalà 20200102_12 10 20 300 11 2 2 280\n".replace(" ", "\u00a0"), strict=True)
    assert table[["station", "height", "variable", "value"]].to_numpy().tolist() == [["Alcalà", 300, "t", 280]]
    assert table["pressure"].isna().all()


def test_met_levels_codes_and_damage(read):
    place = "ADPUPA 00123 20200102_120000 10 20 300"
    lines = [
        "WIND 500 5600 NA 10",
        "31 500 5600 2 180",
        "RH 500 5600 2 40",
        "TMP 500 5600 2 -9999",
        "VIS 0 0 0 1",
        "11 5",
    ]
    with pytest.warns(InputWarning) as caught:
        table = read("".join(f"{place} {line}\n" for line in lines))
    assert values(table) == pytest.approx({"u": 0, "v": 10, "rh": 0.4})
    assert set(zip(table["pressure"], table["height"], table["station"], strict=True)) == {(5e4, 5600, "00123")}
    assert "not read: VIS" in str(caught[0].message) and "line 6" in str(caught[1].message)
