"""docs/examples/plugin, installed as a user would install it."""

import io
import os
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr

from cycleda import InputError, read_observations
from cycleda.base.errors import RunError
from cycleda.models import MODELS
from cycleda.observations.qc.filters import QUALITY_FILTERS, QualityFilter
from cycleda.observations.readers import READERS
from tests.observations.synthetic import flags, rows
from tests.support.runs import cycleda, outputs, rewritten, written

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
        for registry in (MODELS, READERS, QUALITY_FILTERS):
            vars(registry).pop("_outside", None)
            registry._loaded.clear()

    yield lambda folder: (monkeypatch.syspath_prepend(folder), forget())
    monkeypatch.undo()
    forget()


@pytest.fixture
def installed(install, site):
    install(site)


@pytest.mark.parametrize("part", ["model", "reader", "filter"])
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
    before = written(run)
    assert command("run", EXPERIMENT, "--out", run).code == 0
    assert not set(rewritten(run, before)) & set(before)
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


@pytest.mark.system
def test_workers_find_the_package_too(installed, site, server, command, tmp_path):
    path = os.pathsep.join(filter(None, [str(site), os.environ.get("PYTHONPATH")]))
    local = ["--set=executor.kind=local", "--set=executor.workers=1"]
    done = cycleda("run", EXPERIMENT, "--out", tmp_path / "local", *local, PREFECT_API_URL=server.url, PYTHONPATH=path)
    assert done.returncode == 0, done.stderr
    assert command("run", EXPERIMENT, "--out", tmp_path / "inline").code == 0
    assert outputs(tmp_path / "local") == outputs(tmp_path / "inline")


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
    )
    install(tmp_path)
    with pytest.raises(InputError, match=r"'lost' does not load .* No module named .* uninstall the package shaky"):
        read_observations(EXAMPLE / "sensors.jsonl")
    refused = command("check", EXPERIMENT)
    assert refused.code == 2 and "pathlib:Path is not a complete subclass of Model" in refused.err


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
