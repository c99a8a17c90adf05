import eccodes
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from pybufrkit.decoder import Decoder, generate_bufr_message

from cycleda import InputError, InputWarning, read_observations
from cycleda.observations.table import COLUMNS
from cycleda.observations.writers import write_observations
from tests.observations.readers import ncep_encoder as ncep
from tests.observations.readers.binary_support import (
    EDITS,
    apply_edits,
    assert_read_or_refused,
    read_bytes,
    read_cleanly,
)
from tests.observations.readers.test_ioda import PLACE, ioda
from tests.observations.readers.test_wmo_bufr import encode, synop
from tests.support import radiances

pytestmark = pytest.mark.filterwarnings("error::cycleda.base.accounting.Unaccounted")

DUMP = "radiances/gdas.t00z.1bmhs.tm00.bufr_d"
# Mnemonic -> descriptor, scale and width.
ELEMENTS = {
    "YEAR": (4001, 0, 12), "MNTH": (4002, 0, 4), "DAYS": (4003, 0, 6), "HOUR": (4004, 0, 5), "CLATH": (5001, 2, 15),
    "CLONH": (6001, 2, 16), "SAID": (1007, 0, 10), "SIID": (2019, 0, 11), "FOVN": (5043, 0, 8), "SAZA": (7024, 2, 15),
    "CHNM": (5042, 0, 6), "TMBR": (12163, 2, 16),
}  # fmt: skip
HEAD = list(ELEMENTS)[:-2]
SPOT = dict(zip(HEAD, [2024, 5, 6, 12, 10.5, 200.25, 224, 621, 30, 21.5], strict=True))
TABLES = ncep.tables(
    {
        350001: ("NC021203", [*(ELEMENTS[name][0] for name in HEAD), 1200, 360002, 350002]),
        350002: ("CHANNEL", [5042, 12163]),
    },
    {name: (code, "NUMERIC", scale, 0, width) for name, (code, scale, width) in ELEMENTS.items()},
)


def list_fields(spot, values):
    """Each field of a report as its width and its stored integer, or None if it is missing."""
    pairs = [
        *((name, spot[name]) for name in HEAD),
        *(p for n, k in values.items() for p in (("CHNM", n), ("TMBR", k))),
    ]
    fields = [(ELEMENTS[name][2], value and round(value * 10 ** ELEMENTS[name][1])) for name, value in pairs]
    return [*fields[: len(HEAD)], (64, int.from_bytes(b"SPOTNAME")), (8, len(values)), *fields[len(HEAD) :]]


def encode_dump(*reports, compressed):
    def spell(width, number):
        return "1" * width if number is None else f"{number:0{width}b}"

    fields, bits = [list_fields(*report) for report in reports], ""
    for column in zip(*fields, strict=True) if compressed else ():
        width, numbers = column[0][0], [number for _, number in column]
        least = min((number for number in numbers if number is not None), default=None)
        steps = [None if number is None else number - least for number in numbers] if len(set(numbers)) > 1 else []
        bits += spell(width, least) + spell(6, 17 * bool(steps)) + "".join(spell(17, step) for step in steps)
    bits = bits or "".join(spell(*field) for report in fields for field in report)
    data = int(bits.ljust(size := -(-len(bits) // 8) * 8, "0"), 2).to_bytes(size // 8)
    return ncep.message(21, [350001], len(reports), data, flags=0xC0 if compressed else 0x80)


def encode_atovs(**keys):
    usual = {"satelliteIdentifier": 223, "satelliteSensorIndicator": 3, "fieldOfViewNumber": 9}
    for slot in (1, 2, 3):
        usual[f"#{slot}#tovsOrAtovsOrAvhrrInstrumentationChannelNumber"] = 27 + slot
        usual[f"#{slot}#brightnessTemperature"] = 200.0 + slot
    return encode(3, 310008, usual | keys)


@pytest.mark.parametrize("name", radiances.SAMPLES)
def test_the_samples_give_their_stated_values(sample_data, name):
    assert radiances.has_stated_values(sample_data, name)


def test_jedis_verdicts_and_signed_zenith_angles(sample_data):
    table = read_observations(sample_data / "radiances/amsua_n19_hofx_2020121500.nc4")
    accepted = table[table["flag"] == "ok"]["channel"].value_counts()
    assert accepted.reindex([6, 7, 8, 14], fill_value=0).tolist() == [93, 0, 0, 0]
    assert table["zenith"][0] == pytest.approx(36.61)


def test_every_atms_value_is_the_one_that_eccodes_gives_by_name(sample_data):
    table, expected = read_observations(path := sample_data / "radiances/atms_201.bufr"), []
    with path.open("rb") as file:
        while handle := eccodes.codes_bufr_new_from_file(file):
            eccodes.codes_set(handle, "unpack", 1)
            columns = [eccodes.codes_get_array(handle, f"#{n}#brightnessTemperature") for n in range(1, 23)]
            expected.append(np.column_stack(columns))
            eccodes.codes_release(handle)
    np.testing.assert_allclose(table["value"], np.concatenate(expected).ravel())
    assert table["time"][0] == pd.Timestamp("2012-11-02 00:00:12.686Z")


def test_a_compressed_dump_gives_what_pybufrkit_gives(sample_data):
    messages = generate_bufr_message(Decoder(), (sample_data / DUMP).read_bytes())
    first = next(message for message in messages if message.data_category.value == 21)
    expected = np.array(first.template_data.value.decoded_values_all_subsets, float)
    table = read_observations(sample_data / DUMP, strict=True)[: 5 * len(expected)]
    np.testing.assert_allclose(table["value"], expected[:, 19::3].ravel())
    np.testing.assert_allclose(table[["latitude", "scan_position", "zenith"]][::5], expected[:, [6, 10, 12]])


@pytest.mark.parametrize("compressed", [False, True])
def test_a_dump_with_replicated_channels_and_missing_values(tmp_path, compressed):
    reports = (SPOT, {1: 250.25, 2: None, 3: None}), (SPOT | {"SAID": 225, "SAZA": None}, {1: 201.5, 2: 202.0, 3: None})
    table = read_cleanly(tmp_path, TABLES + encode_dump(*reports, compressed=compressed))
    assert table[["station", "channel", "value"]].to_numpy().tolist() == [
        ["atms-224", 1, 250.25], ["atms-225", 1, 201.5], ["atms-225", 2, 202],
    ]  # fmt: skip
    np.testing.assert_array_equal(table["zenith"], [21.5, np.nan, np.nan])
    assert (table["longitude"][0], table["time"][0]) == (-159.75, pd.Timestamp("2024-05-06 12:00Z"))


def test_reports_of_one_message_may_differ_in_length_and_sensor(tmp_path):
    data = encode_dump((SPOT, {4: 240.0}), (SPOT | {"SIID": 574}, {1: 201.0, 2: 202.0}), compressed=False)
    assert read_cleanly(tmp_path, TABLES + data)["sensor"].tolist() == ["atms", "wmo574", "wmo574"]


def test_a_dump_that_is_cut_off_keeps_its_whole_messages(sample_data, tmp_path):
    data = (sample_data / DUMP).read_bytes()[:50_000]
    with pytest.warns(InputWarning, match="the message is cut off. Left out"):
        assert len(read_bytes(tmp_path, data)) == 5 * 436
    with pytest.raises(InputError, match="max_megabytes"):
        read_bytes(tmp_path, (sample_data / DUMP).read_bytes(), max_megabytes=0.6)


@settings(max_examples=100)
@given(edits=EDITS)
def test_a_damaged_dump_is_read_or_refused(tmp_path_factory, edits):
    data = encode_dump((SPOT, {1: 250.25, 2: None}), (SPOT | {"FOVN": 31}, {1: 201.5, 2: 202.0}), compressed=True)
    assert_read_or_refused(tmp_path_factory.getbasetemp(), TABLES + apply_edits(data, edits))


def test_the_providers_flags_and_other_reports_in_the_same_file(tmp_path):
    messages = [
        encode_atovs(scanLineStatusFlagsForAtovs=1 << 23),  # do not use
        encode_atovs(scanLineStatusFlagsForAtovs=1 << 21),  # only a gap before it
        encode_atovs(**{"#1#channelQualityFlagsForAtovs": 1 << 22, "#2#channelQualityFlagsForAtovs": 1 << 20}),
        encode_atovs(fieldOfViewQualityFlagsForAtovs=1 << 20),  # bit 4 is channel 3's
    ]
    table = read_cleanly(tmp_path, b"".join([*messages, synop(1)]))
    assert table["variable"].tolist() == ["t", *["brightness_temperature"] * 12]
    assert table["channel"][1:4].tolist() == [1, 2, 3]
    assert "".join(flag[0] for flag in table["flag"][1:]) == "ppp" "ooo" "poo" "oop"  # fmt: skip


def test_ioda_with_a_variable_for_each_channel_needs_its_instrument_named(tmp_path):
    variables = PLACE | {f"ObsValue/brightness_temperature_{n}": ([200.0 + n, 1e9], "K") for n in (10, 9)}
    data = ioda(tmp_path, variables | {"MetaData/sensor_zenith_angle": ([-0.5, 0.1], "radian")})
    with pytest.warns(InputWarning, match="names no (sensor|satellite) for 2 brightness temperatures") as caught:
        assert set(read_bytes(tmp_path, data)["sensor"]) == {""}
    assert any("Set 'sensor'" in str(warning.message) for warning in caught)
    table = read_cleanly(tmp_path, data, sensor="AMSU-A", satellite=3)
    assert table[["station", "channel", "value"]].to_numpy().tolist() == [["amsua-3", 9, 209], ["amsua-3", 10, 210]]
    assert table["zenith"][0] == pytest.approx(28.648, abs=1e-3)


@pytest.mark.parametrize("format", ["csv", "netcdf"])
def test_radiances_come_back_from_our_own_files(sample_data, tmp_path, format):
    table = read_observations(sample_data / "radiances/amsa_55.bufr")[:100]
    write_observations(table, tmp_path / "file", format)
    pd.testing.assert_frame_equal(read_observations(tmp_path / "file"), table, check_dtype=False)


def test_a_users_table_may_spell_its_instrument_freely_and_others_keep_their_columns(tmp_path):
    header = "time,latitude,longitude,variable,value"
    text = f"{header},Sensor,Satellite,Channel\n2024-05-06T12:00Z,1,2,brightness_temperature,250,AMSU-A,NOAA-19,5\n"
    row = read_cleanly(tmp_path, text.encode()).iloc[0]
    assert row[["station", "platform", "sensor", "satellite", "channel"]].tolist() == [
        "amsua-223",
        "radiance",
        "amsua",
        223,
        5,
    ]
    assert np.isnan(row["zenith"])
    assert tuple(read_cleanly(tmp_path, f"{header}\n2024-05-06T12:00Z,1,2,t,250\n".encode())) == COLUMNS
