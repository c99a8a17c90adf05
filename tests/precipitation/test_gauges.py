import gzip
import warnings

import numpy as np
import pandas as pd
import pytest

from cycleda import InputError, InputWarning
from cycleda.precipitation.gauges.quality import screen_gauges
from cycleda.precipitation.gauges.stations import read_stations
from cycleda.precipitation.settings import GaugeSource, QualitySettings
from tests.precipitation.world import read

STATIONS = "station,latitude,longitude\n0076,41.29,2.07\nB2,40.5,-3.5\n"
A, B = "2020-01-13", "2020-01-14"
EXPECTED = {(A, "0076"): 1.5, (A, "B2"): 0, (B, "0076"): 12.7}


@pytest.fixture
def gauges(tmp_path):
    def written(content, stations=STATIONS, first=A, last=B, **options):
        (tmp_path / "rain.txt").write_bytes(content.encode() if isinstance(content, str) else content)
        if stations:
            (tmp_path / "list.txt").write_text(stations)
            options["stations"] = str(tmp_path / "list.txt")
        return read(tmp_path / "rain.txt", first, last, **options)

    return written


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (f"station,date,precip\n0076,{A},1.5\nB2,{A},0\n0076,{B},12.7\nB2,{B},\n", {}),
        (f"date,0076,B2\n{A},1.5,T\n{B},12.7,-9999\n", {}),
        (f",76.0,b2\n{A} 00:00:00,1.5,0\n{B} 00:00:00,12.7,999.9\n", {}),
        ("Rain, by day, in mm\n\nDate;0076;B2\n13/01/2020;1,5;Ip\n14/01/2020;12,7;NA\n".encode("utf-16"), {}),
        (
            gzip.compress(b"YYYYMMDD, 0076, B2\r20200113, 15, -1\r20200114, 127, x"),
            {"units": "0.1 mm", "trace": "-1", "missing": "x"},
        ),
        ("Year\tMonth\tDay\tID\tRain (cm)\n2020\t1\t13\t0076\t0.15\n2020\t1\t13\tB2\t0\n2020\t1\t14\t0076\t1.27\n", {}),
        (
            f"Nr,Tag,Regen_cm\n0076,{A},.15\nB2,{A},0\n0076,{B},1.27\n",
            {"columns": {"station": "Nr", "date": "Tag", "precip": "Regen_cm"}},
        ),
        (
            f"station,date,variable,value,unit\n0076,{A},precip,1.5,mm\n0076,{A},t,9,C\nB2,{A},precip,0,mm\n0076,{B},precip,0.5,in\n",
            {},
        ),
    ],
)
def test_spellings_of_one_table(gauges, content, options):
    assert gauges(content, **options) == EXPECTED


@pytest.mark.parametrize("position", ["432157N,082517W", "43°21'57\u2033N,8°25'17\u2033W", "+43:21:57,-008:25:17"])
def test_degrees_minutes_and_seconds(tmp_path, position):
    (tmp_path / "list.csv").write_text(f"id,lat,lon\n1387,{position}\n")
    row = read_stations(tmp_path / "list.csv", GaugeSource(path="")).table.loc["1387"]
    assert (row["latitude"], row["longitude"]) == pytest.approx((43.365833, -8.421389))


def test_aemets_raw_files_equal_the_clean_table(sample_data):
    folder = sample_data / "precip/iberia"
    year = ("1996-01-01", "1996-12-31")
    raw = read(
        folder / "aemet_raw_1996.CSV.gz", *year, stations=str(folder / "aemet_raw_maestro.csv"), encoding="latin-1"
    )
    clean = pd.read_csv(folder / "aemet_daily_precip_1979-2010.csv.gz", index_col=0).loc[slice(*year)]
    assert {key: value for key, value in raw.items() if key[1] in clean} == clean.stack().dropna().to_dict()


GHCN_LIST = "USC00010008  31.5703  -85.2483  139.0 AL ABBEVILLE\nASN00066062 -33.8607  151.2050   39.0    SYDNEY\n"


def test_ghcn_dly(gauges):
    days = ["  127  7", "    0T 7", " 5000 X7", "-9999   "] + ["   10  7"] * 25 + ["-9999   "] * 2
    lines = [f"USC00010008202002{element}{''.join(days)}".rstrip() for element in ("TMAX", "PRCP")]
    with pytest.warns(InputWarning, match="line 3: it is not a whole month"):
        found = gauges("\n".join([*lines, lines[1][:100]]), GHCN_LIST, "2020-02-01", "2020-03-02")
    assert [found.get((f"2020-02-0{day}", "USC00010008")) for day in range(1, 6)] == [12.7, 0, "provider", None, 1]
    assert len(found) == 28


@pytest.mark.parametrize("header", ["", "ID,DATE,ELEMENT,DATA_VALUE,M_FLAG,Q_FLAG,S_FLAG,OBS_TIME\n"])
def test_ghcn_csv_and_its_local_hour(gauges, header):
    """09:00 in Sydney is 23 UTC on the day before, and 18:00 in Alabama is 24 UTC."""
    rows = ["USC00010008,20200113,TMAX,200,,,7,", "USC00010008,20200113,PRCP,25,,,7,1800"]
    rows += ["USC00010008,20200114,PRCP,990,,S,7,", "ASN00066062,20200114,PRCP,30,,,a,0900"]
    expected = {(A, "USC00010008"): 2.5, (B, "USC00010008"): "provider", (A, "ASN00066062"): 3}
    assert gauges(header + "\n".join(rows), GHCN_LIST) == expected


def test_noaas_tables_need_their_units(gauges):
    table = f'STATION,DATE,LATITUDE,LONGITUDE,PRCP,PRCP_ATTRIBUTES\nU,{A},31,-85,25,",,7,0700"\nU,{B},31,-85,9,",O,7"\n'
    with pytest.raises(InputError, match=r"rain\.txt: the units of 'PRCP' are doubtful"):
        gauges(table, None)
    assert gauges(table, None, units="0.1 mm") == {(A, "U"): 2.5, (B, "U"): "provider"}


def test_met_totals_end_at_their_time(gauges):
    line = "ADPSFC {} 20200114_000000 40.0 -120.0 -9999 61 {} -9999 NA 2.54\n"
    with pytest.warns(InputWarning, match="1 total over periods other than 24 h"):
        assert gauges(line.format("X", 24) + line.format("Y", 6), None) == {(A, "X"): 2.54}


DAYS = "date,B2\n2020-01-12,4\n2020-01-13,8\n2020-01-14,16\n"


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"day_ends": "31h"}, [8, 16]),
        ({"day_ends": "6h"}, [16, None]),
        ({"day_ends": "6h", "map_ends": 6}, [8, 16]),
        ({"day_ends": "6h", "alignment": "share"}, [0.25 * 8 + 0.75 * 16, None]),
        ({"day_ends": "30h", "alignment": "share"}, [0.25 * 4 + 0.75 * 8, 0.25 * 8 + 0.75 * 16]),
        ({"day_ends": "48h", "alignment": "share"}, [4, 8]),
        ({"day_ends": "31h", "stations": "station,lat,lon,day_ends\nB2,40,-3,06:00\n"}, [16, None]),
    ],
)
def test_the_hour_at_which_a_gauges_day_ends(gauges, options, expected):
    found = gauges(DAYS, **options)
    assert [found.get((day, "B2")) for day in (A, B)] == expected


def test_repeats_conflicts_accumulations_and_impossible_totals(gauges):
    rows = f"station,date,precip\n0076,{A},2\n0076,{A},2.0\nB2,{A},1\nB2,{A},9\n0076,{B},2000\nB2,{B},-3\n"
    assert gauges(rows) == {(A, "0076"): 2, (A, "B2"): "conflict", (B, "0076"): "range", (B, "B2"): "range"}
    assert gauges(f"date,B2\n{A},Acum\n{B},30\n") == {(B, "B2"): "accumulated"}


def test_a_column_without_a_name_is_reported(gauges):
    with pytest.warns(InputWarning, match="column 2 has no station's name"):
        assert gauges(f"date,,B2\n{A},1,2\n") == {(A, "B2"): 2}


def test_one_bad_cell_costs_only_itself(gauges):
    with pytest.warns(InputWarning, match="line 3: 'oops' in column 'B2' is not an amount"):
        assert gauges(f"date,B2,0076\n{A},0,1.5\n{B},oops,12.7\n") == EXPECTED


@pytest.mark.parametrize("table", [f"date,B2,Z9\n{A},1,2\n", f"station,date,rain\nB2,{A},1\nZ9,{A},2\n"])
def test_a_station_missing_from_the_list_is_named(gauges, table):
    with pytest.warns(InputWarning, match=r"list\.txt has no position for 1 station: 'Z9'"):
        assert gauges(table) == {(A, "B2"): 1}
    with pytest.raises(InputError, match="'Z9'"):
        gauges(table, strict=True)


@pytest.mark.parametrize(
    ("table", "stations", "said"),
    [
        (f"date,X,Y\n{A},1,2\n", STATIONS, "none of its columns is in the list"),
        (f"date,X,Y\n{A},1,2\n", None, "name their list as 'stations'"),
        (f"station,date,precip\nX,{A},1\n", None, "no position for 1 station: 'X'"),
        (f"station,date,wet\nB2,{A},1\n", STATIONS, "no column is known to hold the precip"),
        (f"station,date,rain (K)\nB2,{A},1\n", STATIONS, "not a unit of rain"),
        ("date,B2\n01/02/2020,1\n", STATIONS, "day first or month first"),
        (f"date;B2\n{A};1,234\n", STATIONS, "decimal mark or a thousands separator"),
        (f"date,B2\n{A},1\n", STATIONS + "B2,10,10\n", "rows that differ for the same station: 'B2'"),
        (f"date,B2\n{A},1\n", "station,x,y\nB2,1,2\n", "no column is known to hold the latitude"),
        (b"\x00\x01\x02\x03\x04" * 99, None, "not CSV, GHCN-Daily or MET"),
    ],
)
def test_refusals(gauges, table, stations, said):
    with pytest.raises(InputError, match=said):
        gauges(table, stations)


@pytest.mark.parametrize(("factor", "likely"), [(10, "0.1 mm"), (1 / 25.4, "inch"), (1e-3, "m")])
def test_real_totals_in_another_unit_are_doubted(gauges, sample_data, factor, likely):
    folder = sample_data / "precip/iberia"
    table = pd.read_csv(folder / "aemet_daily_precip_1979-2010.csv.gz", index_col=0, nrows=90)
    with pytest.raises(InputError, match=rf"rain\.txt: its units are doubtful.*'{likely}'"):
        gauges((table * factor).round(4).to_csv(), (folder / "aemet_stations.csv").read_text())


def test_dated_files_may_be_absent_and_cross_a_years_end(tmp_path):
    for year, day in ((2019, "12-31"), (2020, "01-01")):
        (tmp_path / f"{year}.csv").write_text(f"id,lat,lon,date,rain\nX,1,2,{year}-{day},{year - 2018}\n")
    with warnings.catch_warnings():
        warnings.simplefilter("error", InputWarning)
        found = read(tmp_path / "{time:%Y}.csv", "2018-12-30", "2020-01-02", day_ends="30h", alignment="share")
    assert found == {("2020-01-01", "X"): 1.75}


@pytest.mark.parametrize(
    ("values", "spacing", "flags"),
    [
        ([300, 1, 0, 5, 2], 0.1, ["spike"]),
        ([300, 90, 0, 5, 2], 0.1, []),
        ([300, 1, 0, 5, 2], 1.0, []),
        ([0, 40, 30, 55, 28], 0.1, ["false_zero"]),
        ([7, 7, 3], 0.004, ["duplicate"]),
    ],
)
def test_gauges_are_checked_against_their_neighbours(values, spacing, flags):
    places = {"latitude": spacing * np.arange(len(values)), "longitude": 179.99}
    table = screen_gauges(pd.DataFrame(places | {"value": np.array(values, float), "flag": "ok"}), QualitySettings())
    assert [flag for flag in table["flag"] if flag != "ok"] == flags
