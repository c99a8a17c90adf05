"""docs/examples/plugin, installed as a user would install it."""

import io
import itertools
import os
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from cycleda import InputError, read_observations
from cycleda.base.errors import RunError
from cycleda.grids.regional import RegionalGrid
from cycleda.models import MODELS
from cycleda.observations.operators import OPERATORS
from cycleda.observations.operators.hofx import observe
from cycleda.observations.qc.filters import QUALITY_FILTERS, QualityFilter
from cycleda.observations.qc.flags import flag_reasons
from cycleda.observations.readers import READERS
from cycleda.verification.summary import customary_unit
from tests.observations.synthetic import flags, rows
from tests.support.atmospheres import balanced_ensemble
from tests.support.runs import output_bytes, rewritten_files, run_cycleda, write_stamps

EXAMPLE = Path(__file__).parents[2] / "docs/examples/plugin"
EXPERIMENT = EXAMPLE / "sensors.yaml"


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """setuptools itself turns the example's pyproject.toml into entry points. This needs no network."""
    folder = shutil.copytree(EXAMPLE, tmp_path_factory.mktemp("example") / "site")
    build = [sys.executable, "-c", "import setuptools; setuptools.setup()", "egg_info"]
    done = subprocess.run(build, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return folder


@pytest.fixture
def install(monkeypatch):
    """Puts a folder on this process's path, until the test ends."""

    def forget():
        for registry in (MODELS, READERS, OPERATORS, QUALITY_FILTERS):
            vars(registry).pop("_outside", None)
            registry._loaded.clear()

    yield lambda folder: (monkeypatch.syspath_prepend(folder), forget())
    monkeypatch.undo()
    forget()


@pytest.fixture
def installed(install, site):
    install(site)


@pytest.mark.parametrize("part", ["model", "reader", "operator", "filter", "method"])
def test_each_part_is_one_short_file_of_public_names_that_passes_its_contract(installed, part):
    lines = (EXAMPLE / f"cycleda_example/{part}.py").read_text().splitlines()
    assert len(lines) < 60
    assert {line.split()[1] for line in lines if line.startswith(("from cycleda", "import cycleda"))} == {
        "cycleda.extend"
    }
    runpy.run_path(str(EXAMPLE / "test_example.py"))[f"test_the_{part}"]()


def test_the_three_make_a_run_that_resumes(installed, command, tmp_path):
    run = tmp_path / "run"
    done = command("run", EXPERIMENT, "--out", run, "--set", "cycles=1")
    assert done.code == 0, done.err
    before = write_stamps(run)
    assert command("run", EXPERIMENT, "--out", run).code == 0
    assert not set(rewritten_files(run, before)) & set(before)
    first, second = (read_observations(run / f"cycles/20000101{hour}/feedback.nc") for hour in ("00", "06"))
    assert list(first["flag"]) == ["assimilated"] * 2 + ["stuck"] * 3
    assert list(second["flag"]) == ["assimilated"] * 3
    assert (second["o_minus_a"].abs() < second["o_minus_b"].abs()).all()
    assert xr.load_dataset(run / "cycles/2000010106/analysis/mean.nc").sizes == {"point": 64}

    changed = command("run", EXPERIMENT, "--out", run, "--set", "observations.filters=[{kind: stuck, repeats: 4}]")
    assert changed.code == 2 and "observations.filters" in changed.err


def test_the_model_works_in_a_twin_with_perturbations(installed, command, tmp_path):
    changes = ["cycles=12", "observations={}", "twin={sites: null, errors: {x: 0.3}}"]
    changes += ["perturbations={scheme: sppt, sppt: {std: 0.1, length_km: 3000}}"]
    done = command("run", EXPERIMENT, "--out", tmp_path / "run", *(f"--set={change}" for change in changes))
    assert done.code == 0, done.err
    scores = pd.read_csv(io.StringIO(command("scores", tmp_path / "run", "--csv").out))
    rmse = scores[scores["against"] == "truth"].groupby("source")["rmse"].last()
    assert rmse["analysis"] < 0.3 < rmse["free"]


@pytest.fixture
def analyse(installed, command, tmp_path):
    """Runs `cycleda analyse` on a table. Gives the members, and then the feedback and the mean increment of (u, v)."""
    grid = RegionalGrid(*np.meshgrid(np.arange(41.0, 50), np.arange(8.0, 17), indexing="ij"), ("latitude", "longitude"))
    members, count = balanced_ensemble(grid, 8, 300), itertools.count()
    paths = [tmp_path / f"m{index}.nc" for index in range(8)]
    for index, path in enumerate(paths):
        members.isel(member=index).assign_coords(time=np.datetime64("2000-01-01", "ns")).to_netcdf(path)

    def call(table, *settings):
        table.to_csv(file := tmp_path / f"obs{next(count)}.csv", index=False)
        done = command("analyse", *paths, "--obs", file, "--out", out := file.with_suffix(""), *settings)
        assert done.code == 0, done.err
        increment = xr.load_dataset(out / "analysis/mean.nc")[["u", "v"]] - members.mean("member")
        return read_observations(out / "feedback.nc"), increment.to_array().values.ravel()

    return members, call


def test_the_letkf_assimilates_the_new_type_as_the_kalman_filter_does(analyse):
    (members, call), lidar = analyse, pd.read_csv(EXAMPLE / "lidar.csv")
    faulty = lidar.assign(latitude=[42, 43, 48], value=[200, 1, 1], look_east=[0.6, 3, None])
    unlocalized = "--set=analysis.localization={sigma_km: 1000000, sigma_ln_p: null, variables: {hlos: {}}}"
    table = pd.concat([lidar, faulty]).assign(variable="HLOS", unit="m s-1")
    feedback, increment = call(table, unlocalized, "--set=observations.variables=[hlos]")
    assert list(feedback["flag"]) == ["assimilated"] * 3 + ["range", "bad_look", "no_operator"]
    used = feedback[:3]
    assert list(used["error"]) == [2, 2, 2]
    assert np.linalg.norm(used["o_minus_a"]) < 0.9 * np.linalg.norm(used["o_minus_b"])

    u, v = (observe(members, used.assign(variable=name)) for name in "uv")
    y = lidar["look_east"].to_numpy() * u + lidar["look_north"].to_numpy() * v
    x = members[["u", "v"]].to_array().transpose("member", ...).values.reshape(8, -1)
    gain = (x - x.mean(axis=0)).T @ (y - y.mean(axis=0)) / 7 @ np.linalg.inv(np.cov(y.T) + 4 * np.eye(3))
    np.testing.assert_allclose(increment, gain @ (lidar["value"] - y.mean(axis=0)), atol=1e-4)


def test_3dvar_assimilates_the_new_type_as_the_closed_form_does(analyse, command, tmp_path):
    """One value gives dx = B h d / (h' B h + R) = B h (O - A) / R, so B h follows from analyses of u and of v alone."""
    (members, call), site = analyse, pd.read_csv(EXAMPLE / "lidar.csv")[:1].assign(error=2)
    mean, trained = members.mean("member"), command("covariance", *tmp_path.glob("m?.nc"), "--out", tmp_path / "b.nc")
    assert trained.code == 0, trained.err
    method = ["--set=analysis.method=3dvar", f"--set=analysis.covariance.path={tmp_path / 'b.nc'}"]
    bh = 0
    for name, weight in {"u": 0.6, "v": 0.8}.items():
        feedback, increment = call(site.assign(variable=name), *method)
        bh = bh + weight * increment * 4 / feedback["o_minus_a"].item()

    def look(u, v):
        fields = mean.assign(u=mean["u"].copy(data=u), v=mean["v"].copy(data=v))
        return observe(fields, feedback.iloc[[0, 0]].assign(variable=["u", "v"])) @ [0.6, 0.8]

    feedback, increment = call(site, *method)
    assert abs(feedback["o_minus_a"].item()) < 0.95 * abs(feedback["o_minus_b"].item())
    expected = bh * (4.5 - look(mean["u"], mean["v"])) / (look(*bh.reshape(2, *mean["u"].shape)) + 4)
    np.testing.assert_allclose(increment, expected, atol=0.01 * np.abs(expected).max())


def test_settings_scores_and_summaries_know_the_new_type(installed, command):
    assert customary_unit("hlos") == (1, "m s-1") and "unit vector" in flag_reasons()["bad_look"]
    for setting in ("observations.variables=[hloss]", "analysis.localization.variables={hloss: {}}"):
        refused = command("check", EXPERIMENT, "--set", setting)
        assert refused.code == 2 and "Did you mean 'hlos'?" in refused.err, refused.err


@pytest.mark.system
def test_workers_find_the_package_too(installed, site, server, command, tmp_path):
    path = os.pathsep.join(filter(None, [str(site), os.environ.get("PYTHONPATH")]))
    local = ["--set=executor.kind=local", "--set=executor.workers=1"]
    done = run_cycleda(
        "run", EXPERIMENT, "--out", tmp_path / "local", *local, PREFECT_API_URL=server.url, PYTHONPATH=path
    )
    assert done.returncode == 0, done.stderr
    assert command("run", EXPERIMENT, "--out", tmp_path / "inline").code == 0
    assert output_bytes(tmp_path / "local") == output_bytes(tmp_path / "inline")


@pytest.mark.parametrize(
    ("filters", "said"),
    [
        ("[stuk]", "observations.filters.0.kind: there is no filter 'stuk'. Did you mean 'stuck'?"),
        ("[{kind: stuck, repeat: 2}]", "observations.filters.0.repeat: unknown key. Did you mean 'repeats'?"),
        ("[{repeats: 2}]", "observations.filters.0.kind: it is missing. Choose from: stuck."),
        ("[stuck, Stuck]", "observations.filters.1.kind: 'stuck' is listed twice"),
    ],
)
def test_a_mistake_in_the_filters_is_named(installed, command, filters, said):
    refused = command("check", EXPERIMENT, "--set", f"observations.filters={filters}")
    assert refused.code == 2 and said in refused.err, refused.err


def test_a_faulty_package_is_named(install, command, tmp_path):
    (about := tmp_path / "shaky-1.dist-info").mkdir()
    (about / "METADATA").write_text("Metadata-Version: 2.1\nName: shaky\nVersion: 1\n")
    (about / "entry_points.txt").write_text(
        "[cycleda.readers]\nlost = shaky_absent:READER\n[cycleda.models]\nkuramoto = pathlib:Path\n"
        "[cycleda.operators]\nozone = pathlib:Path\n"
    )
    install(tmp_path)
    with pytest.raises(InputError, match=r"'lost' does not load .* No module named .* uninstall the package shaky"):
        read_observations(EXAMPLE / "sensors.jsonl")
    refused = command("check", EXPERIMENT)
    assert refused.code == 2 and "pathlib:Path is not a complete subclass of Model" in refused.err
    with pytest.raises(InputError, match="pathlib:Path is no instance of ObservationOperator"):
        flags(rows())


class Warm(QualityFilter):
    kind: str = "warm"

    def rejects(self, table, time):
        assert (table["flag"] == "ok").all() and (table["value"] < 500).all()
        return table.sort_values("value")["value"] > 290


def test_a_filter_sees_what_is_still_good_and_also_judges_what_would_be_withheld():
    table = rows(value=[999, 301, 280, 300, 281], station=list("ABCDE"), latitude=[1, 2, 3, 4, 5])
    found = flags(table, filters=[Warm()], withhold={"stations": ["D", "E"]})
    assert found == ["range", "warm", "ok", "warm", "withheld"]


def test_a_filter_may_not_answer_with_row_numbers_or_take_a_flag_of_ours():
    class Numbers(Warm):
        def rejects(self, table, time):
            return [0]

    with pytest.raises(RunError, match="'warm' must answer True or False"):
        flags(rows(), filters=[Numbers()])
    with pytest.raises(ValueError, match="flag of cycleda's own"):
        flags(rows(), filters=[Warm(kind="ok")])
