"""Every version must open and resume a run that the first one stored.

format-1.tar.gz holds an experiment, its run of three cycles and its `scores --csv`, all as cycleda 0.1.0 wrote them.
Never make it again. A new format gets an archive of its own beside it.
"""

import io
import json
import tarfile
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr

from tests.support.runs import output_bytes, rewritten_files, write_stamps


@pytest.fixture
def run(tmp_path):
    with tarfile.open(Path(__file__).with_name("format-1.tar.gz")) as archive:
        for member in filter(tarfile.TarInfo.isfile, archive):
            (tmp_path / member.name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / member.name).write_bytes(archive.extractfile(member).read())
    return tmp_path / "run"


def states(command, run):
    return [cycle["state"] for cycle in json.loads(command("status", run, "--json").out)["cycles"]]


def test_it_opens_with_the_scores_that_it_had(run, command):
    before = output_bytes(run)
    assert states(command, run) == ["done"] * 3
    then, now = pd.read_csv(run.parent / "scores.csv"), pd.read_csv(io.StringIO(command("scores", run, "--csv").out))
    pd.testing.assert_frame_equal(now, then)
    assert command("report", run).code == 0
    assert "format-1" in (run / "report/index.html").read_text()
    assert output_bytes(run) == before


@pytest.mark.parametrize("file", ["format-1.yaml", "run/experiment.yaml"])
def test_it_goes_on_without_redoing_a_finished_cycle(run, command, file):
    before = write_stamps(run)
    resumed = command("run", run.parent / file, "--out", run, "--set", "cycles=5")
    assert resumed.code == 0, resumed.err
    assert states(command, run) == ["done"] * 5
    assert not set(rewritten_files(run, before)) & set(before)
    scores = pd.read_csv(io.StringIO(command("scores", run, "--csv").out))
    last = scores[scores["cycle"].str.startswith("2000-01-02") & (scores["against"] == "truth")].set_index("source")
    assert last.loc["analysis", "rmse"] < 0.5 * last.loc["free", "rmse"]


def test_its_files_are_current_by_their_provenance_alone(run, command):
    """As after a crash. This fails when a fingerprint hashes anything that it did not."""
    before = write_stamps(run)
    for record in run.glob("cycles/*/cycle.json"):
        record.unlink()
    assert command("run", run / "experiment.yaml", "--out", run).code == 0
    assert states(command, run) == ["done"] * 3
    assert rewritten_files(run, before) == []


def test_a_lost_member_is_made_again_as_it_was(run, command):
    """So its random numbers are still drawn in the same way. The last bit may differ between processors."""
    member = run / "cycles/2000010112/background/member_002.nc"
    stored = xr.load_dataset(member)
    member.unlink()
    assert command("run", run / "experiment.yaml", "--out", run).code == 0
    xr.testing.assert_allclose(xr.load_dataset(member), stored, rtol=1e-5, atol=1e-6)
