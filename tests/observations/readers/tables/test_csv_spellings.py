import numpy as np
import pandas as pd
import pytest

from cycleda import InputError, InputWarning
from cycleda.observations.readers.tables import cells

pytestmark = pytest.mark.filterwarnings("error::cycleda.InputWarning")

WIDE = """\
station,time,latitude,longitude,pressure_hPa,temperature_C,note
0076,2024-02-13T06:00:00Z,41.25,-2.5,1012.5,-3.5,x
NA,2024-02-01T18:30:00Z,-22.5,17.125,850.0,21.0,y
"""
SEMICOLONS = WIDE.replace(",", ";")
LONG = "time,latitude,longitude,pressure,station,platform,variable,value"
ROW = "2024-01-01T00:00:00Z,1,2,50000,A,sonde"


def with_dates(first, second):
    return SEMICOLONS.replace("2024-02-13T06:00:00Z", first).replace("2024-02-01T18:30:00Z", second)


SPELLINGS = {
    "plain": WIDE,
    "utf-16 with tabs": WIDE.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "unused column in a code page": WIDE.replace(",x", ",Москва").encode("cp1251"),
    "bars": WIDE.replace(",", " | "),
    "spaces": WIDE.replace(",", "   "),
    "quotes after spaces": '"' + WIDE.strip().replace(",", '", "').replace("\n", '"\n"') + '"',
    "line break in a cell": WIDE.replace(",x", ',"two\nlines"'),
    "decimal comma": SEMICOLONS.replace(".", ","),
    "thousands points": SEMICOLONS.replace(".", ",").replace("1012", "1.012"),
    "thousands commas": WIDE.replace("1012.5", '"1,012.5"'),
    "title": "Soundings, by time; latitude\n\nsep=,\n" + WIDE + ",,,,,,\n\n",
    "capitals": WIDE.upper(),
    "words": WIDE.replace("pressure_hPa", "Pressure (hPa)").replace("temperature_C", "Air temperature [°C]"),
    "row of units": WIDE.replace("_hPa", "").replace("_C,note", ",note\n,UTC,-,deg,hPa,degC,"),
    "trailing separators": WIDE.replace("x\n", "x,\n").replace("y\n", "y,\n"),
    "signs": WIDE.replace("-3.5", "\u22123.5 °C").replace("-2.5", "2.5W").replace("-22.5", "(22.5)"),
    "day first": with_dates("13/02/2024 6:00", "01/02/2024 18:30"),
    "month first": with_dates("2/13/2024 6:00:00 AM", "2/1/2024 6:30:00 PM"),
    "month names": with_dates("Tue, 13 Feb 2024 06:00:00 GMT", "February 1st, 2024 18:30"),
    "compact": with_dates("2024021306", "20240201_1830"),
    "offsets": with_dates("2024-02-13T11:30+05:30", "2024-02-01 13:30:00-0500"),
    "date and time apart": with_dates("13.02.2024;600", "01.02.2024;1830").replace("time", "date;time"),
    "in parts": with_dates("2024;2;13;6;0", "2024;2;1;18;30").replace("time", "year;month;day;hour;minute"),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_every_spelling_reads_the_same(read, name):
    table = read(SPELLINGS[name])
    assert table["station"].tolist() == ["0076", "NA"]
    assert table["time"].tolist() == [pd.Timestamp("2024-02-13T06Z"), pd.Timestamp("2024-02-01T18:30Z")]
    expected = [[41.25, -2.5, 101250, 269.65], [-22.5, 17.125, 85000, 294.15]]
    np.testing.assert_allclose(table[["latitude", "longitude", "pressure", "value"]], expected)


@pytest.mark.parametrize(
    ("text", "message", "option", "expected"),
    [
        (
            with_dates("03/02/2024 6:00", "01/02/2024 6:00"),
            "'03/02/2024 6:00'.*'date_order'",
            {"date_order": "mdy"},
            "03-02",
        ),
        (with_dates("13/02/24 06:00", "01/02/24 06:00"), "'date_format'", {"date_format": "%d/%m/%y %H:%M"}, "02-13"),
        (with_dates("45335.25", "45323"), "'45335.25'.*'date_format'", {"date_format": "excel"}, "02-13"),
        (with_dates("1707804000", "1707804000"), "'date_format'", {"date_format": "unix"}, "02-13"),
    ],
)
def test_an_ambiguous_date_names_its_option(read, text, message, option, expected):
    with pytest.raises(InputError, match=f"a.csv: line 2: .*{message}"):
        read(text)
    assert read(text, **option)["time"][0] == pd.Timestamp(f"2024-{expected}T06Z")


def test_an_ambiguous_number_names_its_option(read):
    text = "time;lat;lon;ps_hPa\n2024-01-01 00:00;40;3;1,012\n"
    with pytest.raises(InputError, match=r"line 2: '1,012' in column 'ps_hPa'.*'decimal'"):
        read(text)
    assert read(text, decimal=".")["value"][0] == 101200
    assert read(text.replace(";40;", ";40,125;"))["value"][0] == pytest.approx(101.2)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (with_dates("13/02/2024 6:00", "02/13/2024 6:00"), "both orders"),
        (with_dates("2024-02-13 06:00 CST", "2024-02-13 07:00 CST"), "not a date and time"),
        (SEMICOLONS.replace("21.0", "21,0"), "line 3: '21,0'.*decimal comma, but line 2"),
        (SEMICOLONS.replace("21.0", "21,125"), "line 3: '21,125'.*'decimal'"),
        (f"{LONG.removesuffix(',value')}\n{ROW},t", "no 'value' column"),
        (WIDE.replace("temperature_C", "temperature"), "unit of 'temperature' is not clear"),
        (WIDE.replace("note", "note\n,,,,hPa,degF,"), "unit of 'temperature_C' is not clear"),
        (WIDE.replace("note", "temperature_F"), "could each be t"),
        (WIDE.replace("latitude", "north"), "no column is known to hold latitude"),
        (WIDE.replace("-3.5", "26 F").replace("21.0", "70 F"), "'26 F' .* is not a number"),
        (WIDE.replace("NA", "Москва").encode("cp1251"), "line 3 .*'encoding'"),
        (f"{LONG},unit\n{ROW},t,5,furlong", "'furlong' .* not a unit of t"),
    ],
)
def test_what_could_be_misread_is_refused(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_local_time(read):
    local = with_dates("2024-07-01 14:00", "2024-01-01 13:00Z")
    assert read(local, time_zone="Europe/Madrid")["time"].dt.hour.tolist() == [12, 13]
    with pytest.raises(InputError, match=r"line 2: .*change of the clocks"):
        read(local.replace("07-01 14:00", "10-27 02:30"), time_zone="Europe/Madrid")


@pytest.mark.parametrize(
    "row", ["B,2024-02-01T18:30:00Z,-2", "Total,,,,,17.5,", 'B,2024-02-01,1,1,1,1,"open', "B,2024-02-01,1,1,1,warm,"]
)
def test_a_damaged_row_is_left_out_or_refused(read, row):
    text = WIDE.replace("\nNA", f"\n\n{row}\nNA")
    with pytest.warns(InputWarning, match=r"a\.csv: line 4: .*Left out 1 row "):
        assert read(text)["station"].tolist() == ["0076", "NA"]
    with pytest.raises(InputError, match="line 4"):
        read(text, strict=True)


def test_blocks_keep_rows_whole_and_lines_counted(read, monkeypatch):
    monkeypatch.setattr(cells, "_BLOCK_SIZE", 10)
    header, rows = SPELLINGS["line break in a cell"].split("\n", 1)
    with pytest.warns(InputWarning, match="line 11: .*Left out 1 row "):
        assert read(f"{header}\n{rows * 3}cut,\n{rows}")["station"].tolist() == ["0076", "NA"] * 4


def test_an_unknown_column_with_a_unit_is_mentioned(read):
    with pytest.warns(InputWarning, match="did not read 'level_hPa'"):
        read(WIDE.replace("pressure_hPa", "level_hPa"))


def test_missing_values_make_no_row(read):
    assert read(WIDE.replace("-3.5", "-9999.0"), missing=[-9999])["station"].tolist() == ["NA"]
    assert read(WIDE.replace("-3.5", "#N/A"))["station"].tolist() == ["NA"]


def test_a_mapped_column_that_is_absent(read):
    with pytest.raises(InputError, match=r"no column 'temprature_C' for columns\.t\. Did you mean 'temperature_C'"):
        read(WIDE, columns={"t": {"name": "temprature_C", "unit": "degC"}})


def test_the_long_form_keeps_rows_without_a_number(read):
    text = f"{LONG},flag,id\n{ROW},T,250,0,007\n{ROW},u,nan,,8\n{ROW},v,inf,,9\n{ROW},q,,,1\n{ROW},Ozone,1,3,2\n"
    with pytest.warns(InputWarning, match="3 rows, first at line 3"):
        table = read(text)
    assert table["flag"].tolist() == ["ok", "missing", "missing", "missing", "provider"]
    assert table["variable"].tolist() == ["t", "u", "v", "q", "Ozone"]
    assert table["id"][0] == "007"


def test_the_long_form_applies_a_column_of_units(read):
    table = read(f"{LONG},error,units\n{ROW},t,32,1.8,degF\n{ROW},u,3,1,m/s\n{ROW},rh,50,10,%")
    np.testing.assert_allclose(table[["value", "error"]], [[273.15, 1], [3, 1], [0.5, 0.1]])
