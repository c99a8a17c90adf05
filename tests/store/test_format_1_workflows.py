"""Every version must open and resume the tiled, variational, set and gauge runs that the first one stored."""

import io
import json
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr

from tests.support.released_runs import unpack_run
from tests.support.runs import output_bytes, rewritten_files, write_stamps

CYCLES = {"tiled": 3, "4dvar": 3, "hybrid": 3, "set": 2}
LOST_FILES = {
    "tiled": ["2000010200/analysis/member_002.nc", "2000010200/background/member_003_window.nc"],
    "4dvar": ["2000010112/analysis/member_001.nc", "2000010112/analysis/member_001_start.nc"],
    "hybrid": ["2000010112/analysis/member_002.nc", "2000010112/inflation.nc", "2000010112/feedback.nc"],
    "set": ["2000010106/analysis/member_002.nc", "2000010106/observations.nc"],
}


@pytest.fixture
def run(name, tmp_path, monkeypatch):
    if name in ("hybrid", "gauges") and not Path("/proc/self/cwd").exists():
        pytest.skip("this run names its inputs through /proc/self/cwd, which only Linux has")
    monkeypatch.chdir(tmp_path)
    return unpack_run(name, tmp_path)


def score_files(run):
    """Each ordinary run, with the file of the scores that it had."""
    in_set = {one: run.parent / f"scores-{one.parent.name}-{one.name}.csv" for one in sorted(run.glob("*/seed-*"))}
    return in_set or {run: run.parent / "scores.csv"}


def assert_done(command, run, cycles):
    for one in score_files(run):
        status = json.loads(command("status", one, "--json").out)
        assert [cycle["state"] for cycle in status["cycles"]] == ["done"] * cycles


def read_scores(command, run):
    return pd.read_csv(io.StringIO(command("scores", run, "--csv").out))


def resume(command, *overrides, file="mine.yaml"):
    resumed = command("run", file, "--out", "run", *(f"--set={override}" for override in overrides))
    assert resumed.code == 0, resumed.err


def assert_remade(command, paths):
    """The last bit may differ between processors."""
    stored = {path: xr.load_dataset(path) for path in paths}
    for path in paths:
        path.unlink()
    resume(command)
    for path in paths:
        xr.testing.assert_allclose(xr.load_dataset(path), stored[path], rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("name", CYCLES)
class TestCyclingRuns:
    def test_it_opens_with_the_scores_that_it_had(self, name, run, command):
        before = output_bytes(run)
        assert_done(command, run, CYCLES[name])
        for one, scores in score_files(run).items():
            pd.testing.assert_frame_equal(read_scores(command, one), pd.read_csv(scores))
        assert output_bytes(run) == before

    def test_it_goes_on_without_redoing_a_finished_cycle(self, name, run, command):
        before = write_stamps(run)
        resume(command, f"cycles={CYCLES[name] + 1}")
        assert_done(command, run, CYCLES[name] + 1)
        assert before.items() <= write_stamps(run).items()
        for one in score_files(run):
            scores = read_scores(command, one).query("against == 'truth'")
            last = scores[scores["cycle"] == scores["cycle"].max()].groupby("source")["rmse"].mean()
            assert last["analysis"] < last["free"]

    def test_its_files_are_current_by_their_seals_alone(self, name, run, command):
        """As after a crash. This fails when a fingerprint hashes anything that it did not."""
        before = write_stamps(run)
        for record in run.rglob("cycle.json"):
            record.unlink()
        resume(command)
        assert_done(command, run, CYCLES[name])
        assert write_stamps(run) == before

    def test_lost_files_are_made_again_as_they_were(self, name, run, command):
        assert_remade(command, [one / "cycles" / file for one in score_files(run) for file in LOST_FILES[name]])


@pytest.mark.parametrize("name", ["gauges"])
class TestGaugeMaps:
    @pytest.mark.parametrize("file", ["mine.yaml", "run/precipitation.yaml"])
    def test_they_are_current_and_have_the_scores_that_they_had(self, run, command, file):
        """These runs keep no records, so only the seals can say that a day is done."""
        before = write_stamps(run)
        resume(command, file=file)
        assert write_stamps(run) == before
        pd.testing.assert_frame_equal(pd.read_csv(run / "scores.csv"), pd.read_csv("scores.csv"))

    def test_they_go_on_without_redoing_a_finished_day(self, run, command):
        before = write_stamps(run)
        resume(command, "end=1998-06-04")
        assert rewritten_files(run, before) == [
            f"{kind}/1998-06-04.nc" for kind in ("feedback", "gauges", "maps", "regridded")
        ]

    def test_a_lost_day_is_made_again_as_it_was(self, run, command):
        assert_remade(command, [run / kind / "1998-06-02.nc" for kind in ("gauges", "maps", "regridded", "feedback")])
