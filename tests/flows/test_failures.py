"""Members that fail."""

import json

import numpy as np
import pytest
import xarray as xr

from tests.support.runs import output_bytes, rewritten_files, write_stamps

FIRST, SECOND = "2000010100", "2000010106"


@pytest.fixture
def begun(toy, command):
    command(*toy.arguments("cycles=1"))
    return toy


def test_a_passing_failure_is_retried_alone(begun, command, tmp_path):
    begun.break_member(FIRST, 2, "crash", times=1)
    assert command(*begun.arguments("cycles=2")).code == 0
    assert len(begun.calls()) == 2 * 8 + 1
    command(*begun.arguments("cycles=2", out=tmp_path / "undisturbed"))
    assert output_bytes(begun.run) == output_bytes(tmp_path / "undisturbed")


def test_retries_back_off(begun, command, monkeypatch):
    waits = []
    monkeypatch.setattr("time.sleep", waits.append)
    begun.break_member(FIRST, 2, "crash")
    command(*begun.arguments("executor.retries=3", "executor.retry_delay=5s"))
    assert list(filter(None, waits)) == [5, 10, 20]


@pytest.mark.parametrize(
    ("kind", "said"),
    [
        ("crash", "crashed"),
        ("nan", "x is not finite"),
        ("absurd", "beyond -1000 to 1000"),
        ("slow", "executor.timeout"),
    ],
)
def test_a_lasting_failure_fails_the_cycle_and_only_that_member_runs_again(begun, command, kind, said):
    fault = begun.break_member(FIRST, 4, kind)
    limit = ["executor.timeout=2s", "executor.retries=0"] if kind == "slow" else []
    failed = command(*begun.arguments(*limit))
    assert failed.code == 1
    assert f"cycle {SECOND} failed: member 4: " in failed.err
    assert said in failed.err
    assert "Traceback" not in failed.err
    assert begun.states() == ["done", "failed", "pending"]
    assert said in command("status", begun.run).out
    assert "Member 4 failed" in (begun.run / "cycles" / SECOND / "cycle.log").read_text()

    fault.unlink()
    before = write_stamps(begun.run)
    assert command(*begun.arguments("cycles=2")).code == 0
    assert [name for name in rewritten_files(begun.run, before) if "background/member" in name] == [
        f"cycles/{SECOND}/background/member_004.nc"
    ]


def test_with_enough_members_left_the_cycle_goes_on_and_says_so(begun, command):
    for member in (1, 5):
        begun.break_member(FIRST, member, "nan")
    assert "leaves 4 members, and ensemble.minimum is 5" in command(*begun.arguments("ensemble.minimum=5")).err
    went_on = command(*begun.arguments("ensemble.minimum=4"))
    assert (went_on.code, "replaced failed members 1, 5" in went_on.err) == (0, True)
    cycles = json.loads(command("status", begun.run, "--json").out)["cycles"]
    assert [(cycle["state"], sorted(cycle["failed_members"])) for cycle in cycles] == [
        ("done", []),
        ("done", ["1", "5"]),
        ("done", []),
    ]
    members = [xr.load_dataset(path)["x"] for path in (begun.run / "cycles" / SECOND).glob("analysis/member_*.nc")]
    assert len(np.unique(members, axis=0)) == 6
    assert "already up to date" in command(*begun.arguments("ensemble.minimum=4")).out


def test_a_full_disk_is_not_taken_for_a_failed_member(begun, command, monkeypatch):
    from cycleda.store import provenance

    def write(path, content, original=provenance.write_atomically):
        if path.name == "member_003.nc":
            raise OSError(28, "No space left on device", str(path))
        original(path, content)

    monkeypatch.setattr(provenance, "write_atomically", write)
    failed = command(*begun.arguments("ensemble.minimum=2"))
    assert (failed.code, "No space left on device" in failed.err) == (1, True)
    assert begun.states() == ["done", "failed", "pending"]
