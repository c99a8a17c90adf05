"""The example, with the stand-in and with a real wrf.exe."""

import hashlib
import io
import os
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from cycleda.store.records import CycleRecord
from cycleda.verification.variable_health import unpack
from tests.support.services import slurm_sandbox
from tests.support.wrf import install_fake_wrf

EXAMPLE = Path(__file__).parents[3] / "docs/examples/bob1991-wrf.yaml"


def digests(folder):
    return {path.name: hashlib.sha256(path.read_bytes()).digest() for path in folder.iterdir()}


@pytest.fixture
def run(sample_data, case, command, tmp_path, monkeypatch):
    monkeypatch.setenv("CYCLEDA_SAMPLE_DATA", str(sample_data))

    def last_scores(*changes):
        before = digests(case)
        outcome = command("run", EXAMPLE, "--out", tmp_path / "run", *(f"--set={item}" for item in changes))
        assert outcome.code == 0, outcome.err
        assert digests(case) == before
        scores = pd.read_csv(io.StringIO(command("scores", tmp_path / "run", "--csv").out))
        last = scores[scores["level_hpa"].isna() & (scores["cycle"] == scores["cycle"].max())]
        return last.pivot_table("rmse", ["against", "variable"], "source")

    return last_scores


@pytest.mark.system
@pytest.mark.parametrize(
    "changes",
    [
        ("analysis.method=letkf", "executor.analysis_tiles=2", "analysis.time_slot=3h"),
        ("analysis.method=advhg", "cycles=2"),
        ("analysis.method=3dvar", "ensemble.size=1", "analysis.balance=filter"),
        ("analysis.method=hybrid_gain",),
    ],
    ids=lambda changes: changes[0].split("=")[1],
)
def test_each_kind_of_method_cycles_the_stand_in(run, tmp_path, monkeypatch, changes):
    monkeypatch.setenv("CYCLEDA_WRF_DIR", str(install_fake_wrf(tmp_path / "wrf")))
    rmse = run("executor.kind=inline", "ensemble.size=3", "cycles=1", "start=1991081912", *changes).loc["assimilated"]
    assert rmse.loc["ps", "analysis"] < rmse.loc["ps", "background"]
    members = [line.split() for line in (tmp_path / "wrf/calls").read_text().splitlines() if line[0] != "0"]
    assert len({seed for _, seed, _ in members}) == len(members)
    assert all((scheme == "2") == (member == "2") for member, _, scheme in members)
    assert "wrf_TSLB" in xr.load_dataset(tmp_path / "run/cycles/1991081912/analysis/member_001.nc")
    stats = CycleRecord.read(tmp_path / "run/cycles/1991081912/cycle.json").innovation_stats
    np.testing.assert_allclose(unpack([stats], "noise")["ps"][0, 1:], 10, rtol=0.02)  # the stand-in's drift


@pytest.mark.system
@pytest.mark.timeout(3600)
@pytest.mark.skipif(not os.environ.get("CYCLEDA_WRF_DIR"), reason="no real wrf.exe: set CYCLEDA_WRF_DIR")
@pytest.mark.parametrize(("method", "executor"), [("letkf", "local"), ("e3dvar", "slurm"), ("advhg", "local")])
def test_the_real_wrf_comes_closer_to_withheld_stations(run, method, executor):
    """`make bench-skill` says by how much."""
    with slurm_sandbox() if executor == "slurm" else nullcontext():
        rmse = run(f"analysis.method={method}", f"executor.kind={executor}").loc["withheld"].loc[["u", "v", "t"]]
    assert (rmse["background"] / rmse["free"]).mean() < 1
    assert (rmse["analysis"] / rmse["free"]).mean() < (rmse["background"] / rmse["free"]).mean()
