import shutil
from datetime import UTC, date, datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure

from cycleda.settings.precipitation import Precipitation, load_precipitation
from cycleda.settings.reference import _tables
from cycleda.settings.templates import template_path
from cycleda.store import provenance
from tests.precipitation.world import World
from tests.support.runs import output_bytes, rewritten_files, write_stamps

DOCS = Path(__file__).parents[2] / "docs"


@pytest.fixture
def world(tmp_path):
    return World(tmp_path)


@pytest.fixture(autouse=True)
def without_drawing(request, monkeypatch):
    if "drawn" not in request.node.name:
        for name in ("plot_day", "plot_station_gains"):
            monkeypatch.setattr(f"cycleda.report.precipitation.{name}", lambda *_: Figure((1, 1)))


def test_the_maps_are_cf_and_the_report_is_drawn(world, command):
    world.stations.loc["<b>G</b>"], world.totals["<b>G</b>"] = (40, 0), 5000.0
    world.save()
    done = command(*world.arguments("regrid_degrees=2", "day_ends=31h", "end=1998-06-01", "name=<i>mine</i>"))
    assert (done.code, "Warning" in done.err) == (0, False), done.err
    day, pixels = (xr.load_dataset(world.out / kind / "1998-06-01.nc") for kind in ("maps", "regridded"))
    assert day["time_bounds"][0].values.astype("datetime64[h]").astype(str).tolist() == [
        "1998-06-01T07",
        "1998-06-02T07",
    ]
    assert (day["precip"].standard_name, day["precip"].units) == ("precipitation_amount", "kg m-2")
    assert (day["gauge_count"] == 12).all() and (day["precip_lower"] >= 0).all()
    totals = [float((each["precip"] * each["cell_area"]).sum()) for each in (day, pixels)]
    assert totals[0] == pytest.approx(totals[1], 1e-6)
    page = (world.out / "report/index.html").read_text()
    assert page.count("data:image/png") == 2 and "&lt;b&gt;G" in page and "<b>" not in page and "<i>" not in page
    assert pd.read_csv(world.out / "scores.csv")["method"].tolist() == ["hybrid", "letkf", "oi", "idw", "background"]


def test_a_resume_redoes_only_what_is_lost_or_changed(world, command):
    assert command(*world.arguments()).code == 0
    before, first = write_stamps(world.out), output_bytes(world.out)
    assert "already up to date" in command(*world.arguments()).out
    (world.out / "maps/1998-06-01.nc").write_bytes(first["maps/1998-06-01.nc"][:-9])
    command(*world.arguments())
    assert rewritten_files(world.out, before) == ["feedback/1998-06-01.nc", "maps/1998-06-01.nc"]
    assert output_bytes(world.out) == first

    before, world.totals.iloc[2, 0] = write_stamps(world.out), 33.3
    world.save()
    command(*world.arguments())
    assert rewritten_files(world.out, before) == [f"{kind}/1998-06-03.nc" for kind in ("feedback", "gauges", "maps")]
    before = write_stamps(world.out)
    command(*world.arguments("cross_validation=null"))
    assert {Path(name).parent.name for name in rewritten_files(world.out, before)} == {"feedback"}


def test_a_day_waits_for_its_gauges_and_a_failed_one_stops_no_other(world, command, monkeypatch):
    world.totals.iloc[0] = np.nan
    world.save()
    write = provenance.write

    def failing(path, *rest):
        if path.match("maps/1998-06-02.nc"):
            raise OSError("No space left")
        write(path, *rest)

    with monkeypatch.context() as patch:
        patch.setattr(provenance, "write", failing)
        failed = command(*world.arguments("executor.retries=0"))
    assert failed.code == 1 and "No space left. Not mapped were 1 day: 1998-06-02" in failed.err
    assert "no gauge has a total on 1 day: 1998-06-01" in failed.err
    assert [path.stem for path in world.out.glob("maps/*")] == ["1998-06-03"]
    world.totals.iloc[0] = 5000.0
    world.save()
    assert "all were rejected on 1 day: 1998-06-01" in command(*world.arguments()).err
    assert sorted(path.stem for path in world.out.glob("maps/*")) == ["1998-06-02", "1998-06-03"]
    assert "already up to date" in command(*world.arguments()).out


def test_gauges_outside_the_grid_are_named(world, command):
    world.stations.loc["G3"] = 28, -16
    world.save()
    done = command(*world.arguments("end=1998-06-01"))
    assert done.code == 0 and "1 gauge outside the grid (38 to 43 N, -4 to 3 E): 'G3'" in done.err
    world.stations.columns = world.stations.columns[::-1]
    world.save()
    refused = command(*world.arguments())
    assert refused.code == 2 and "every gauge lies outside the grid" in refused.err


@pytest.mark.parametrize(
    ("setting", "said"),
    [
        ("background.minimum_members=91", "background.minimum_members: days and years give at most 90"),
        ("end=2010-01-01", "archive.nc: the archive is too short for 2003-"),
        ("end=1998-05-01", "end: 1998-05-01 is before the start"),
        ("start=1998-06-01T06", "give the hour as day_ends"),
        ("analysis.method=kriging", "analysis.method: 'kriging' is not a choice"),
        ("gauges.encoding=klingon", "gauges.0.encoding"),
        ("gauges.units=furlong", "'furlong' is not a unit of rain"),
        ("gauges.path=nowhere.csv", "gauges.0.path: there is no file"),
        ("gauges.path=${NOT_SET_ANYWHERE}/a", "/a: the variable NOT_SET_ANYWHERE is not set"),
        ("background.archive=gauges.csv", "gauges.csv is neither GRIB nor netCDF"),
        ("background.forecast=archive.nc", "either an archive or a forecast"),
        ("regrid_degrees=0.7", "must divide 180"),
    ],
)
def test_bad_settings(world, command, setting, said):
    refused = command(*world.arguments(setting))
    assert (refused.code, said in refused.err) == (2, True), refused.err
    assert not output_bytes(world.out)


def test_a_directory_is_never_taken_over(world, command):
    assert "holds no maps of ours" in command(*world.arguments(out=world.folder)).err
    command(*world.arguments("end=1998-06-01"))
    assert "analysis.method was hybrid and is now oi" in command(*world.arguments("analysis.method=oi")).err
    record = world.out / "precipitation.yaml"
    assert command("precip", record, "--out", world.out).out.count("already up to date") == 1
    record.write_text(record.read_text().replace("format: 1", "format: 2"))
    assert "format 2 is newer" in command(*world.arguments()).err


def test_a_day_is_due_after_its_end_and_the_delay(world):
    settings = load_precipitation(world.file, ["end=null", "day_ends=31h", "schedule.delay=2h"])
    assert settings.days(datetime(1998, 6, 2, 8, 59, tzinfo=UTC)) == []
    assert settings.days(datetime(1998, 6, 3, 9, tzinfo=UTC)) == [date(1998, 6, 1), date(1998, 6, 2)]


def test_the_template_is_valid_once_its_files_exist(world, command):
    shutil.copy(template_path("gauges"), world.file)
    (world.folder / "archive").mkdir()
    (world.folder / "archive.nc").rename(world.folder / "archive/all.nc")
    changes = [f"--set={item}" for item in ("start=1998-06-01", "end=1998-06-01", "background.years=3")]
    assert "90 to 90 members" in command("check", world.file, *changes).out
    assert command("run", world.file, "--out", world.out, *changes).code == 0
    rain = xr.load_dataset(world.out / "maps/1998-06-01.nc")["precip"]
    assert rain.shape == (1, 6, 8) and (rain >= 0).all()
    assert 0.5 < rain.mean() / world.totals.iloc[0].mean() < 2


def test_the_manual_lists_every_setting():
    manual = (DOCS / "precipitation.md").read_text()
    for table in _tables(Precipitation, "Top level", ""):
        if table.startswith("## `executor"):
            break
        assert table.startswith("## ") or table in manual


def test_west_coast_gauges_improve_on_the_forecast(sample_data, tmp_path, command, monkeypatch):
    monkeypatch.setenv("CYCLEDA_SAMPLE_DATA", str(sample_data))
    assert command("precip", DOCS / "examples/westcoast-gauges.yaml", "--out", tmp_path).code == 0
    scores = pd.read_csv(tmp_path / "scores.csv", index_col=0)
    assert (scores.loc[["hybrid", "letkf"], ["rmsd", "mad"]] < 0.85 * scores.loc["background", ["rmsd", "mad"]]).all(
        axis=None
    )


def test_aemets_raw_files_give_the_maps_of_the_clean_table(sample_data, tmp_path, command, monkeypatch):
    monkeypatch.setenv("CYCLEDA_SAMPLE_DATA", str(sample_data))
    folder, example = sample_data / "precip/iberia", DOCS / "examples/iberia-gauges.yaml"
    clean = f"gauges={{path: '{folder}/aemet_daily_precip_1979-2010.csv.gz', stations: '{folder}/aemet_stations.csv'}}"
    for name, changes in (("raw", []), ("clean", ["--set", clean])):
        assert command("precip", example, "--out", tmp_path / name, "--set", "end=1996-01-02", *changes).code == 0
    for file in ("maps/1996-01-01.nc", "regridded/1996-01-02.nc"):
        xr.testing.assert_equal(*(xr.load_dataset(tmp_path / name / file) for name in ("raw", "clean")))
