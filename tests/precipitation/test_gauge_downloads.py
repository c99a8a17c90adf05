import numpy as np
import pandas as pd
import pytest

from cycleda import InputError, InputWarning
from cycleda.base.accounting import InputNote
from cycleda.precipitation.gauges.stations import read_stations
from cycleda.precipitation.settings import GaugeSource
from tests.precipitation.world import read
from tests.support import downloads
from tests.support.downloads import SITE

pytestmark = pytest.mark.filterwarnings("error::cycleda.InputWarning")

DAYS = [f"2021-03-0{day}" for day in range(4, 8)]
HOURS = pd.date_range("2021-03-04 01:00", periods=60, freq="h")
AMOUNTS = np.random.default_rng(3).integers(0, 30, 60) / 10
SUMS = [AMOUNTS[:24].sum(), AMOUNTS[24:48].sum(), None, None]


@pytest.fixture
def totals(tmp_path):
    """The one station's total on each of DAYS, or the flag that rejects it."""

    def totals(text, **options):
        (tmp_path / "rain.txt").write_text(text, encoding="utf-8")
        found = read(tmp_path / "rain.txt", DAYS[0], DAYS[-1], **options)
        assert len({station for _, station in found}) <= 1
        return [next((value for (date, _), value in found.items() if date == day), None) for day in DAYS]

    return totals


@pytest.mark.parametrize("options", [{}, {"units": "inch"}, {"units": "inch", "columns": {"precip": "PRCP"}}])
def test_gsod(totals, options):
    assert totals(downloads.GSOD, **options) == [12.7, None, None, "provider"]


def test_the_units_setting_replaces_a_providers(totals):
    assert totals(downloads.GSOD, units="cm")[0] == 5


def test_ecad_with_its_own_list_or_a_site(totals, tmp_path):
    (tmp_path / "list.txt").write_text(downloads.ECAD_STATIONS)
    for options in ({"stations": str(tmp_path / "list.txt")}, {"site": SITE}):
        assert totals(downloads.ECAD, **options) == pytest.approx([12.7, None, "provider", None])


def test_ghcns_presumed_zero_is_missing(totals):
    rows = "USC00010008,20210304,PRCP,0,P,,0,\nUSC00010008,20210305,PRCP,0,T,,0,\nUSC00010008,20210305,TMAX,9,,,0,\n"
    days = ["-9999   "] * 3 + ["    0P 0", "    0T 0"] + ["-9999   "] * 26
    table = 'STATION,DATE,PRCP,PRCP_ATTRIBUTES\nU,2021-03-04,0,"P,,0"\nU,2021-03-05,0,"T,,0"\n'
    for text in (rows, f"USC00010008202103PRCP{''.join(days)}", table):
        assert totals(text, site=SITE, **({"units": "mm"} if text is table else {})) == [None, 0, None, None]


def hourly(header, spell, shift=0):
    return header + "".join(
        f"\n{spell(time + pd.Timedelta(minutes=shift), mm)}" for time, mm in zip(HOURS, AMOUNTS, strict=True)
    )


ISD_HEADER = "STATION,DATE,LATITUDE,LONGITUDE,REPORT_TYPE,AA1"
METEO_HEADER = "latitude,longitude,elevation,utc_offset_seconds,timezone\n1,2,3,7200,X\n\ntime,precipitation (mm)"
THREDDS_HEADER = 'time,latitude[unit="degrees_north"],longitude[unit="degrees_east"],pr[unit="kg m-2 s-1"]'
HOURLY = {
    "isd": hourly(ISD_HEADER, lambda time, mm: f'7,{time},1,2,FM-15,"01,{round(mm * 10):04},9,5"', -6)
    + '\n7,2021-03-04 10:20:00,1,2,FM-16,"01,0003,9,5"\n7,2021-03-05 05:59:00,1,2,SOD,"24,0999,9,5"',
    "asos": hourly("station,valid,lon,lat,p01m", lambda time, mm: f"X,{time},1,2,{mm or 'T'}", -7)
    + "\nX,2021-03-04 10:20:00,1,2,0.2",
    "open-meteo": hourly(METEO_HEADER, lambda time, mm: f"{time:%Y-%m-%dT%H:%M},{mm}", 120),
    "thredds": hourly(THREDDS_HEADER, lambda time, mm: f"{time:%Y-%m-%dT%H:%M:%S}Z,1,2,{mm / 3600}"),
    "local": hourly("id,lat,lon,time (EST),rain", lambda time, mm: f"X,1,2,{time},{mm}", -300),
}


@pytest.mark.parametrize("name", HOURLY)
def test_hourly_amounts_are_summed_to_whole_days(totals, name):
    with pytest.warns(InputNote, match=r"48 of 6\d amounts.* 12 in days that are not wholly covered"):
        assert totals(HOURLY[name]) == pytest.approx(SUMS)


def test_the_sums_follow_the_maps_day_and_need_every_hour(totals):
    assert totals(HOURLY["asos"], map_ends=6) == pytest.approx([None, AMOUNTS[6:30].sum(), AMOUNTS[30:54].sum(), None])
    lines = HOURLY["local"].split("\n")
    assert totals("\n".join(lines[:5] + lines[6:])) == pytest.approx([None, *SUMS[1:]])
    assert totals(HOURLY["isd"].replace(',9,5"', ',9,7"', 1)) == pytest.approx(["provider", *SUMS[1:]])


@pytest.mark.parametrize("day_ends", ["0h", "24h"])
def test_the_sums_follow_a_sources_own_day_that_ends_at_midnight(totals, day_ends):
    assert totals(HOURLY["asos"], map_ends=6, day_ends=day_ends) == pytest.approx([None, *SUMS[:3]])


def test_a_running_total_is_refused(totals):
    rows = (f"X,1,2,{time},{mm:.1f}" for time, mm in zip(HOURS, np.cumsum(AMOUNTS * (AMOUNTS > 2)), strict=True))
    with pytest.raises(InputError, match="running total"):
        totals("id,lat,lon,time,rain\n" + "\n".join(rows))


@pytest.mark.parametrize(
    ("header", "good", "bad"),
    [
        ("rain,rain_qc", "12.7,0", "5,1"),
        ("Precip (in),Quality", "0.5,good", "1,suspect"),
        ("rain", "0.5 in", "5 (suspect)"),
        ("rain,rain_unit,flag", "1.27,cm,", "5,mm,X"),
    ],
)
def test_units_and_flags_in_a_table_of_one_gauge(totals, header, good, bad):
    assert totals(f"date,{header}\n{DAYS[0]},{good}\n{DAYS[1]},{bad}", site=SITE) == pytest.approx(
        [12.7, "provider", None, None]
    )


@pytest.mark.parametrize("text", ["id,Lat (S),lon_W\nX,33.5,70.75", "id,lat,NS,lon,EW\nX,33.5,S,70.75,W"])
def test_hemispheres_in_a_station_list(tmp_path, text):
    (tmp_path / "list.csv").write_text(text)
    row = read_stations(tmp_path / "list.csv", GaugeSource(path="")).table.loc["X"]
    assert (row["latitude"], row["longitude"]) == (-33.5, -70.75)


def test_many_files_share_their_notes(tmp_path):
    for name in "AB":
        (tmp_path / f"{name}.csv").write_text(
            f"id,lat,lon,date,rain,snow\n{name},1,2,{DAYS[0]},1,0\n{name},1,2,{DAYS[1]},,0"
        )
    with pytest.warns(InputNote) as caught:
        read(tmp_path / "*.csv", DAYS[0], DAYS[1])
    assert [str(each.message).partition(": ")[2] for each in caught] == [
        "10 of 12 columns are used. Not used: 2 unknown or not needed (snow).",
        "2 of 4 lines of data are used. Not used: 2 with no value.",
    ]


@pytest.mark.parametrize(
    ("header", "cells"), [("rain (0.01 in)", "50"), ("rain,uom", "0.5,in"), ("precip_24h_in", "0.5")]
)
def test_further_ways_to_say_inches(totals, header, cells):
    assert totals(f"date,{header}\n{DAYS[0]},{cells}", site=SITE)[0] == 12.7


def test_units_that_differ_from_the_header_are_mentioned(totals):
    with pytest.warns(InputWarning, match="read in mm, as 'units' says, but it says in"):
        assert totals(f"date,rain (in)\n{DAYS[0]},2", site=SITE, units="mm")[0] == 2


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_hours_that_fill_no_day_give_no_total(totals):
    with pytest.warns(InputNote, match="0 of 3 amounts .* 3 in days that are not wholly covered"):
        assert totals(downloads.ASOS) == [None] * 4
