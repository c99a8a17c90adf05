import random

import eccodes
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from cycleda.base.accounting import InputNote
from cycleda.base.errors import InputError, InputWarning
from cycleda.observations.readers import read_observations
from cycleda.observations.readers.base import Source
from cycleda.observations.readers.wmo_bufr import unpacking
from cycleda.observations.readers.wmo_bufr.identity import identify_stations
from cycleda.observations.readers.wmo_bufr.rows import to_rows
from tests.observations.readers.binary_support import (
    assert_read_or_refused,
    read_bytes,
    read_cleanly,
    rejected,
    values,
)

WHEN = {"#1#year": 2024, "#1#month": 2, "#1#day": 29, "#1#hour": 11, "#1#minute": 30}
WHERE = {"#1#latitude": 50.0, "#1#longitude": -20.0}
WEST_WIND = {"#1#windDirection": 270, "#1#windSpeed": 10.0}
TIME = pd.Timestamp("2024-02-29 11:30Z")


def encode(category, template, keys, *, counts=(), long_counts=(), short_counts=(), subsets=1, compressed=False):
    handle = eccodes.codes_bufr_new_from_samples("BUFR4")
    header = {"masterTablesVersionNumber": 36, "dataCategory": category, "numberOfSubsets": subsets}
    for key, value in (header | {"compressedData": int(compressed)}).items():
        eccodes.codes_set(handle, key, value)
    for kind, given_counts in {"": counts, "Extended": long_counts, "Short": short_counts}.items():
        if given_counts:
            eccodes.codes_set_array(handle, f"input{kind}DelayedDescriptorReplicationFactor", list(given_counts))
    eccodes.codes_set_array(handle, "unexpandedDescriptors", np.atleast_1d(template).tolist())
    for key, value in (WHEN | WHERE | keys).items():
        (eccodes.codes_set_array if isinstance(value, list) else eccodes.codes_set)(handle, key, value)
    eccodes.codes_set(handle, "pack", 1)
    message = eccodes.codes_get_message(handle)
    eccodes.codes_release(handle)
    return message


def synop(number, **keys):
    return encode(0, 307080, {"blockNumber": 3, "stationNumber": number, "#1#airTemperature": 280.0} | keys)


def stations_and_table(path):
    """The station of every report, also of those without values, which make no rows."""
    source = Source(path.name, path.read_bytes())
    groups = unpacking.unpack_reports(source)
    assert source.damage is None
    return [name for reports in groups for name in identify_stations(reports)], to_rows(groups, source)


def by_station(table):
    return dict(list(table.groupby("station")))


def speed_and_direction(wind):
    return np.hypot(wind["u"], wind["v"]), np.degrees(np.arctan2(-wind["u"], -wind["v"])) % 360


@pytest.fixture(scope="module")
def folder(sample_data):
    return sample_data / "obs" / "wmo_bufr"


def test_sample_synop_edition_3(folder):
    names, table = stations_and_table(folder / "obs_3day.bufr")
    assert len(names) == len(set(names)) == 1507
    first = values(table, "station == '40270'")
    assert (first["t"], first["ps"]) == approx((295.4, 93200))
    assert set(table.time) == {pd.Timestamp("2018-11-20 12:00Z")}
    assert (table.variable == "t").sum() == 1471


def test_sample_synop_subsets(folder):
    table = read_observations(folder / "synop_multi_subset_uncompressed.bufr", strict=True)
    assert table.station.nunique() == 12
    assert values(table, "station == '01027'")["t"] == approx(276.45)
    with (folder / "synop_multi_subset_uncompressed.bufr").open("rb") as file:
        handle = eccodes.codes_bufr_new_from_file(file)
    eccodes.codes_set(handle, "unpack", 1)
    by_key = [eccodes.codes_get_array(handle, f"/subsetNumber={n}/airTemperature")[0] for n in range(1, 13)]
    assert list(table.query("variable == 't'").value) == by_key


def test_sample_soundings(folder):
    table = read_observations(folder / "temp.bufr", strict=True)
    assert (table.station.nunique(), set(table.platform)) == (420, {"sonde"})
    level = values(table, "station == '71907' and pressure == 50000")
    assert level["t"] == approx(228.1)
    assert 4700 < level["z"] < 5300


def test_sample_high_resolution_sounding(folder):
    table = read_observations(folder / "temp_hires.bufr", strict=True)
    assert set(table.station) == {"10954"}
    ground = values(table, "pressure == 94051")
    assert (ground["t"], ground["ps"]) == approx((280.65, 94051))
    assert table.time.min().floor("min") == pd.Timestamp("2025-02-23 10:45Z") < table.time.max().floor("min")
    assert (table.latitude[0], table.longitude[0]) == approx((47.83, 10.87), abs=0.01)


def test_sample_aircraft(folder):
    names, table = stations_and_table(folder / "perf_aircraft.bufr")
    assert len(names) == 6698
    first = values(table.head(3), "station == 'EU6349'")
    assert (first["t"], *speed_and_direction(first)) == approx((230.8, 29, 168))
    assert table.pressure[0] == approx(37600, abs=10)  # flight level 250


def test_sample_motion_vectors(folder):
    table = read_observations(folder / "amv2_87.bufr", strict=True)
    assert table.variable.value_counts().to_dict() == {"u": 915, "v": 915}
    assert (table.pressure[0], *speed_and_direction(values(table))) == approx((28930, 11.6, 290))
    assert (set(table.station), set(table.platform)) == ({"56"}, {"amv"})
    assert set(table.time) == {pd.Timestamp("2012-11-02 00:30Z")}


def test_surface_templates_between_gts_headers(tmp_path):
    air = WEST_WIND | {"#1#airTemperature": 293.15, "#1#pressureReducedToMeanSeaLevel": 101000}
    wigos = {"wigosIdentifierSeries": 0, "wigosIssuerOfIdentifier": 826, "wigosIssueNumber": 1}
    wigos |= {"wigosLocalIdentifierCharacter": "0042", "heightOfStationGroundAboveMeanSeaLevel": 85.0}
    metar = {"icaoLocationIndicator": "EGLL", "heightOfStationGroundAboveMeanSeaLevel": 1000.0, "#1#windDirection": 180}
    metar |= {"altimeterSettingQnh": 101320, "#1#temperature": -5}
    messages = [
        encode(0, [301150, 307080], air | wigos | {"nonCoordinatePressure": 100000, "#1#dewpointTemperature": 283.15}),
        encode(1, 308009, air | {"shipOrMobileLandStationIdentifier": "DBLK", "#1#relativeHumidity": 80}),
        encode(1, 315008, air | {"marineObservingPlatformIdentifier": 6200001}),
        encode(0, 307051, metar),
        synop(5, **{"#1#windDirection": 0, "#1#windSpeed": 2.0}),
    ]
    bulletins = b"".join(b"\x01\r\r\n001\r\r\nISMD01 EGRR 291200\r\r\n" + part + b"\r\r\n\x03" for part in messages)
    table = read_cleanly(tmp_path, b"0000123400" + bulletins + b"\x01\r\r\n002\r\r\nISMD02 EGRR 291200\r\r\nNIL\x03")
    assert table.groupby("station", sort=False).platform.first().to_dict() == {
        "0-826-1-0042": "synop", "DBLK": "ship", "6200001": "buoy", "EGLL": "metar", "03005": "synop",
    }  # fmt: skip
    assert (set(table.time), set(table.latitude), set(table.longitude)) == ({TIME}, {50}, {-20})
    found = by_station(table)
    common = {"t": 293.15, "mslp": 101000, "u": 10, "v": 0}
    assert values(found["0-826-1-0042"]) == approx(common | {"ps": 1e5, "q": 0.00767}, abs=1e-5)
    assert values(found["DBLK"]) == approx(common | {"rh": 0.8})
    assert values(found["6200001"]) == approx(common)
    assert values(found["EGLL"]) == approx({"t": 268.15, "ps": 89870}, rel=1e-4)
    assert values(found["03005"]) == {"t": 280}  # a variable wind has no components
    assert (set(found["0-826-1-0042"].height), set(found["DBLK"].height)) == ({85}, {0})


def test_compressed_subsets_with_constant_and_varying_texts(tmp_path):
    keys = {"stationOrSiteName": "SAME", "shipOrMobileLandStationIdentifier": ["A", "BB", "CCC"]}
    keys |= {"#1#airTemperature": [280.0, eccodes.CODES_MISSING_DOUBLE, 282.0], "#1#latitude": [1.0, 2.0, 3.0]}
    table = read_cleanly(tmp_path, encode(1, [1015, 308009], keys, subsets=3, compressed=True))
    assert table[["station", "latitude", "value"]].to_numpy().tolist() == [["A", 1, 280], ["CCC", 3, 282]]


def test_redefined_reference_values(tmp_path):
    handle = eccodes.codes_bufr_new_from_samples("BUFR4")
    eccodes.codes_set(handle, "dataCategory", 0)
    eccodes.codes_set_array(handle, "inputOverriddenReferenceValues", [-5000])
    eccodes.codes_set_array(handle, "unexpandedDescriptors", [203014, 7030, 203255, 7030, 203000, 12101])
    eccodes.codes_set(handle, "heightOfStationGroundAboveMeanSeaLevel", -420.0)
    eccodes.codes_set(handle, "airTemperature", 310.0)
    eccodes.codes_set(handle, "pack", 1)
    table = read_cleanly(tmp_path, eccodes.codes_get_message(handle))
    assert (table.height[0], table.value[0]) == approx((-420, 310))


def test_profile_templates(tmp_path):
    station = {"blockNumber": 10, "heightOfStationGroundAboveMeanSeaLevel": 100.0}
    two_winds = WEST_WIND | {"#2#windDirection": 180, "#2#windSpeed": 20.0}
    temp = station | two_winds | {"stationNumber": 1, "#1#extendedVerticalSoundingSignificance": 1 << 17}
    temp |= {"#1#pressure": 100000, "#2#pressure": 50000, "#3#pressure": 50000, "#1#airTemperature": 290.0}
    temp |= {"#2#nonCoordinateGeopotentialHeight": 5600, "#2#timePeriod": 1200, "#1#longitude": -179.9}
    temp |= {"#2#latitudeDisplacement": 0.1, "#2#longitudeDisplacement": -0.2}
    pilot = station | two_winds | {"stationNumber": 2, "height": 101}
    pilot |= {"#1#geopotentialHeight": 900, "#2#geopotentialHeight": 3000}
    profiler = station | {"stationNumber": 3, "#1#height": 500, "#2#height": 750, "#3#qualityInformation": 1}
    profiler |= {"u": [1.0, 2.0], "v": [3.0, 4.0], "#2#qualityInformation": 1}
    messages = [
        encode(2, 309052, temp, long_counts=[2], counts=[1]),
        encode(2, 309051, pilot, long_counts=[2], counts=[0]),
        encode(2, 309021, profiler, counts=[2]),
    ]
    temp, pilot, profiler = by_station(read_cleanly(tmp_path, b"".join(messages))).values()
    assert [set(part.platform) for part in (temp, pilot, profiler)] == [{"sonde"}, {"pilot"}, {"profiler"}]
    assert values(temp, "height == 100") == approx({"ps": 1e5, "t": 290, "u": 10, "v": 0})
    assert values(temp, "pressure == 50000") == approx({"z": 5600, "u": 0, "v": 20})
    top = temp.iloc[-1]
    assert (top.time, top.latitude, top.longitude) == (TIME + pd.Timedelta("20min"), approx(50.1), approx(179.9))
    assert list(pilot.height) == [900, 900, 3000, 3000]
    assert list(pilot.value) == approx([10, 0, 0, 20])
    assert profiler[["height", "value", "flag"]].to_numpy().tolist() == [
        [500, 1, "ok"], [500, 3, "ok"], [750, 2, "provider"], [750, 4, "provider"],
    ]  # fmt: skip


def test_aircraft_templates(tmp_path):
    name = "aircraftRegistrationNumberOrOtherIdentification"
    amdar = WEST_WIND | {name: "EU1", "flightLevel": 12000, "#1#airTemperature": 220.0, "#1#mixingRatio": 0.01}
    amdar |= {"#1#airTemperature->associatedField": 1, "#1#windSpeed->associatedField": 0}
    amdar |= {"#1#airTemperature->associatedField->associatedFieldSignificance": 8}
    ascent = WEST_WIND | {name: "EU2", "flightLevel": [1000, 5000], "airTemperature": [280.0, 255.0]}
    ascent |= {"#2#latitude": 50.1, "#2#longitude": -20.1, "#3#latitude": 50.5, "#3#longitude": -20.5}
    ascent |= {"#1#aircraftRollAngleQuality": 1}
    messages = encode(4, 311010, amdar, counts=[0, 0], short_counts=[0] * 6) + encode(4, 311009, ascent, counts=[2])
    amdar, ascent = by_station(read_cleanly(tmp_path, messages)).values()
    assert values(amdar) == approx({"t": 220, "q": 0.01 / 1.01, "u": 10, "v": 0})
    assert (rejected(amdar), rejected(ascent)) == ({"t"}, {"u", "v"})
    # Pressures from the ICAO table.
    assert amdar.pressure.iloc[0] == approx(19330, abs=2)
    ascent = ascent.query("variable == 't'")
    assert list(ascent.pressure) == approx([89875, 54020], abs=2)
    assert list(ascent.latitude) == approx([50.1, 50.5])


def test_satellite_templates(tmp_path):
    amv = WEST_WIND | {"#1#satelliteIdentifier": 270, "#1#pressure": 30000, "#2#pressure": 70000}
    solutions = {"#1#windSpeedAt10M": 5.0, "#1#windDirectionAt10M": 90.0, "modelWindSpeedAt10M": 30.0}
    solutions |= {"#2#windSpeedAt10M": 6.0, "#2#windDirectionAt10M": 270.0}
    ascat = solutions | {"satelliteIdentifier": 3, "indexOfSelectedWindVector": [2, 1, eccodes.CODES_MISSING_LONG]}
    ascat |= {"windVectorCellQuality": [1 << 11, 1 << 15, 0]}
    seawinds = solutions | {"satelliteIdentifier": 281, "indexOfSelectedWindVector": 2}
    occultation = {"satelliteIdentifier": 750, "platformTransmitterIdNumber": 9, "height": [2000, 8000]}
    occultation |= {"atmosphericRefractivity": [250.0, 2.5, 120.0, 0.6], "#1#airTemperature": 250.0}
    failed = occultation | {"satelliteIdentifier": 751, "radioOccultationDataQualityFlags": 1 << 15}
    messages = [
        encode(5, 310077, amv),
        encode(12, 312061, ascat, counts=[2], subsets=3, compressed=True),
        encode(12, 312028, seawinds),
        encode(3, 310026, occultation, long_counts=[2, 2, 1], counts=[1, 3]),
        encode(3, 310026, failed, long_counts=[0, 2, 1]),
        encode(0, 307022, {"stationOrSiteName": "ZIMM", "precipitableWater": 25, "heightOfStation": 900}),
    ]
    found = by_station(read_cleanly(tmp_path, b"".join(messages)))
    assert {name: set(part.platform) for name, part in found.items()} == {
        "270": {"amv"}, "3": {"scatterometer"}, "281": {"scatterometer"}, "750-9": {"gpsro"}, "751-9": {"gpsro"},
        "ZIMM": {"gpspw"},
    }  # fmt: skip
    assert values(found["270"], "pressure == 30000") == approx({"u": 10, "v": 0})
    assert list(found["3"].value) == approx([6, 0, -5, 0])
    assert list(found["3"].flag) == ["ok", "ok", "provider", "provider"]
    assert values(found["281"]) == approx({"u": 6, "v": 0})
    np.testing.assert_allclose(found["750-9"][["height", "value", "error"]], [[2000, 250, 2.5], [8000, 120, 0.6]])
    assert (rejected(found["750-9"]), rejected(found["751-9"])) == (set(), {"refractivity"})
    assert values(found["ZIMM"]) == {"tpw": 25}


def test_an_unread_kind_is_told_and_an_impossible_date_is_not_guessed(tmp_path):
    ocean = encode(31, [301011, 301012, 301021, 22043], {"oceanographicWaterTemperature": 280.0})
    with pytest.warns(InputWarning, match="left out 1 report of category 31"):
        table = read_bytes(tmp_path, ocean + synop(1, **{"#1#day": 30}), strict=True)
    assert table.time.isna().tolist() == [True]


def test_damaged_messages_cost_only_themselves(tmp_path, capfd):
    first, second = synop(1), synop(2)
    unknown_template = second.replace(bytes([0xC7, 80]), bytes([0xFF, 0xFE]))
    data = first + unknown_template + synop(3)[:-30] + synop(4) + synop(5)[:60]
    with pytest.warns(InputWarning, match="first of 3 faults.*Left out 3 reports") as caught:
        assert list(read_bytes(tmp_path, data).station) == ["03001", "03004"]
    assert len(caught) == 1
    with pytest.raises(InputError, match=f"observations: byte {len(first)}: ecCodes cannot unpack"):
        read_bytes(tmp_path, first + unknown_template, strict=True)
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize("limit", [2, pytest.param(unpacking.MAX_CRASHES, marks=pytest.mark.system)])
def test_reading_goes_on_after_a_crash_until_the_limit(tmp_path, monkeypatch, limit):
    crashing = tmp_path / "worker.py"
    crashing.write_text(f"""
import os, runpy
real = runpy.run_path({str(unpacking._WORKER)!r})["serve"]
def serve(request):
    for message, reply in zip(request["messages"], real(request)):
        yield os.abort() if "CRASH" in reply[1] else reply
""")
    monkeypatch.setattr(unpacking, "_WORKER", crashing)
    monkeypatch.setattr(unpacking, "MAX_CRASHES", limit)
    fatal = synop(9, stationOrSiteName="CRASH")
    with pytest.warns(InputWarning, match=f"it crashed.*Left out {limit + 1} reports"):
        table = read_bytes(tmp_path, synop(1) + fatal * (limit - 1) + synop(2) + fatal + synop(3))
    assert list(table.station) == ["03001", "03002"]


def test_size_limits(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="its values need more than 'max_megabytes'"):
        read_bytes(tmp_path, encode(0, 307080, {}, subsets=5000, compressed=True), max_megabytes=0.1)
    monkeypatch.setattr(unpacking, "MAX_MESSAGE_VALUES", 10)
    with pytest.raises(InputError, match="limit of 10 values"):
        read_bytes(tmp_path, synop(1), strict=True)


@settings(max_examples=2)
@given(st.integers(0, 2**32))
def test_fuzzed_messages(tmp_path_factory, seed):
    """Each file holds many damaged messages, because starting ecCodes takes longer than reading them."""
    chance = random.Random(seed)
    originals = [synop(1), encode(2, 309052, {}), encode(4, 311010, {}), encode(3, 310026, {})]
    originals.append(encode(12, 312061, {"#1#latitude": [1.0, 2.0]}, subsets=2, compressed=True))
    messages = [bytearray(message) for message in originals * 12]
    for message in messages:
        for _ in range(chance.randint(1, 4)):
            message[chance.randrange(len(message))] = chance.randrange(256)
    assert_read_or_refused(tmp_path_factory.getbasetemp(), b"".join(messages), format="wmo_bufr")


HEADING = [4001, 4002, 4003, 4004, 4005, 5001, 6001]


@pytest.mark.parametrize(
    ("template", "keys", "station"),
    [
        ([1003, 1020, 1005], {"regionNumber": 6, "wmoRegionSubArea": 2, "buoyOrPlatformIdentifier": 501}, "62501"),
        ([1003, 1004, 1005], {"regionNumber": 0, "wmoRegionSubArea": 1, "buoyOrPlatformIdentifier": 7}, "71007"),
        ([1003, 1020, 1005], {"regionNumber": 6, "wmoRegionSubArea": 2, "buoyOrPlatformIdentifier": 62501}, "62501"),
        ([1101, 1102], {"stateIdentifier": 616, "nationalStationNumber": 4711}, "616-4711"),
        ([1062], {"shortIcaoLocationIndicator": "EGLL"}, "EGLL"),
    ],
)
def test_other_identifiers(tmp_path, template, keys, station):
    data = encode(1, [*template, *HEADING, 12101], keys | {"airTemperature": 288.0})
    assert read_cleanly(tmp_path, data).station.tolist() == [station]


@pytest.mark.parametrize(
    ("level", "key"),
    [
        ([10007, 11001, 11002], "nonCoordinateHeight"),
        ([11001, 11002, 10002], "nonCoordinateHeight"),
        ([10009, 11001, 11002], "nonCoordinateGeopotentialHeight"),
    ],
)
def test_heights_that_are_given_as_measurements(tmp_path, level, key):
    keys = {key: [2100, 2500, 3000], "windDirection": [270] * 3, "windSpeed": [10, 12, 14], "heightOfStation": 600}
    table = read_cleanly(tmp_path, encode(2, [*HEADING, 7001, 2101, 103000, 31001, *level], keys, counts=[3]))
    winds = table.query("variable == 'u'")[["height", "value", "elevation"]].to_numpy()
    assert winds == approx(np.array([[2100, 10, 600], [2500, 12, 600], [3000, 14, 600]]))


def test_what_is_not_used_is_counted(tmp_path):
    unplaced = encode(2, [*HEADING, 11001, 11002], WEST_WIND)
    twice = encode(0, [*HEADING, 12101, 12101, 20001], {"airTemperature": [280, 281], "horizontalVisibility": 500})
    with pytest.warns(InputNote) as said:
        assert read_bytes(tmp_path, unplaced + twice).value.tolist() == approx([280])
    assert [str(note.message).partition(": ")[2] for note in said] == [
        "3 of 4 measured elements are used. Not used: 1 that cycleda does not read (020001).",
        "1 of 4 values are used. Not used: 2 at levels with neither pressure nor height; "
        "1 beyond those that their kind of report gives (012101).",
        "1 of 2 reports are used. Not used: 1 that hold no value that cycleda can use.",
    ]
