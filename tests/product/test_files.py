"""The product of one run."""

import json
import shutil
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr
from pytest import approx

from cycleda import open_fields
from cycleda.analysis.covariance.generic import generic_covariance
from cycleda.gridded.states import model_state
from cycleda.gridded.vertical import compute_level_pressure, to_pressure_levels
from cycleda.settings.loading import load_experiment
from cycleda.stages import method_inputs
from cycleda.store.product import provenance_attributes
from cycleda.store.status import run_status
from tests.support.runs import output_bytes, rewritten_files, write_stamps
from tests.support.wrf import install_fake_wrf

HOUR = np.timedelta64(1, "h")
LONG = {"forecasts": {"length": "36h", "every": "12h"}}
ANALYSES = [f"analysis_20100101{hour}.nc" for hour in ("00", "06", "12")]


def cf_complaints(path):
    from compliance_checker.cf.cf import CF1_8Check
    from compliance_checker.suite import CheckSuite

    suite = CheckSuite()
    suite.checkers = {"cf:1.8": CF1_8Check}
    with netCDF4.Dataset(path) as file:
        results, errors = suite.run_all(file, ["cf:1.8"], skip_checks=[])["cf:1.8"]
    assert not errors and len(results) > 10
    return [message for result in results for message in result.msgs if result.value[0] < result.value[1]]


def members(run, stage, cycle="2010010106"):
    return [xr.load_dataset(path) for path in sorted((run / "cycles" / cycle / stage).glob("member_*"))]


@pytest.mark.parametrize("globe", [False, True])
def test_it_is_cf_and_opens_everywhere(ran, globe, tmp_path):
    product = {"attributes": {"institution": "Météo <&>", "title": "Ours"}}
    run = ran(model={"kind": "breeze", "globe": globe}, product=product, verification=LONG)
    paths, longer = sorted(run.glob("product/*.nc")), sorted(run.glob("product/reforecasts/*.nc"))
    assert [path.name for path in paths] == ANALYSES and len(longer) == 2
    assert not "\n".join(cf_complaints(paths[0]) + cf_complaints(longer[0]))
    with netCDF4.Dataset(spoilt := shutil.copy(paths[0], tmp_path), "a") as file:
        file["t"].units = "m"
    assert cf_complaints(spoilt)

    with xr.open_mfdataset(paths) as joined, open_fields(paths) as ours:
        assert list(joined.pressure / 100) == [925, 850, 700, 500, 300, 200, 100, 50]
        assert joined.t.shape == joined.z_spread.shape == (3, 8, 6, 12) and joined.latitude.ndim == 2 - globe
        assert (joined.institution, joined.title) == ("Météo <&>", "Ours") and (joined.observations > 50).all()
        assert (joined.time_bounds.values == joined.time.values[:, None] - [6 * HOUR, 0 * HOUR]).all()
        assert (joined.u.isnull() == ((joined.pressure > joined.ps) | (joined.pressure < 7000))).all()
        assert joined.u.sel(pressure=85000).isnull().any()
        assert set(ours) == {"u", "v", "t", "z", "q", "ps", "precip"} and (ours.precip_period == 6 * HOUR).all()
        for name in ours:
            np.testing.assert_array_equal(ours[name], joined.sortby("pressure")[name])
    with xr.open_mfdataset(longer) as joined, open_fields(longer, reference_time="2010-01-01T12") as ours:
        assert joined.u.shape == (6, 2, 8, 6, 12)
        assert list((ours.time - ours.reference_time) / HOUR) == [6, 12, 18, 24, 30, 36]
        assert (ours.precip_period == 6 * HOUR).all() and (joined.time[:, 1].values == ours.time.values).all()
        np.testing.assert_array_equal(ours.precip, joined.precip[:, 1])


def test_its_numbers(ran):
    run = ran(product={}, verification=LONG)
    product = xr.load_dataset(run / "product/analysis_2010010106.nc").isel(time=0)

    def at_500(state):
        pressure = state.level_a + state.level_b * state.ps[2, 4]
        return np.interp(np.log(5e4), np.log(pressure), state.u[:, 2, 4])

    point, winds = product.sel(pressure=5e4).isel(y=2, x=4), list(map(at_500, members(run, "analysis")))
    assert point.u == approx(at_500(xr.load_dataset(run / "cycles/2010010106/analysis/mean.nc")), rel=1e-5)
    assert point.u_spread == approx(np.std(winds, ddof=1), rel=1e-5)
    rain = np.array([member.precip for member in members(run, "background")])
    assert product.precip.values == approx(rain.mean(axis=0))
    assert product.precip_spread.values == approx(rain.std(axis=0, ddof=1), rel=1e-4)

    start = xr.load_dataset(run / "cycles/2010010112/analysis/mean.nc")
    forecast = xr.load_dataset(run / "product/reforecasts/reforecast_2010010112.nc").isel(reference_time=0)
    assert forecast.precip.values == approx(np.broadcast_to(6 * np.abs(start.u[-1] - 10), (6, 6, 12)), abs=1e-4)
    assert forecast.v.sel(pressure=1e4)[3, 0, 4] != forecast.v.sel(pressure=1e4)[2, 0, 4]


def test_switched_on_later_exported_and_repaired_it_has_the_same_bytes(ran, command, tmp_path):
    run = ran(verification=LONG)
    before = write_stamps(run)
    assert command("export", run, "--out", tmp_path / "public").out.endswith("3 analyses and 2 reforecasts.\n")
    assert write_stamps(run) == before
    ran(verification=LONG, product={})
    assert all(name.startswith("product/") for name in rewritten_files(run, before))
    assert output_bytes(run / "product") == output_bytes(tmp_path / "public")

    (run / "product" / ANALYSES[1]).write_bytes(b"CDF")
    before = write_stamps(run)
    assert run_status(run)["counts"] == {"done": 2, "damaged": 1}
    ran(verification=LONG, product={})
    assert command("export", run).code == 0 and rewritten_files(run, before) == [f"product/{ANALYSES[1]}"]
    assert output_bytes(run / "product") == output_bytes(tmp_path / "public")


def test_a_rerun_refreshes_its_files_and_stale_cycles_are_not_exported(ran, command, tmp_path):
    run = ran(product={}, verification=LONG)
    before = write_stamps(run / "product")
    assert command("rerun", run, "--cycle", "2010010100").code == 0
    assert rewritten_files(run / "product", before) == [ANALYSES[0], "reforecasts/reforecast_2010010100.nc"]
    outcome = command("export", run)
    assert "2 cycles are stale" in outcome.err and "3 files that are no part" in outcome.err
    ran(product={})
    assert sorted(output_bytes(run / "product")) == [*ANALYSES, "reforecasts/reforecast_2010010100.nc"]
    assert len(rewritten_files(run / "product", before)) == 4


def test_retention_waits_for_the_product_and_no_later_change_loses_its_spread(ran, command, tmp_path):
    tight = {"retention": {"keep_cycles": 1}, "cycles": 4}
    run = ran(product={}, **tight)
    assert not members(run, "analysis", "2010010100")
    whole = xr.load_dataset(run / "product" / ANALYSES[0])
    assert (whole.u_spread.isnull() == whole.u.isnull()).all() and whole.precip.notnull().all()
    ran(product={"attributes": {"license": "CC-BY-4.0"}}, **tight)
    xr.testing.assert_equal(renamed := xr.load_dataset(run / "product" / ANALYSES[0]), whole)
    assert renamed.license == "CC-BY-4.0"

    outcome = command("export", run, "--out", tmp_path / "more", "--set", "product.levels_hpa=[400, 500]")
    more = xr.load_dataset(tmp_path / "more" / ANALYSES[0])
    assert "retention removed the members" in outcome.err and more.u.notnull().all()
    assert more.u_spread.sel(pressure=4e4).isnull().all()
    xr.testing.assert_equal(more.sel(pressure=5e4), whole.sel(pressure=5e4))

    late = ran("late", **tight)
    assert "retention removed the members" in command("export", late).err
    with xr.open_mfdataset(sorted(late.glob("product/*.nc"))) as joined:
        assert joined.precip.notnull().all(["y", "x"]).values.tolist() == [False, False, False, True]
        assert joined.t_spread.notnull().any(["pressure", "y", "x"]).values.tolist() == [False, False, True, True]


def test_one_member_has_no_spread_and_the_spin_up_no_files(ran):
    run = ran(ensemble={"size": 1}, analysis={"method": "none"}, product={"spin_up": "12h"})
    (path,) = run.glob("product/*.nc")
    assert path.name == ANALYSES[2]
    assert set(xr.load_dataset(path)) == {*"uvtzq", "ps", "precip", "observations", "reanalysis_weight", "time_bounds"}


@pytest.mark.parametrize(
    "file",
    [
        "cycles/{time:%Y%m%d%H}/analysis/mean.nc",
        "product/analysis_{time:%Y%m%d%H}.nc",
    ],
)
def test_a_run_serves_as_reanalysis_and_a_cycle_that_went_without_shows(ran, monkeypatch, file):
    monkeypatch.setattr(
        method_inputs, "default_covariance", lambda model, *_: generic_covariance(model.example(), "univariate")
    )
    pattern = str(ran("global", cycles=1, product={}) / file)
    run = ran(
        cycles=2, product={}, analysis={"method": "advhg", "reanalysis": {"path": pattern, "when_missing": "continue"}}
    )
    with xr.open_mfdataset(sorted(run.glob("product/*.nc"))) as joined:
        assert joined.reanalysis_weight.values.tolist() == [0, 0.5]


def test_a_runs_own_files_open_with_their_time_and_pressures(ran):
    path = ran(cycles=1) / "cycles/2010010100/analysis/member_001.nc"
    fields, raw = open_fields(path), xr.load_dataset(path)
    assert fields.time.values == np.datetime64("2010-01-01T00") and set(fields) == {*"uvtqp", "ps", "orography"}
    assert fields.p.values[0] == approx((raw.level_a + raw.level_b * raw.ps).values)
    assert fields.p.values[0] == approx(compute_level_pressure(raw).values)
    state = model_state(fields, raw)
    assert (state.level_a == raw.level_a).all()
    for name in ("u", "t", "ps"):
        assert state[name].values == approx(raw[name].values, rel=1e-4, abs=1e-3)


def test_the_provenance_names_no_folder_or_password(experiment):
    sources = [{"path": "https://ann:secret@data.example/a/{time:%H}.bufr?key=secret"}, {"path": "private/sondes.csv"}]
    given = load_experiment(experiment(twin=None, observations={"sources": sources}))
    attributes = provenance_attributes(given, given.start)
    settings = json.loads(attributes["cycleda_settings"])
    assert [source["path"] for source in settings["observations"]["sources"]] == ["{time:%H}.bufr", "sondes.csv"]
    assert settings["analysis"]["localization"]["sigma_km"] == 300 and "real observations" in attributes["source"]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"product": {"levels_hpa": [50000]}}, "product.levels_hpa.0: it should be less than or equal to 1100"),
        ({"product": {"levels_hpa": []}}, "product.levels_hpa"),
        ({"product": {"attributes": {"my title": "x"}}}, "product.attributes.my title: CF does not allow"),
        ({"product": {"attributes": {"cycleda_seal": "x"}}}, "writes this attribute itself"),
        ({"product": {}, "model": "lorenz96"}, "product: Lorenz-96 has no pressure levels"),
    ],
)
def test_bad_settings(experiment, command, changes, words):
    outcome = command("check", experiment(**changes))
    assert outcome.code == 2 and words in outcome.err


def test_bad_exports(ran, command, toy, tmp_path):
    run, mine = ran(product={}, cycles=1), tmp_path / "own" / ANALYSES[0]
    mine.parent.mkdir()
    mine.write_text("my own")
    assert command(*toy.arguments("cycles=1")).code == 0
    for arguments, words in [
        ([toy.run], "Lorenz-96 has no pressure levels"),
        ([tmp_path], "not a run directory"),
        ([run, "--out", mine.parent], "cycleda did not write this"),
        ([run, "--out", mine], "Choose a directory"),
        ([run, "--set", "product.levels_hpa=[500]"], "Choose another --out"),
        ([run, "--out", tmp_path / "new", "--set", "seed=2"], "only the product can be set"),
        ([run, "--out", tmp_path / "new", "--set", "product.spin_up=1d"], "no cycle is done after the spin-up"),
        ([run, run], "needs a folder of its own"),
    ]:
        outcome = command("export", *arguments)
        assert outcome.code == 2 and words in outcome.err, outcome.err
    assert mine.read_text() == "my own" and not (tmp_path / "new").exists() and not (tmp_path / "product").exists()


@pytest.mark.system
def test_a_wrf_run(sample_data, command, tmp_path, monkeypatch):
    """The stand-in leaves the weather of the wrfinput files, whose heights WRF's own real.exe computed."""
    monkeypatch.setenv("CYCLEDA_SAMPLE_DATA", str(sample_data))
    monkeypatch.setenv("CYCLEDA_WRF_DIR", str(install_fake_wrf(tmp_path / "wrf")))
    changes = ("executor.kind=inline", "ensemble.size=2", "cycles=1", "analysis.method=none", "product={}")
    example = Path(__file__).parents[2] / "docs/examples/bob1991-wrf.yaml"
    outcome = command("run", example, "--out", tmp_path / "run", *(f"--set={change}" for change in changes))
    assert outcome.code == 0, outcome.err
    (path,) = (tmp_path / "run").glob("product/*.nc")
    assert cf_complaints(path) == [] and str(tmp_path) not in xr.load_dataset(path).cycleda_settings
    ours = open_fields(path).sel(pressure=5e4)
    given = to_pressure_levels(open_fields(sample_data / "wrf_runs/bob1991/wrfinput_d01_1991-08-19_00.nc"), [5e4])
    assert (ours.latitude == given.latitude).all() and "precip" in ours
    for name, most in {"z": 5, "t": 0.3, "u": 0.5, "v": 0.5}.items():
        assert np.sqrt(np.square(ours[name].values - given[name].values[:, 0]).mean()) < most
    (member,) = (tmp_path / "run").glob("cycles/*/analysis/member_001.nc")
    assert {*"uvtqp", "ps"} <= set(open_fields(member))
