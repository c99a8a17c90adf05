import io
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cycleda
from cycleda.settings.templates import describe_templates

# The templates that name the reader's own files, and the file that `check` asks for.
MISSING_INPUTS = {
    "gauges": "archive/*.nc",
    "global": "analyses/",
    "radar": "input_sounding",
    "reanalysis": "runs/stand-in",
    "wrf": "WRF/run",
}


def scores(command, run):
    return pd.read_csv(io.StringIO(command("scores", run, "--csv").out))


def test_help_imports_nothing_heavy():
    shown = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "cycleda", "--help"], capture_output=True, text=True
    )
    assert shown.returncode == 0 and "rerun" in shown.stdout
    loaded = {line.split("|")[-1].strip() for line in shown.stderr.splitlines()}
    assert "typer" in loaded and not loaded & {"numpy", "prefect", "pydantic", "rich", "yaml"}


def test_the_public_names():
    assert cycleda.__all__ == [
        "InputError",
        "InputWarning",
        "brightness_temperature",
        "letkf",
        "open_fields",
        "read_observations",
    ]
    assert all(callable(getattr(cycleda, name)) for name in cycleda.__all__)


@pytest.mark.parametrize("name", describe_templates())
def test_each_template_is_listed_written_once_and_valid(command, tmp_path, name):
    file = tmp_path / "mine.yaml"
    assert name in command("init").out
    assert command("init", name, file).code == 0
    checked = command("check", file)
    if "the settings and inputs are valid" not in checked.out:  # it names the reader's own files
        assert checked.code == 2 and MISSING_INPUTS[name] in checked.err, checked.err
    file.write_text("edited")
    assert (command("init", name, file).code, file.read_text()) == (2, "edited")


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        (["run", "nowhere.yaml"], "nowhere.yaml: No such file"),
        (["check", "."], "Is a directory"),
        (["init", "lorenz"], "Did you mean 'lorenz96'"),
        (["demo", "--set", "cycels=2"], "Did you mean 'cycles'"),
        (["status", "."], "not a run directory"),
        (["scores", "nowhere"], "not a run directory"),
        (["report", "nowhere"], "not a run directory"),
        (["rerun", "nowhere", "--cycle", "2000010100"], "not a run directory"),
    ],
)
def test_a_mistake_gets_one_message_and_exit_code_2(command, tmp_path, monkeypatch, arguments, said):
    monkeypatch.chdir(tmp_path)
    refused = command(*arguments)
    assert (refused.code, said in refused.err, len(refused.err.splitlines())) == (2, True, 1)
    assert list(tmp_path.iterdir()) == []


def test_the_scores_are_those_of_the_stored_members(toy, command):
    command(*toy.arguments())
    table = scores(command, toy.run)
    assert ",".join(table.columns) == "cycle,source,lead_hours,against,variable,level_hpa,count,rmse,bias,spread"
    assert set(table["against"]) == {"truth", "withheld", "assimilated"}
    folder = toy.run / "cycles/2000010112"
    truth = xr.load_dataset(folder / "truth.nc")["x"].values
    rows = table[(table["cycle"] == "2000-01-01T12:00:00Z") & (table["against"] == "truth")].set_index("source")
    for source in ("background", "analysis"):
        members = np.array([xr.load_dataset(path)["x"] for path in folder.glob(f"{source}/member_*.nc")])
        error = members.mean(axis=0) - truth
        expected = [np.sqrt(np.mean(error**2)), error.mean(), np.sqrt(members.var(axis=0, ddof=1).mean())]
        assert rows.loc[source, ["rmse", "bias", "spread"]].tolist() == pytest.approx(expected)
    assert rows["lead_hours"].to_dict() == {"analysis": 0, "background": 6, "free": 18}


def test_with_no_method_the_analysis_is_the_background(toy, command):
    command(*toy.arguments("analysis.method=none"))
    rmse = scores(command, toy.run).pivot(index=["cycle", "against"], columns="source", values="rmse")
    assert len(rmse) == 6 and rmse["analysis"].equals(rmse["background"])


def test_lorenz96_comes_near_its_published_error(command, tmp_path):
    """200 cycles, so with more sampling noise than `make bench-skill` allows."""
    command("init", "lorenz96", tmp_path / "l.yaml")
    command("run", tmp_path / "l.yaml", "--out", tmp_path / "run", "--set", "cycles=200")
    table = scores(command, tmp_path / "run").query("against == 'truth' and source == 'analysis'")
    assert table["rmse"][100:].mean() == pytest.approx(0.22, abs=0.05)


def test_a_small_demo_beats_its_free_run_and_gives_the_same_bytes_under_prefect(command, tmp_path, server):
    from tests.support.runs import output_bytes, run_cycleda

    small = ["--set=model.truncation=21", "--set=ensemble.size=6", "--set=cycles=2", "--set=start=1991-08-17T12:00"]
    done = command("demo", "--out", tmp_path / "inline", *small, "--set=executor.kind=inline")
    assert done.code == 0, done.err
    assert "analysis/free" in done.out
    assert done.out.splitlines()[-1] == f"Report: {tmp_path}/inline/report/index.html"
    table = scores(command, tmp_path / "inline").query("against == 'truth' and level_hpa == 510")
    rmse = table.groupby(["source", "variable"])["rmse"].last()
    assert (rmse["analysis"] / rmse["free"])[["u", "v"]].max() < 0.8

    assert run_cycleda("demo", "--out", tmp_path / "local", *small, PREFECT_API_URL=server.url).returncode == 0
    assert output_bytes(tmp_path / "local") == output_bytes(tmp_path / "inline")
