"""A zone, a hemisphere, a unit or a flag counts wherever it is written."""

import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from cycleda import InputError, InputWarning
from cycleda.base.accounting import InputNote
from cycleda.observations.readers.tables.cells import MAX_COLUMNS, MAX_TITLE_LINES

pytestmark = pytest.mark.filterwarnings("error::cycleda.InputWarning")

PLACE, AT = "time,lat,lon", "2024-07-01 12:00,40,-3"


def by_variable(table):
    return dict(zip(table["variable"], table["value"], strict=True))


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("time (EST),lat,lon,t_K\n2024-07-01 07:00,1,2,280", {}),
        ("Time_JST,lat,lon,t_K\n2024-07-01 21:00,1,2,280", {}),
        ("time [Europe/Madrid],lat,lon,t_K\n2024-07-01 14:00,1,2,280", {}),
        ("date,hour (UTC+5:30),minute,lat,lon,t_K\n2024-07-01,17,30,1,2,280", {}),
        ("time,lat,lon,t\n-03:00,,,K\n2024-07-01 09:00,1,2,280", {}),
        ("time,lat,lon,t_K\nAEST,,,\n2024-07-01 22:00,1,2,280", {}),
        ("time,tz_cd,lat,lon,t_K\n2024-07-01 08:00,EDT,1,2,280", {}),
        ("time,utc_offset,lat,lon,t_K\n2024-07-01 02:30,-9.5,1,2,280", {}),
        ("time_utc,timezone,lat,lon,t_K\n2024-07-01 12:00,Asia/Tokyo,1,2,280", {}),
        ("time,zone,lat,lon,t_K\n2024-07-01 12:00,coast,1,2,280", {}),
        ("time,lat,lon,t_K\n2024-07-01 5:00 AM PDT,1,2,280", {}),
        ("# Time zone: CEST\ntime,lat,lon,t_K\n2024-07-01 14:00,1,2,280", {}),
        ("time (local),time (UTC),lat,lon,t_K\n2024-07-01 03:00,2024-07-01 12:00,1,2,280", {}),
        ("when (MST),lat,lon,t_K\n2024-07-01 05:00,1,2,280", {"columns": {"time": "when (MST)"}}),
        ("time,lat,lon,t_K\n2024-07-01 06:00,1,2,280", {"time_zone": "UTC-6"}),
        ("time,lat,lon,variable,value,tz\n2024-07-01 15:00,1,2,t,280,+0300", {}),
        ("time (Eastern Standard Time),lat,lon,t_K\n2024-07-01 07:00,1,2,280", {}),
        ("time,lat,lon,t\nCentral European Summer Time,,,K\n2024-07-01 14:00,1,2,280", {}),
        ("time,lat,lon,t_K\n2024-07-01 22:00 Australian Eastern Standard Time,1,2,280", {}),
        ("time,time zone,lat,lon,t_K\n2024-07-01 05:00,Pacific Daylight Time,1,2,280", {}),
        ("time,offset,lat,lon,t_K\n2024-07-01 07:00,-05:00,1,2,280", {}),
        ("time,offset,lat,lon,t_K\n2024-07-01 12:00,-5,1,2,280", {}),
        ("time,,lat,lon,t_K\n2024-07-01 07:00,EST,1,2,280", {}),
        ("time,zone,lat,lon,t_K\n2024-07-01 12:00,west,1,2,280", {}),
        ("# UTC offset: -5\ntime,lat,lon,t_K\n2024-07-01 07:00,1,2,280", {}),
        ("# Time zone: CET\ntime,lat,lon,t_K\n2024-07-01 14:00,1,2,280", {"time_zone": "Europe/Paris"}),
        ("Made 2024-07-02 09:00 EDT\ntime (yyyy-mm-dd hh:mm),lat,lon,t_K\n2024-07-01 12:00,1,2,280", {}),
    ],
)
def test_a_zone_counts_wherever_it_is_written(read, text, options):
    assert read(text, **options)["time"].tolist() == [pd.Timestamp("2024-07-01T12Z")]


@pytest.mark.parametrize(
    ("header", "cell", "hour"),
    [
        ("time (CST)", "", 12),
        ("time", " CST", 12),
        ("Date/Time (LST)", "", 12),
        ("local time", "", 11),
        ("time (CST/CDT)", "", 11),
        ("time (CST6CDT)", "", 11),
        ("time", " Central", 11),
        ("All times local\ntime", "", 11),
    ],
)
def test_an_unclear_zone_needs_the_option(read, header, cell, hour):
    text = f"{header},lat,lon,t_K\n2024-07-01 06:00{cell},1,2,280"
    with pytest.raises(InputError, match=r"line [23].*Set 'time_zone'"):
        read(text)
    assert read(text, time_zone="America/Chicago")["time"][0].hour == hour


@pytest.mark.parametrize(
    ("top", "words"), [("time (Lagos)", "Lagos"), ("Hourly data (AEST)\ntime", "AEST"), ("Data in UTC+10\ntime", "10")]
)
def test_words_that_may_name_a_zone_are_mentioned(read, top, words):
    text = f"{top},lat,lon,t_K\n2024-07-01 12:00,1,2,280"
    with pytest.warns(InputWarning, match=f"taken as UTC.*{words}'. Set 'time_zone'"):
        read(text)
    assert [read(text, time_zone=zone)["time"][0].hour for zone in ("GMT", "UTC+10")] == [12, 2]


def test_a_setting_that_differs_from_the_file_is_mentioned(read):
    with pytest.warns(InputWarning, match="says CET, so 'time_zone' was not used"):
        assert read(f"time (CET),lat,lon,t_K\n{AT},280", time_zone="Europe/Paris")["time"][0].hour == 11
    for header, cells in (("x (F)", "50"), ("x,x_unit", "50,F")):
        with pytest.warns(InputWarning, match="read in degC, as columns.t says, but the file says F"):
            read(f"{PLACE},{header}\n{AT},{cells}", columns={"t": {"name": header.split(",")[0], "unit": "degC"}})


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("Latitude (S),Longitude (°W)", "33.5,70.75"),
        ("lat_south,lon_deg_W", "33.5,70.75"),
        ('lat[unit="degrees_south"],lon[unit="degrees_west"]', "33.5,70.75"),
        ("lat (deg),lon,\n,degS,degrees west,", "33.5,70.75,"),
        ("lat,N/S,lon,E/W", "33.5,S,70.75,W"),
        ("lat,lon,lat_hem,lon_hem", "33.5,70.75,south,west"),
        ("lat,lon,hemisphere", "33.5,70.75,SW"),
        ("South latitude,lonW", "33.5,70.75"),
        ("lat (S),lon (W)", "33.5S,W70.75"),
        ("lat,lon", "33°30'S,70 45 00 W"),
        ("Latitude (y),Longitude (x)", "-33.5,289.25"),
    ],
)
def test_a_hemisphere_counts_wherever_it_is_written(read, header, cells):
    first, _, units = header.partition("\n")
    text = f"time,t_K,{first}\n" + f",{units}\n" * bool(units) + f"2024-07-01 12:00,280,{cells}"
    assert read(text)[["latitude", "longitude"]].iloc[0].tolist() == [-33.5, -70.75]


def test_a_title_may_make_west_positive(read):
    assert read(f"Longitudes are positive west\n{PLACE},t_K\n2024-07-01 12:00,40,3,280")["longitude"][0] == -3


def test_the_letter_o_is_the_opposite_of_the_columns_other_letter(read):
    def read_first(other, header="lon"):
        return read(f"time,lat,{header},t_K\n2024-07-01 12:00,1,16°30'O,280\n2024-07-01 12:00,1,{other},280")[
            "longitude"
        ][0]

    assert [read_first("2°00'E"), read_first("2°00'W"), read_first("2", "lon (degrees_east)")] == [-16.5, 16.5, 16.5]
    with pytest.warns(InputWarning, match="taken as west.*degrees_east"):
        assert read_first("2°00'O") == -16.5


def test_west_and_a_minus_sign_are_ambiguous(read):
    text = "time,lat,Lon (W),t_K\n2024-07-01 12:00,1,-70,280"
    with pytest.raises(InputError, match=r"columns\.longitude the unit degrees_east or degrees_west"):
        read(text)
    for unit, east in (("degrees_east", -70), ("degrees_west", 70)):
        assert read(text, columns={"longitude": {"name": "Lon (W)", "unit": unit}})["longitude"][0] == east
    assert read(text.replace("-70", "70"), columns={"longitude": "Lon (W)"})["longitude"][0] == -70


@pytest.mark.parametrize(
    ("header", "first", "second"),
    [
        ("temperature,temperature_unit", "10,degC", "50,degF"),
        ("temp,units", "283.15,K", "10,C"),
        ("temp_C,unit", "10,", "50,F"),
        ("temperature", "10 °C", "50°F"),
        ("Temp (0.1 °C)", "100", "100"),
        ("T2m (tenths of degC)", "100", "100"),
    ],
)
def test_a_unit_counts_wherever_it_is_written(read, header, first, second):
    assert read(f"{PLACE},{header}\n{AT},{first}\n{AT},{second}")["value"].tolist() == pytest.approx([283.15] * 2)


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("value (degC)", "t,10"),
        ("value\n,,,,degF", "t,50"),
        ("value,uom", "t,10,degC"),
        ("value,value_unit", "air_temperature,50,F"),
        ("value (K)", "t,10 °C"),
        ("value", "Temp (degF),50"),
    ],
)
def test_so_does_a_unit_in_the_long_form(read, header, cells):
    assert by_variable(read(f"{PLACE},variable,{header}\n{AT},{cells}")) == pytest.approx({"t": 283.15})


def test_the_long_form_leaves_a_users_own_variable_alone(read):
    table = read(f"{PLACE},variable,value,unit\n{AT},ozone,3,ppb\n{AT},temperature,10,\n{AT},wind_speed,3.6,km/h")
    assert by_variable(table) == pytest.approx({"ozone": 3, "temperature": 10, "wind_speed": 1})


@pytest.mark.parametrize(
    ("unit", "speed"), [("meter second-1", 3.048), ("cm/s", 304.8), ("ft/s", 10), ("kilometres per hour", 10.9728)]
)
def test_spellings_of_speed(read, unit, speed):
    assert by_variable(read(f"{PLACE},wind dir (°N),wind speed ({unit})\n{AT},270,{speed}"))["u"] == pytest.approx(
        3.048
    )


def test_a_code_is_no_value_only_where_it_is_impossible(read):
    header = f"{PLACE},elevation_m,t_F,dewpoint_C,ps_hPa,wdir,wspd_kt,rain_mm"
    with pytest.warns(InputNote, match="4 codes for no value .*-9999 in elevation_m"):
        table = read(f"{header}\n{AT},-9999,99.9,-99.9,999.9,99,999,-999")
    assert by_variable(table) == pytest.approx({"t": 310.872, "ps": 99990}, abs=1e-3)
    assert table["height"].isna().all()


def test_rain_over_several_periods(read):
    table = read(f"{PLACE},precip_1h (mm),Rain 24 hr (in),precip_1h_qc\n{AT},2,1,bad")
    assert table[["period_hours", "value", "flag"]].to_numpy().tolist() == [[1, 2, "provider"], [24, 25.4, "ok"]]


@pytest.mark.parametrize(
    ("header", "good", "bad", "options"),
    [
        ("t_K,t_qc,mslp_Pa", "280,0,1e5", "281,1,1e5", {}),
        ("Q_temp,temp (K),mslp_Pa", "good,280,1e5", "Suspect,281,1e5", {}),
        ("Temp (K),Temp Flag,mslp_Pa", "280,,1e5", "281,X,1e5", {}),
        ("t_K,qc,mslp_Pa,qc", "280,0,1e5,0", "281,3,1e5,0", {}),
        ("t_K,temp_status,mslp_Pa", "280,good,1e5", "281,bad,1e5", {}),
        ("t_K,t_qc_passed,mslp_Pa", "280,True,1e5", "281,False,1e5", {}),
        ("t_K,t_valid,mslp_Pa", "280,1,1e5", "281,0,1e5", {}),
        ("t_K,t_is_suspect,mslp_Pa,status", "280,no,1e5,open", "281,yes,1e5,closed", {}),
        ("t_K,mslp_Pa", "280 (ok),1e5", "281 (suspect),1e5", {}),
        ("t_K,temperature_quality,mslp_Pa", "280,1,1e5", "281,4,1e5", {"good_flags": [1, 2]}),
    ],
)
def test_a_flag_rejects_its_own_value(read, header, good, bad, options):
    table = read(f"{PLACE},{header}\n{AT},{good}\n{AT},{bad}", **options)
    assert len(table) == 4
    assert table.query("flag != 'ok'")[["value", "flag"]].to_numpy().tolist() == [[281, "provider"]]


def test_flags_of_a_row_and_of_what_is_derived(read):
    assert set(read(f"{PLACE},t_K,mslp_Pa,quality\n{AT},280,1e5,bad")["flag"]) == {"provider"}
    assert read(f"{PLACE},variable,value,qc\n{AT},t,280,pass\n{AT},t,281,fail")["flag"].tolist() == ["ok", "provider"]
    table = read(f"{PLACE},elev_m,qnh_hPa,qnh_qc,wspd_kt,wdir,wind_qc\n{AT},0,1000,bad,5,90,bad")
    assert (len(table), set(table["flag"])) == (3, {"provider"})
    with pytest.raises(InputError, match=r"'1' in column 't_qc'.*'good_flags'"):
        read(f"{PLACE},t_K,t_qc\n{AT},280,1")


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ("VRB,3,T", {"precip": 0}),
        ("Calm,,trace", {"u": 0, "v": 0, "precip": 0}),
        (",calm,MM", {"u": 0, "v": 0}),
        ("W,4,///", {"u": 4, "v": 0}),
        ("south-east,1.41421356,1", {"u": -1, "v": 1, "precip": 1}),
        ("NNE,1,", {"u": -0.38268343, "v": -0.92387953}),
    ],
)
def test_words_cost_at_most_their_own_value(read, cells, expected):
    found = by_variable(read(f"{PLACE},t_K,wind_dir,wind_speed_ms,rain_mm\n{AT},280,{cells}"))
    assert found == pytest.approx({"t": 280} | expected)


def test_an_unreadable_cell_costs_only_its_value(read):
    with pytest.warns(InputWarning, match="line 3: 'warm'.*Left out 1 value "):
        assert len(read(f"{PLACE},t_K,mslp_Pa\n{AT},280,1e5\n{AT},warm,1e5")) == 3
    assert read(f"{PLACE},variable,value\n{AT},precip,T")["value"].tolist() == [0]


def test_the_pressure_of_a_surface_station(read):
    text = f"{PLACE},elevation_m,pressure_hPa,t_K\n{AT},1500,850,280"
    assert by_variable(read(text, platform="metar")) == {"t": 280, "ps": 85000}
    assert by_variable(read(text, platform="sonde")) == {"t": 280}
    with pytest.warns(InputWarning, match="level aloft. Set 'platform'"):
        read(text)
    with pytest.raises(InputError, match=r"too high.*columns\.mslp"):
        read(text.replace("850", "1015"), platform="metar")


def test_one_station_is_given_its_position(read):
    text, site = "time,t_K\n2024-07-01 12:00,280", {"name": "Home", "latitude": 1, "longitude": 2, "height_m": 3}
    with pytest.raises(InputError, match=r"site\.latitude"):
        read(text)
    row = read(text, site=site).iloc[0]
    assert row[["station", "latitude", "longitude", "height", "platform"]].tolist() == ["Home", 1, 2, 3, "synop"]
    with pytest.raises(InputError, match="several stations"):
        read("station,time,t_K\nA,2024-07-01 12:00,280\nB,2024-07-01 12:00,280", site=site)


def test_further_names_give_way_to_the_usual_ones(read):
    with pytest.warns(InputWarning, match="did not read 't2m_K'"):
        table = read(f"{PLACE},t_K,t2m_K,humidity,Rel Hum (%),dir\n{AT},280,290,3,50,90")
    assert by_variable(table) == {"t": 280, "rh": 0.5}


def test_what_is_not_used_is_counted(read):
    text = (
        f"{PLACE},t_K,wdir,wspd_kt,sky\n{AT},280,90,1,a\n# a remark\n{AT},,,,b\n{AT},,VRB,2,c\ncut\nnever,1,2,280,,,d"
    )
    with pytest.warns(InputWarning), pytest.warns(InputNote) as caught:
        read(text)
    assert [str(each.message).partition(": ")[2] for each in caught if each.category is InputNote] == [
        "3 of 4 values are used. Not used: 1 of a wind that lacks its speed or direction.",
        "6 of 7 columns are used. Not used: 1 unknown or not needed (sky).",
        "1 of 6 lines of data are used. Not used: 1 comments; 2 damaged; 1 with no value; "
        "1 with too little to give a variable.",
    ]


def test_the_limits_on_columns_and_title_lines(read):
    def widened(count):
        return f"{PLACE},t_K{',x' * (count - 4)}\n{AT},280{',1' * (count - 4)}"

    assert len(read(widened(MAX_COLUMNS))) == 1
    with pytest.raises(InputError, match="over 5000 columns"):
        read(widened(MAX_COLUMNS + 1))
    assert len(read("title\n" * (MAX_TITLE_LINES - 1) + widened(4))) == 1
    with pytest.raises(InputError, match="no column is known"):
        read("title\n" * MAX_TITLE_LINES + widened(4))


UNITS = {
    "temperature": {"K": (1, 0), "degC": (1, -273.15), "degF": (1.8, -459.67)},
    "station pressure": {"Pa": (1, 0), "hPa": (0.01, 0), "kPa": (0.001, 0), "inHg": (1 / 3386.389, 0)},
    "wind speed": {"m/s": (1, 0), "kt": (3600 / 1852, 0), "km/h": (3.6, 0), "mph": (1 / 0.44704, 0)},
    "rain": {"mm": (1, 0), "cm": (0.1, 0), "inch": (1 / 25.4, 0)},
}
ZONES = {"UTC": 0, "EST": -5, "JST": 9, "UTC+05:30": 5.5, "Australia/Darwin": 9.5}


def spell_table(truth, random):
    """The table as text, with each unit, the zone and each hemisphere chosen and placed at random."""
    columns = [("station", "", truth["station"]), ("wind direction", "deg", truth["direction"].astype(str))]

    def add(name, label, cells, own_column):
        place = int(random.integers(4))
        header = f"{name} ({label})" if place == 0 else name
        columns.append((header, label * (place == 1), cells + f" {label}" * (place == 2)))
        columns.extend([(own_column, "", [label] * len(cells))] * (place == 3))

    zone = str(random.choice(list(ZONES)))
    add("time", zone, (truth["time"] + pd.Timedelta(hours=ZONES[zone])).dt.strftime("%Y-%m-%d %H:%M"), "time zone")
    separator = str(random.choice(list(",;\t|")))
    mark = "," if separator != "," and random.random() < 0.5 else "."

    def spell(numbers):
        return numbers.map("{:.9f}".format).str.replace(".", mark)

    add("latitude", "S", spell(-truth["latitude"]), "lat_hem")
    side, longitude = [("W", -truth["longitude"]), ("E", truth["longitude"] + 360)][random.integers(2)]
    add("longitude", side, spell(longitude), "lon_hem")
    for name, units in UNITS.items():
        unit = str(random.choice(list(units)))
        add(name, unit, spell(truth[name] * units[unit][0] + units[unit][1]), f"{name} unit")
    shuffled = [columns[index] for index in random.permutation(len(columns))]
    rows = zip(*([header, unit, *cells] for header, unit, cells in shuffled), strict=True)
    return "\n".join(separator.join(row) for row in rows)


@pytest.mark.parametrize("seed", range(30))
def test_the_same_table_in_any_spelling_gives_the_same_rows(read, seed):
    random = np.random.default_rng(seed)
    bounds = {"latitude": (-80, -1), "longitude": (-179, -1), "temperature": (230, 310), "wind speed": (0, 30)}
    bounds |= {"station pressure": (7e4, 1.04e5), "rain": (0, 50)}
    truth = pd.DataFrame({name: random.uniform(*bound, 5) for name, bound in bounds.items()})
    truth["time"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(random.integers(0, 500_000, 5), unit="min")
    truth = truth.assign(station=list("ABCDE"), direction=random.integers(0, 360, 5))
    table = read(spell_table(truth, random))
    found = table.pivot(
        index=["station", "time", "latitude", "longitude"], columns="variable", values="value"
    ).reset_index()
    assert found["time"].dt.tz_convert(None).tolist() == truth["time"].tolist()
    angle = np.radians(truth["direction"])
    expected = truth.assign(u=-truth["wind speed"] * np.sin(angle), v=-truth["wind speed"] * np.cos(angle))
    np.testing.assert_allclose(
        found[["latitude", "longitude", "t", "ps", "precip", "u", "v"]],
        expected[["latitude", "longitude", "temperature", "station pressure", "rain", "u", "v"]],
        atol=1e-5,
    )
    assert set(table["flag"]) == {"ok"}


def test_the_command_writes_utf8_in_an_ascii_locale(tmp_path):
    (tmp_path / "Tromsø.csv").write_text(f"station,{PLACE},t_K,Nebelhöhe\nTromsø,{AT},280,1", encoding="utf-8")
    environment = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    command = [sys.executable, "-m", "cycleda", "obs", tmp_path / "Tromsø.csv", "--csv"]
    done = subprocess.run(command, env=environment, capture_output=True, encoding="utf-8", check=True)
    assert ",Tromsø," in done.stdout
    assert "Tromsø.csv" in done.stderr and "Nebelhöhe" in done.stderr
