"""Limits of docs/limits.md that no other test exceeds at their full size."""

import gzip
import io
import zipfile

import pytest

from cycleda import InputError, read_observations
from cycleda.base.isolation import MAX_MEMORY_BYTES, run_isolated
from cycleda.models.cloud.sounding_files import MAX_TEXT_BYTES
from cycleda.models.wrf.namelist import Namelist
from cycleda.settings.loading import load_experiment
from cycleda.settings.templates import template_path
from cycleda.stages.preflight import preflight
from tests.manual.test_limits import STATED_LIMITS
from tests.observations.readers import ncep_encoder, test_obs_seq, test_wmo_bufr


def exceed(start):
    return 1 + next(most for row, most in STATED_LIMITS.items() if row.startswith(start))


@pytest.mark.parametrize(
    ("template", "overrides", "said"),
    [
        ("lorenz96", [f"cycles={exceed('Cycles')}"], "cycles: .*1000000"),
        ("global-twin", [f"product.levels_hpa={list(range(100, 100 + exceed('Pressure levels')))}"], "at most 200"),
        ("lorenz96", [f"verification.forecasts.length={6 * exceed('Cycles that a long')}h"], "1 to 1,000 whole times"),
        ("radar-twin", ["model.columns=1000", "model.rows=501", "model.levels=40"], "the limit is 20,000,000"),
    ],
    ids=["cycles", "levels", "leads", "cells"],
)
def test_settings(template, overrides, said):
    with pytest.raises(InputError, match=said):
        load_experiment(template_path(template), overrides)


def test_a_namelist(tmp_path):
    (tmp_path / "namelist.input").write_bytes(b" " * exceed("Bytes of a namelist"))
    with pytest.raises(InputError, match="at most 200 kB"):
        Namelist.read(tmp_path / "namelist.input")


def test_an_input_sounding(tmp_path):
    (path := tmp_path / "input_sounding").write_text("1000 300 14\n" + "100 300 14 0 0\n" * (MAX_TEXT_BYTES // 15))
    with pytest.raises(InputError, match="may have 5,000,000 bytes"):
        preflight(load_experiment(template_path("radar-twin"), [f"model.sounding={{path: {path}}}"]))


def test_megabytes(tmp_path):
    with (tmp_path / "sparse").open("wb") as file:
        file.truncate(1_000_000 * (exceed("Megabytes") - 1) + 1)
    with pytest.raises(InputError, match="over 2000 MB"):
        read_observations(tmp_path / "sparse")


def test_expansion(tmp_path):
    (tmp_path / "a.gz").write_bytes(gzip.compress(bytes(1_000_000)) * 65)
    with pytest.raises(InputError, match="expands over 200 times"):
        read_observations(tmp_path / "a.gz")


def test_files_in_an_archive(tmp_path):
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        for number in range(exceed("Files in an")):
            archive.writestr(str(number), b"")
    (tmp_path / "a.zip").write_bytes(content.getvalue())
    with pytest.raises(InputError, match="over 10000 files"):
        read_observations(tmp_path / "a.zip")


def test_model_equivalents(tmp_path):
    count = exceed("Model equivalents")
    given = b"external_FO %d 3\n" % count + b"250\n" * count
    (tmp_path / "seq").write_bytes(test_obs_seq.text().replace(b"external_FO       2       3\n249\n251\n", given))
    with pytest.raises(InputError, match="over 1000 external model equivalents"):
        read_observations(tmp_path / "seq")


def test_prepbufr_templates(tmp_path):
    report = ncep_encoder.report({"POB": 500, "UOB": 3, "VOB": 4}, TYP=220)
    usual = [63000, ncep_encoder.REPORT, 102000, 31001, 206001, 63255]
    messages = [ncep_encoder.message(102, usual + [201000] * n, 1, report) for n in range(exceed("PrepBUFR templates"))]
    (path := tmp_path / "prepbufr").write_bytes(ncep_encoder.tables() + b"".join(messages[:-1]))
    assert len(read_observations(path, strict=True)) == 2 * 256
    path.write_bytes(ncep_encoder.tables() + b"".join(messages))
    with pytest.raises(InputError, match="limit of 256 templates"):
        read_observations(path, strict=True)


def test_prepbufr_values(tmp_path):
    """Each report is 50,000 values of one bit."""
    count = exceed("PrepBUFR values") // 50_000 + 1
    message = ncep_encoder.message(102, [101000, 31002, 63255], count, ((50_000).to_bytes(2) + bytes(6250)) * count)
    (tmp_path / "prepbufr").write_bytes(ncep_encoder.tables() + message)
    with pytest.raises(InputError, match="limit of 4000000 values"):
        read_observations(tmp_path / "prepbufr", strict=True)


@pytest.mark.system
def test_prepbufr_levels(tmp_path):
    """Each report is a pressure and 50,000 levels of one bit."""
    tables = ncep_encoder.tables(elements={"CAT": (ncep_encoder.ELEMENTS["CAT"][0], "CODE TABLE", 0, 0, 1)})
    pressure, category = ncep_encoder.codes(["POB", "CAT"])
    report = bytes(3) + (50_000).to_bytes(2) + bytes(6250)
    message = ncep_encoder.message(102, [pressure, 101000, 31002, category], 70, report * 70)
    (tmp_path / "prepbufr").write_bytes(tables + message * (exceed("PrepBUFR levels") // 3_500_000 + 1))
    with pytest.raises(InputError, match="limit of 10000000 levels"):
        read_observations(tmp_path / "prepbufr")


@pytest.mark.system
def test_wmo_bufr_values(tmp_path):
    subsets = exceed("WMO BUFR values") // 400 + 1
    (tmp_path / "bufr").write_bytes(
        test_wmo_bufr.encode(0, [301011, 301012, 301021, *[12101] * 400], {}, subsets=subsets, compressed=True)
    )
    with pytest.raises(InputError, match="limit of 20000000 values"):
        read_observations(tmp_path / "bufr", strict=True)


@pytest.mark.system
def test_the_cpu_time_of_a_decoding_process(tmp_path):
    lines = ["import time", "def serve(seconds):", "    yield 'begun'"]
    lines += ["    while time.process_time() < seconds: pass", "    yield 'ended'"]
    (tmp_path / "worker.py").write_text("\n".join(lines))
    assert list(run_isolated(tmp_path / "worker.py", exceed("CPU seconds") + 1)) == ["begun"]


def test_the_memory_of_a_decoding_process(tmp_path):
    """The pages are only mapped, so the test needs no memory."""
    lines = ["import mmap", "def serve(sizes):", "    for size in sizes:"]
    lines += ["        yield len(mmap.mmap(-1, size, mmap.MAP_PRIVATE, prot=0))"]
    (tmp_path / "worker.py").write_text("\n".join(lines))
    sizes = [MAX_MEMORY_BYTES // 2, MAX_MEMORY_BYTES + 1]
    assert list(run_isolated(tmp_path / "worker.py", sizes)) == sizes[:1]
