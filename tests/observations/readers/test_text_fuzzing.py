"""Whatever is done to a file, reading it gives a table or an InputError."""

import gzip
import io
import os
import struct
import zipfile
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cycleda import InputError, read_observations
from cycleda.observations.table import COLUMNS, make_table
from cycleda.observations.writers import write_observations
from tests.support import downloads

pytestmark = pytest.mark.filterwarnings("ignore::cycleda.InputWarning", "error::RuntimeWarning")

WIDE = b"id;date;time;lat;lon;elevation_m;altimeter_inHg;tmpf;dwpf\n" + b"A;13.02.2024;6:00;1,5;2;10;29,9;50;40\n" * 3
MET = b"ADPSFC A 20100101_120000 34.0 -118.4 10 61 24 -9999 NA 1.5\nADPUPA B 20100101_120000 1 2 3 TMP 500 1 NA 250\n"
IGRA = (
    b"#USM00072357 2020 01 02 12 1199    1 ncdc-gts ncdc-gts  351808  -974378\n"
    b"21  1530  50000  5700B -100B-9999    50   270   155 \n"
)
OB_ASCII = (
    b"TOTAL = 1, MISS. =-888888.,\nINFO_FMT = (A6,A19,A1,I2,3F3.0,A2)\n"
    b"SRFC_FMT = (6F2.0)\nEACH_FMT = (7(F4.0,I2,F2.0))\n"
    b"#--#\nFM-12 2020-01-02_00:00:00  1 10 20  5 A\n 1 0 1 1 0 1\n" + b" 280 0 1" * 7 + b"\n"
)
RECORDS = [
    b"obs_sequence", b"obs_type_definitions", struct.pack("<i", 0), struct.pack("<4i", 1, 0, 2, 2), b"observation",
    bytes(8), *[struct.pack("<d", 1), bytes(12), struct.pack("<3di", 1, 1, 1, 2), bytes(4), bytes(8), bytes(8)] * 2,
]  # fmt: skip
BINARY = b"".join(struct.pack("<i", len(body)) + body + struct.pack("<i", len(body)) for body in RECORDS)
ANNOTATED = (
    b"# Time zone: CET\nstation,time (local),tz,Lat,N/S,Lon (W),temp,temp_unit,temp_qc,wdir,wspd,rain_1h_mm,is_valid\n"
    b",,,deg,,,,,,deg,kt,,\n" + b"A,2024-07-01 07:00 EST,+01:00,33.5,S,70.5,50,F,0,WSW,calm,T,true\n" * 3
)
LONG_UNITS = b"time,lat,lon,variable,value (K),uom\n2024-07-01 07:00,1,2,t,3 degC,\n2024-07-01 07:00,1,2,Temp,50,F\n"
PROVIDERS = {
    f"{'wyoming' if name in ('WYOMING', 'WYOMING_LEVELS') else 'csv'}/{name}": text.encode()
    for name, text in vars(downloads).items()
    if name.isupper() and name not in ("SITE", "ECAD_STATIONS")
}
TABLES = {"csv/annotated": ANNOTATED, "csv/units": LONG_UNITS, **PROVIDERS}
UNPLACED = ("ISD_LITE", "GSOD_TEXT", "ECAD", "NDBC", "WYOMING_LEVELS")
PIECES = [
    b"",
    b"\n",
    b"\0",
    b'"',
    b"-",
    b",",
    b" ",
    b"9",
    b"9" * 12,
    b"1e999",
    b"nan",
    b"\xff\xff\xff\x7f",
    b"\xc2\xb2",
]
EDITS = st.lists(
    st.tuples(
        st.integers(0, 9999), st.sampled_from([0, 1, None, 10**6]), st.sampled_from(PIECES) | st.binary(max_size=4)
    ),
    min_size=1,
    max_size=3,
)


@pytest.fixture(scope="module")
def seeds(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fuzzing")
    table = make_table(
        time="2020-01-01", latitude=1, longitude=2, pressure=5e4, platform="sonde", variable=["t", "u"], value=[250, 3]
    )
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED) as stream:
        stream.writestr(zipfile.ZipInfo("a"), MET, zipfile.ZIP_DEFLATED)
    files = {"csv/wide": WIDE, "met": MET, "igra": IGRA, "ob_ascii": OB_ASCII, "obs_seq/binary": BINARY}
    files |= {"met/gzip": gzip.compress(MET, mtime=0), "met/zip": archive.getvalue()} | TABLES
    for name in ("csv", "netcdf", "little_r", "obs_seq"):
        write_observations(table, folder / name, name)
        files[name] = (folder / name).read_bytes()
    return folder / "file", files


@pytest.mark.parametrize(
    "name",
    [
        "csv",
        "csv/wide",
        "met",
        "met/gzip",
        "met/zip",
        "igra",
        "ob_ascii",
        "little_r",
        "obs_seq",
        "obs_seq/binary",
        "netcdf",
        *TABLES,
    ],
)
def test_only_input_errors_escape(seeds, name):
    path, files = seeds
    path.write_bytes(files[name])
    options = {"site": downloads.SITE, "reference_time": "2021030400"} if name.endswith(UNPLACED) else {}
    assert len(read_observations(path, strict=True, **options))

    @settings(max_examples=int(os.environ.get("CYCLEDA_FUZZ_EXAMPLES", "12" if name in TABLES else "40")))
    @given(EDITS)
    def check(edits):
        data = bytearray(files[name])
        for place, removed, piece in edits:
            start = place * 7919 % (len(data) + 1)
            data[start : start + (len(piece) if removed is None else removed)] = piece
        path.write_bytes(data)
        with suppress(InputError):
            table = read_observations(path, format=name.partition("/")[0], **options)
            assert tuple(table.columns[: len(COLUMNS)]) == COLUMNS
            assert len(table) <= len(data)

    check()
