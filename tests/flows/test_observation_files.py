"""Observation files that are absent, late, changed or partly bad."""

import json
import threading
from datetime import UTC, datetime, timedelta

import pytest

from tests.support.runs import Toy, rewritten_files, wait_until, write_stamps

HEADER = "time,latitude,longitude,pressure,station,platform,variable,value,error\n"


def rows(time, value=1.5):
    return "".join(f"{time},0,{east},,P{east},sonde,x,{value},1\n" for east in (18, 90, 180))


def observed(folder, path, **changes):
    return Toy(folder, twin=None, observations={"sources": [{"path": path}]}, **changes)


def assimilated(toy, command):
    return [
        cycle["flags"].get("assimilated", 0) for cycle in json.loads(command("status", toy.run, "--json").out)["cycles"]
    ]


def test_a_missing_file_is_named_before_any_work(tmp_path, command):
    toy = observed(tmp_path, "nowhere.csv")
    refused = command(*toy.arguments())
    assert (refused.code, "nowhere.csv" in refused.err, toy.run.exists()) == (2, True, False)


def test_a_nan_is_flagged_with_one_message_and_cycles_without_observations_pass_through(tmp_path, command):
    import xarray as xr

    toy = observed(tmp_path, "all.csv")
    (tmp_path / "all.csv").write_text(HEADER + rows("2000-01-01T00:00") + rows("2000-01-01T12:00", "NaN"))
    done = command(*toy.arguments("analysis.inflation=1.5"))
    assert (done.code, done.err.count("Warning"), assimilated(toy, command)) == (0, 1, [3, 0, 0])
    for cycle in ("2000010106", "2000010112"):
        before, after = (
            xr.load_dataset(toy.run / f"cycles/{cycle}/{stage}/mean.nc") for stage in ("background", "analysis")
        )
        xr.testing.assert_equal(before, after)
    assert list(xr.load_dataset(toy.run / "cycles/2000010112/feedback.nc")["flag"].values) == ["missing"] * 3


def test_only_the_cycles_whose_rows_changed_are_redone(tmp_path, command):
    toy, file = observed(tmp_path, "all.csv"), tmp_path / "all.csv"
    file.write_text(HEADER + rows("2000-01-01T00:00") + rows("2000-01-01T12:00"))
    command(*toy.arguments())
    before = write_stamps(toy.run)
    file.write_text(HEADER + rows("2000-01-01T00:00") + rows("2000-01-01T12:00", 2.25))
    command(*toy.arguments())
    assert {name.split("/")[1] for name in rewritten_files(toy.run, before)} == {"2000010112"}
    file.unlink()
    assert "already up to date" in command(*toy.arguments()).out


def test_the_policy_decides_about_a_cycles_own_file(tmp_path, command):
    toy = observed(tmp_path, "{time:%Y%m%d%H}.csv")
    for hour in ("00", "12"):
        (tmp_path / f"20000101{hour}.csv").write_text(HEADER + rows(f"2000-01-01T{hour}:00"))
    refused = command(*toy.arguments())
    assert (refused.code, "2000010106.csv" in refused.err) == (2, True)
    assert command(*toy.arguments("observations.when_missing=continue")).code == 0
    assert assimilated(toy, command) == [3, 0, 3]
    assert "went without 1 observation file" in command("status", toy.run).out


def test_notes_reach_every_log_and_the_terminal_once(tmp_path, command):
    toy = observed(tmp_path, "{time:%H}.csv")
    for hour in ("00", "06", "12"):
        (tmp_path / f"{hour}.csv").write_text(HEADER + rows(f"2000-01-01T{hour}:00") + rows("2000-02-01T00:00"))
    said, note = command(*toy.arguments()).err, "3 of 6 screened values are used. Not used: 3 flagged window (x)."
    assert (said.count(note), said.count("cycle.log")) == (1, 1)
    assert [note in log.read_text() for log in toy.run.glob("cycles/*/cycle.log")] == [True] * 3


def this_cycle(folder, seconds_to_cut_off):
    now = datetime.now(UTC)
    start = now.replace(hour=0, minute=0, second=0, microsecond=0)
    cut_off = f"{(now - start + timedelta(seconds=seconds_to_cut_off)).total_seconds():.0f}s"
    return observed(folder, "{time:%H}.csv", start=start.isoformat(), cycles=1, schedule={"cut_off": cut_off}), start


def test_a_late_file_is_awaited_while_the_ensemble_is_forecast(tmp_path, command):
    toy, start = this_cycle(tmp_path, 120)

    def deliver():
        wait_until(lambda: any("Waiting" in log.read_text() for log in toy.run.glob("cycles/*/cycle.log")), 60)
        if len(toy.calls()) == 7:
            (tmp_path / "00.csv").write_text(HEADER + rows(start.isoformat()))

    threading.Thread(target=deliver).start()
    assert command(*toy.arguments()).code == 0
    assert assimilated(toy, command) == [3]


@pytest.mark.parametrize(("policy", "code", "state"), [("fail", 2, "failed"), ("continue", 0, "done")])
def test_at_the_cut_off_the_policy_decides(tmp_path, command, policy, code, state):
    import cycleda.cli.running  # noqa: F401  (so that importing does not use up the time)

    toy, start = this_cycle(tmp_path, 4)
    assert command(*toy.arguments(f"observations.when_missing={policy}")).code == code
    assert toy.states() == [state]
    assert (datetime.now(UTC) - start).total_seconds() >= float(toy.settings["schedule"]["cut_off"][:-1])
