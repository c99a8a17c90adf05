import subprocess
import sys
from collections import Counter
from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from benchmarks.prepbufr import count_differences, our_reports, reference_reports
from cycleda.base.accounting import InputNote
from cycleda.base.errors import InputError, InputWarning
from cycleda.observations.qc.screening import ScreeningContext, flag_unsound, screen
from cycleda.observations.readers import read_observations
from cycleda.observations.readers.base import Source
from cycleda.observations.readers.prepbufr import decoder, levels, stream
from cycleda.observations.settings import ObservationSettings
from cycleda.verification.forecasts import select_gauges
from tests.observations.readers import ncep_encoder as ncep
from tests.observations.readers.binary_support import (
    EDITS,
    apply_edits,
    assert_read_or_refused,
    read_bytes,
    read_cleanly,
    rejected,
    values,
)

SONDES, RAP = "ADPUPA.prepbufr", "rap.t06z.adpsfc.prepbufr.tm00"
SURFACE, AIRCRAFT = "gdas.t12z.adpsfc.prepbufr", "gdas.t12z.acft_profiles.prepbufr"
WIND = {"POB": 500, "UOB": 3, "VOB": -4, "WQM": 2}


@pytest.fixture(scope="module")
def folder(sample_data):
    return sample_data / "obs" / "prepbufr"


def split(data):
    """Tables and data messages, found by their stated lengths."""
    found, start = [], data.find(b"BUFR")
    while start >= 0:
        end = start + int.from_bytes(data[start + 4 : start + 7])
        found.append(data[start:end])
        start = data.find(b"BUFR", end)
    return [part for part in found if part[16] == 11], [part for part in found if part[16] != 11]


def encode_file(*reports, **options):
    return ncep.tables() + ncep.data_message(*reports, **options)


def winds(*stations):
    return [ncep.report(WIND, TYP=220, SID=station) for station in stations]


@pytest.mark.parametrize(("name", "step"), [(SURFACE, 1), (AIRCRAFT, 1), (SONDES, 150), (RAP, 70)])
def test_every_value_equals_pybufrkit(folder, name, step):
    tables, messages = split((folder / name).read_bytes())
    data = b"".join(tables + messages[::-step])
    reference = list(reference_reports(data))
    assert sum(map(len, reference)) > 5000
    assert count_differences(our_reports(data), reference) == 0


def test_the_comparison_sees_a_changed_or_absent_value():
    data = encode_file(*winds("A", "B"))
    reference = list(reference_reports(data))
    assert count_differences(our_reports(data), reference) == 0
    reference[0][2] += 0.01
    reference[1].pop()
    assert count_differences(our_reports(data), reference) == 2


@pytest.mark.parametrize(
    ("name", "reports", "stations", "types"),
    [
        (SONDES, 1341, 634, {120: 635, 220: 635, 221: 71}),
        (SURFACE, 1591, 692, {}),
        (AIRCRAFT, 854, 166, {331: 629}),
        (RAP, 16751, 5958, {}),
    ],
)
def test_sample_counts(folder, name, reports, stations, types):
    found = levels.read_levels(Source(name, (folder / name).read_bytes()))
    assert (len(found.station), len(set(found.station))) == (reports, stations)
    assert types.items() <= Counter(found.reports["TYP"]).items()


def test_sample_soundings(folder):
    table = read_observations(folder / SONDES, strict=True)
    first = table.iloc[0]
    assert (first.station, first.latitude, first.longitude) == ("89002", approx(-70.67), approx(351.73 - 360, abs=1e-4))
    assert set(table.platform) == {"sonde", "pilot"}
    assert (abs(table.time - pd.Timestamp("2020-11-01 12:00Z")) < pd.Timedelta("3h")).all()
    ascent = table.query("station == '89002' and variable == 'u'").sort_values("pressure", ascending=False)
    assert ascent.time.iloc[-1] - ascent.time.iloc[0] > pd.Timedelta("30min")
    assert ascent.longitude.nunique() > 10


def test_sample_surface_temperature_is_sensible(folder):
    table = read_observations(folder / SURFACE, strict=True)
    first = values(table[table.time == table.time[0]], "station == '11916'")
    assert table.station[0] == "11916"
    assert (first["ps"], first["q"]) == approx((80130, 4584e-6))
    assert first["t"] == approx(278.45)
    assert first["t"] * (1 + 0.61 * first["q"]) == approx(273.15 + 6.1, abs=0.05)
    assert (table.time.min(), table.time.max()) == (
        pd.Timestamp("2020-11-01 09:00Z"),
        pd.Timestamp("2020-11-01 12:00Z"),
    )


def test_sample_aircraft_keeps_a_rejected_value(folder):
    table = read_observations(folder / AIRCRAFT, strict=True)
    first = table.query("variable == 't'").iloc[0]
    assert (first.value, first.pressure, first.flag) == (approx(273.15 - 69.9), approx(98010), "provider")
    assert set(table.platform) == {"aircraft"}


def test_sample_rap(folder):
    table = read_observations(folder / RAP, strict=True)
    first = values(table, "station == '78714'")
    assert table.station[0] == "78714"
    assert (first["ps"], first["t"]) == approx((99120, 273.15 + 22.9))
    assert set(table.platform) == {"synop", "metar"}
    assert abs(table.time - pd.Timestamp("2022-08-24 06:00Z")).max() == pd.Timedelta("30min")


@pytest.mark.parametrize(
    ("events", "celsius", "flag"),
    [
        ([(11, 1, 6), (12, 14, 1)], 11, "ok"),
        ([(11, 13, 6), (12, 2, 1)], 11, "provider"),
        ([(22, 9, ncep.VIRTMP), (20, 2, 6), (19, 14, 1)], 20, "ok"),
        ([(22, 14, 10), (22, 2, ncep.VIRTMP), (20, 2, 1)], 20, "provider"),
        ([(22, 2, 8), (20, 2, 1)], 22, "ok"),
        ([(22, 2, ncep.VIRTMP)], 295.15 / 1.00608 - 273.15, "ok"),
    ],
)
def test_temperature_stacks(tmp_path, events, celsius, flag):
    level = {"POB": 900, "QOB": 10000, "events": events}
    table = read_cleanly(tmp_path, encode_file(ncep.report(level, level, TYP=120))).query("variable == 't'")
    assert list(table.value) == approx([273.15 + celsius] * 2, abs=1e-3)
    assert set(table.flag) == {flag}


def test_a_sounding_with_drift_errors_and_marks(tmp_path):
    ground = {"CAT": 0, "POB": 1000, "POE": 1.1, "ZOB": 120, "QOB": 9000, "QOE": 2, "events": [(20, 2, 1)], "TOE": 0.8}
    aloft = {"POB": 500, "PQM": 14, "ZOB": 5600, "ZQM": 2, "XDR": 351, "YDR": 50.5, "HRDR": 0.25}
    table = read_cleanly(tmp_path, encode_file(ncep.report(ground, aloft, TYP=120, DHR=-0.5))).set_index("variable")
    assert table.value.to_dict() == approx({"ps": 1e5, "t": 293.15, "q": 0.009, "z": 5600})
    # Saturation at 20 C and 1000 hPa is 14.7 g/kg.
    assert table.error.dropna().to_dict() == approx({"ps": 110, "t": 0.8, "q": 0.2 * 0.0147}, rel=0.005)
    place = ["time", "latitude", "longitude", "station", "flag"]
    assert list(table.loc["ps", place]) == [pd.Timestamp("2020-11-01 11:30Z"), 50, -10, "007", "ok"]
    assert list(table.loc["z", place]) == [pd.Timestamp("2020-11-01 12:15Z"), 50.5, -9, "007", "provider"]


@pytest.mark.parametrize(
    ("kind", "dump_type", "platform"),
    [
        (232, 31, "sonde"), (221, 13, "pilot"), (223, 71, "profiler"), (224, 72, "profiler"), (233, 41, "aircraft"),
        (531, 41, "aircraft"), (245, 63, "amv"), (281, 511, "synop"), (287, 512, "metar"), (288, 540, "synop"),
        (280, 522, "ship"), (280, 562, "buoy"), (284, 522, "ship"), (284, 511, "synop"), (282, 561, "buoy"),
        (290, 584, "scatterometer"), (210, 0, "bogus"), (1001, 0, "unknown"),
    ],
)  # fmt: skip
def test_platforms(tmp_path, kind, dump_type, platform):
    table = read_cleanly(tmp_path, encode_file(ncep.report(WIND, TYP=kind, T29=dump_type)))
    assert (values(table), set(table.platform)) == ({"u": 3, "v": -4}, {platform})


def test_estimated_values_are_not_passed_off_as_measured(tmp_path):
    reports = [
        ncep.report(WIND | {"CAT": 4, "ZOB": 5500}, TYP=221, SID="pilot"),
        ncep.report({"POB": 990, "PMO": 1005, "PMQ": 15}, TYP=183, SID="reduced", ELV=9999),
        ncep.report(WIND, TYP=283, SID="speed"),
        ncep.report({"PWO": 31.5, "PWE": 1.5}, TYP=153, SID="gps"),
    ]
    table = read_cleanly(tmp_path, encode_file(*reports))
    assert list(table.variable) == ["u", "v", "mslp", "tpw"]
    assert table.pressure.isna().all()
    np.testing.assert_equal(table.height.to_numpy(), [5500, 5500, np.nan, 120])
    assert rejected(table) == {"mslp"}
    assert list(table.iloc[-1][["platform", "value", "error"]]) == ["gpspw", 31.5, 1.5]


@pytest.mark.parametrize(
    ("year", "century", "expected"), [(91, 0, 1991), (5, 0, 2005), (100, 20, 2000), (45, 21, 2045)]
)
def test_two_digit_years(tmp_path, year, century, expected):
    table = read_cleanly(tmp_path, encode_file(*winds("A"), date=(year, 8, 19, 6, 0, century)))
    assert table.time[0] == pd.Timestamp(f"{expected}-08-19 06:00Z")


@pytest.mark.parametrize(("size", "order"), [(4, "big"), (4, "little"), (8, "little")])
def test_fortran_record_markers(tmp_path, folder, size, order):
    tables, messages = split((folder / SURFACE).read_bytes())
    records = [part + bytes(-len(part) % 8) for part in tables + messages]
    blocked = b"".join(len(r).to_bytes(size, order) + r + len(r).to_bytes(size, order) for r in records)
    pd.testing.assert_frame_equal(read_cleanly(tmp_path, blocked), read_observations(folder / SURFACE))


def test_joined_files_each_use_their_own_tables(tmp_path, folder):
    doubled = ncep.tables(elements={"UOB": (ncep.ELEMENTS["UOB"][0], "M/S", 1, -1000000, 24)})
    data = encode_file(*winds("A")) + doubled + ncep.data_message(*winds("B"))
    assert list(read_cleanly(tmp_path, data).query("variable == 'u'").value) == [3, 30]


def test_a_cut_off_file_keeps_its_whole_reports(tmp_path):
    data = encode_file(*winds("A", "B", "C"))[:-20]
    place = f"observations: byte {len(ncep.tables())}: the message is cut off"
    with pytest.warns(InputWarning, match=f"{place}. Left out 1 report "):
        assert list(read_bytes(tmp_path, data).station.unique()) == ["A", "B"]
    with pytest.raises(InputError, match=place):
        read_bytes(tmp_path, data, strict=True)


def test_a_damaged_report_does_not_cost_its_neighbours(tmp_path):
    first, second, third = winds("A", "B", "C")
    second = second[:25] + b"\xff" + second[26:]  # within its count of levels
    with pytest.warns(InputWarning, match="not as long as it says. Left out 1 report "):
        assert list(read_bytes(tmp_path, encode_file(first, second, third)).station.unique()) == ["A", "C"]


def test_a_message_that_lost_its_signature_is_reported(tmp_path):
    data = encode_file(*winds("A")) + b"?" + ncep.data_message(*winds("B"))[1:] + ncep.data_message(*winds("C"))
    with pytest.warns(InputWarning, match="not part of any BUFR message"):
        assert list(read_bytes(tmp_path, data).station.unique()) == ["A", "C"]


def test_files_that_are_not_whole_prepbufr_are_refused(tmp_path):
    with pytest.raises(InputError, match="before any DX tables"):
        read_bytes(tmp_path, ncep.data_message(*winds("A")))
    with pytest.raises(InputError, match="NCEP BUFR but not PrepBUFR"):
        read_bytes(tmp_path, ncep.tables() + ncep.message(2, [1200], 1, b"STATION1"))


@pytest.mark.parametrize(
    ("members", "cause"),
    [
        ([ncep.REPORT], "nest deeper than the limit of 32"),
        ([103255, 102255, 101255, 50200], "limit of 20000 descriptors"),
        ([101000, 31002, 363000 + ncep.VIRTMP], "holds no values"),
        ([105000, 31001, 50200], "reaches past the end"),
        ([201255, 50200], "has width 151"),
        ([204001, 50200], "operator 204001"),
        ([12101], "012101 is not in the file's DX tables"),
    ],
)
def test_impossible_templates(tmp_path, members, cause):
    data = ncep.tables({ncep.REPORT: ("REPORT", members)}) + ncep.data_message(*winds("A"))
    with pytest.raises(InputError, match=cause):
        read_bytes(tmp_path, data, strict=True)


@pytest.mark.parametrize(
    ("module", "limit", "cause"),
    [(decoder, "MAX_VALUES", "values"), (levels, "MAX_LEVELS", "levels"), (stream, "MAX_TEMPLATES", "templates")],
)
def test_size_limits(tmp_path, monkeypatch, module, limit, cause):
    data = encode_file(*winds("A", "B")) + ncep.message(102, [63000, ncep.REPORT, 101000, 31001, 63255], 1, *winds("C"))
    assert len(read_cleanly(tmp_path, data)) == 6
    monkeypatch.setattr(module, limit, 1)
    with pytest.raises(InputError, match=rf"limit of \d+ {cause}"):
        read_bytes(tmp_path, data, strict=True)


def test_recognising_loads_no_heavy_library():
    script = """
import sys
from cycleda.observations.readers import READERS
assert not any(READERS[name].recognises(b"time,BUFR\\n1,2") for name in ("prepbufr", "wmo_bufr", "ioda", "madis"))
assert not {"numba", "eccodes", "netCDF4"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@settings(max_examples=80)
@given(edits=EDITS, in_tables=st.booleans())
def test_fuzzed_files(tmp_path_factory, edits, in_tables):
    level = WIND | {"QOB": 100, "events": [(22, 2, ncep.VIRTMP), (20, 2, 1)]}
    tables, data = ncep.tables(), ncep.data_message(*[ncep.report(level, level, TYP=120)] * 2)
    content = apply_edits(tables, edits) + data if in_tables else tables + apply_edits(data, edits)
    assert_read_or_refused(tmp_path_factory.getbasetemp(), content, format="prepbufr")


DESCRIPTORS = [*ncep.codes(ncep.ELEMENTS), *ncep.SEQUENCES, 101000, 102000, 102003, 31000, 31001, 31002]
DESCRIPTORS += [201120, 201140, 202200, 205001, 206007, 207002, 208001]


@settings(max_examples=80)
@given(st.lists(st.sampled_from(DESCRIPTORS), min_size=1, max_size=8), st.binary(max_size=300), st.integers(1, 65535))
def test_fuzzed_templates(tmp_path_factory, descriptors, data, reports):
    content = ncep.tables() + ncep.message(102, descriptors + ncep.codes(["POB"]), reports, data)
    assert_read_or_refused(tmp_path_factory.getbasetemp(), content)


def test_precipitation(tmp_path, monkeypatch):
    added = ["TP01", "TP24", ".DTH....", "TOPC", "HOVI"]
    for number, name in enumerate(added):
        monkeypatch.setitem(ncep.ELEMENTS, name, (52200 + number, "NUMERIC", 1, -1000, 14))
    monkeypatch.setattr(ncep, "HEADER", ncep.HEADER + added)
    monkeypatch.setitem(ncep.SEQUENCES, ncep.REPORT, ("REPORT", [*ncep.codes(ncep.HEADER), 360002, 348201]))
    reports = [
        ncep.report({"POB": 990}, SID="A", TYP=181, DHR=-0.5, TP01=-0.1, TP24=12.5, HOVI=800),
        ncep.report(SID="B", TYP=187, TOPC=3, **{".DTH....": 9}),
    ]
    with pytest.warns(InputNote, match=r"1 that cycleda does not read \(HOVI\)"):
        table = read_bytes(tmp_path, encode_file(*reports))
    rain = table.query("variable == 'precip'")
    assert rain[["station", "period_hours", "value"]].to_numpy().tolist() == [["A", 1, 0], ["A", 24, 12.5], ["B", 9, 3]]
    assert rain.time.dt.strftime("%H:%M").tolist() == ["11:30", "11:30", "12:00"]
    assert set(flag_unsound(table).flag) == {"ok"}


@pytest.mark.filterwarnings("ignore::cycleda.base.accounting.InputNote")
def test_six_hour_totals_are_verified_against_once_for_each_gauge(sample_data):
    table = read_observations(sample_data / "obs/prepbufr/rap.t06z.adpsfc.prepbufr.tm00").query("variable == 'precip'")
    time, period = datetime(2022, 8, 24, 6, tzinfo=UTC), timedelta(hours=6)
    screened = screen(table.reset_index(drop=True), ScreeningContext(ObservationSettings(), time, period))
    reported = table[(table["period_hours"] == 6) & ((table["time"] - time).abs() <= period / 20)]
    gauges = select_gauges(screened, time, period)
    assert len(gauges) > 3000 and set(gauges["station"]) == set(reported["station"])
    assert not gauges.duplicated(["station", "latitude", "longitude"]).any()
    pd.testing.assert_frame_equal(select_gauges(screened[::-1], time, period).sort_index(), gauges.sort_index())
