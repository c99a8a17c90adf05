import io
import re

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread

from cycleda import read_observations
from cycleda.report.coverage import plot_coverage
from tests.observations.synthetic import rows

TABLE = rows(
    platform=["sonde", "sonde", "sonde", "ship"],
    station=["007", "007", "B", "C"],
    latitude=[40, 40, 0, -30],
    longitude=[20, 20, 0, 100],
    value=[280, 518, 270, 290],
)


@pytest.fixture
def file(tmp_path):
    TABLE.to_csv(tmp_path / "in.csv", index=False)
    return tmp_path / "in.csv"


def lines(outcome):
    assert outcome.code == 0, outcome.err
    return [" ".join(line.split()) for line in outcome.out.splitlines()]


def test_the_summary_counts_and_explains(file, command):
    shown = lines(command("obs", file))
    assert shown[0].startswith("4 values from 3 stations, 2020-01-01T12:00:00Z")
    assert "ship t 1 1 1" in shown and "sonde t 3 2 1 1 range, 1 null_position" in shown
    assert "range 1 it, or its level, cannot occur in nature" in shown
    assert "duplicate 2 it repeats another value" in lines(command("obs", file, file))


def test_csv_gives_the_rows_as_decoded(file, command):
    found = pd.read_csv(io.StringIO(command("obs", file, "--csv").out), dtype={"station": str})
    assert found[["station", "value", "flag"]].equals(TABLE[["station", "value", "flag"]])


@pytest.mark.parametrize("arguments", [["out.nc"], ["out.txt", "--format", "CSV"]])
def test_conversion_keeps_every_row(file, command, tmp_path, arguments):
    assert command("obs", file, "--out", tmp_path / arguments[0], *arguments[1:]).code == 0
    pd.testing.assert_frame_equal(read_observations(tmp_path / arguments[0]), TABLE)


def test_options_reach_the_reader(tmp_path, command):
    (tmp_path / "wide.csv").write_text("time,lat,lon,warmth\n2020-01-01 12:00,10,20,68\n")
    options = ["--set", "columns.t={name: warmth, unit: degF}", "--set", "platform=buoy"]
    for name, header in (("time", "time"), ("latitude", "lat"), ("longitude", "lon")):
        options += ["--set", f"columns.{name}={header}"]
    found = pd.read_csv(io.StringIO(command("obs", tmp_path / "wide.csv", "--csv", *options).out))
    assert found.loc[0, "platform"] == "buoy" and found.loc[0, "value"] == pytest.approx(293.15)


def test_the_map_shows_each_platform_where_it_is(file, command, tmp_path):
    assert command("obs", file, "--map", tmp_path / "map.png").code == 0
    assert imread(tmp_path / "map.png").std() > 0
    (axes,) = plot_coverage(TABLE, np.array([True, False, False, True])).axes
    drawn = {dots.get_label(): dots.get_offsets().tolist() for dots in axes.collections[1:]}
    assert drawn == {"not usable: 2": [[20, 40], [0, 0]], "ship: 1": [[100, -30]], "sonde: 1": [[20, 40]]}


def test_an_empty_file_is_a_warning(tmp_path, command):
    (tmp_path / "empty").touch()
    outcome = command("obs", tmp_path / "empty", "--map", tmp_path / "map.svg")
    assert lines(outcome) == ["0 values from 0 stations"] and "holds no observations" in outcome.err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["absent.csv"], "absent.csv: there is no such file"),
        (["--set", "strct=true"], "--set: strct: unknown key. Did you mean 'strict'"),
        (["--format", "csv"], "Add --out FILE"),
        (["--out", "x.dat"], "x.dat: its name does not tell the format"),
        (["--out", "x", "--format", "netcfd"], "Did you mean 'netcdf'"),
        (["--out", "in.csv"], "would overwrite"),
        (["--map", "x.doc"], "x.doc: a map's name must end in"),
        (["--map", "in.csv/x.png"], "cannot write it"),
    ],
)
def test_a_mistake_gets_one_message_and_writes_nothing(file, command, monkeypatch, arguments, message):
    monkeypatch.chdir(file.parent)
    outcome = command("obs", file, *arguments)
    assert outcome.code == 2 and re.search(message, outcome.err) and not outcome.out
    assert list(file.parent.iterdir()) == [file]


def test_bobs_surface_reports_without_a_position_are_all_flagged(sample_data, command):
    path = sample_data / "obs" / "bob1991" / "surface.csv.gz"
    raw = pd.read_csv(path).query("latitude == 0 and longitude == 0")
    (line,) = [line for line in lines(command("obs", path)) if re.match(r"\w+ t ", line)]
    assert len(raw) == 8519 and f"{raw['temperature_F'].count():,} null_position" in line
