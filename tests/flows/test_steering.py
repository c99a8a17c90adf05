"""Holding a run, skipping an analysis, and finding out what happened."""

import json
import threading

import pytest
import xarray as xr

from cycleda.store.controls import controls_folder
from cycleda.store.lock import lock_holder
from tests.support.runs import Toy, output_bytes, wait_until

FIRST, SECOND, THIRD = "2000010100", "2000010106", "2000010112"


def status_of(command, run):
    return json.loads(command("status", run, "--json").out)


def is_unchanged(run, cycle):
    folder = run / "cycles" / cycle
    pairs = [(path, folder / "background" / path.name) for path in folder.glob("analysis/member_???.nc")]
    assert pairs
    return all((xr.load_dataset(after)["x"] == xr.load_dataset(before)["x"]).all() for after, before in pairs)


def test_a_held_run_waits_without_its_lock_and_goes_on_once_released(toy, command):
    from cycleda.store.steering import release

    command(*toy.arguments("cycles=1"))
    assert "every cycle" in command("hold", toy.run).err
    (file := toy.run / "experiment.yaml").write_text(file.read_text().replace("cycles: 1", "cycles: 3"))
    assert command("hold", toy.run, "--cycle", THIRD, "--reason", "disk swap").code == 0
    assert "disk swap" in command("status", toy.run).out
    seen = []

    def operate():
        wait_until(lambda: lock_holder(controls_folder(toy.run)), 60)
        seen.append((toy.states(), lock_holder(toy.run)))
        release(toy.run)

    threading.Thread(target=operate, daemon=True).start()
    done = command(*toy.arguments())
    assert seen == [(["done", "done", "held"], None)]
    assert (done.code, toy.states(), f"held from cycle {THIRD}" in done.err) == (0, ["done"] * 3, True)


@pytest.mark.parametrize("method", ["letkf", "e3dvar", "4dvar"])
def test_a_skip_gets_past_a_file_that_cannot_be_read(tmp_path, command, method):
    for hour in (0, 6, 12):
        rows = [f"2000-01-01T{hour:02}:00,0,{9 * site},x,{site % 5},1" for site in range(10)]
        (tmp_path / f"{hour:02}.csv").write_text("\n".join(["time,latitude,longitude,variable,value,error", *rows]))
    (tmp_path / "06.csv").write_bytes(b"\x00\x01" * 99)
    observations = {"sources": [{"path": str(tmp_path / "{time:%H}.csv")}], "when_missing": "fail"}
    toy = Toy(tmp_path, twin=None, observations=observations, model={"kind": "lorenz96"}, ensemble={"size": 3})
    arguments = toy.arguments(f"analysis.method={method}")
    assert command(*arguments).code == 2
    assert toy.states() == ["done", "failed", "pending"]

    assert command("skip", toy.run, "--cycle", SECOND, "--reason", "garbled").code == 0
    assert command(*arguments).code == 0
    assert [is_unchanged(toy.run, cycle) for cycle in (FIRST, SECOND, THIRD)] == [False, True, False]
    second = status_of(command, toy.run)["cycles"][1]
    assert (second["state"], second["skip"]["reason"], second["flags"]) == ("done", "garbled", {})
    assert "already up to date" in command(*arguments).out


def test_a_finished_analysis_is_discarded_only_on_request_and_comes_back_the_same(toy, command):
    command(*toy.arguments())
    before = output_bytes(toy.run)
    assert "add --redo" in command("skip", toy.run, "--cycle", SECOND).err
    command("skip", toy.run, "--cycle", SECOND, "--redo")
    assert toy.states() == ["done", "stale", "stale"]
    command(*toy.arguments())
    assert is_unchanged(toy.run, SECOND) and "analysis skipped by" in command("status", toy.run).out
    command("skip", toy.run, "--cycle", SECOND, "--undo")
    command(*toy.arguments())
    assert output_bytes(toy.run) == before


def test_what_cannot_be_done_is_refused_with_the_remedy_and_a_member_is_found_by_its_number(toy, command):
    command(*toy.arguments("cycles=1"))
    toy.break_member(FIRST, 3, "crash")
    command(*toy.arguments())
    for words, remedy in {
        ("hold", "--cycle", FIRST): f"The first that can be held is {SECOND}",
        ("hold", "--cycle", "2000010103"): "Its 3 cycles come every 6h",
        ("skip", "--cycle", "2000010118"): "Its 3 cycles come every 6h",
        ("skip", "--cycle", SECOND): f"skip {FIRST} with --redo",
        ("skip", "--cycle", THIRD, "--undo"): "nothing to undo",
        ("release",): "is not held",
        ("logs", "--member", "7"): "only 1 to 6",
        ("logs", "--cycle", THIRD): "has not begun",
        ("status", "--watch", "--json"): "Leave it out",
    }.items():
        refused = command(words[0], toy.run, *words[1:])
        assert (refused.code, remedy in refused.err) == (2, True), refused.err
    assert not list(controls_folder(toy.run).glob("*"))

    third = command("logs", toy.run, "--member", 3).out
    assert third.startswith(f"Member 3 of cycle {SECOND} failed: the model <b>crashed</b>")
    assert third.count("faulty_model.py") == 2, "the traceback of each attempt"
    assert "crashed" not in command("logs", toy.run, "--cycle", SECOND, "--member", 2).out

    command("hold", toy.run)
    assert "already held" in command("hold", toy.run).err
    assert "`cycleda release` first" in command("rerun", toy.run, "--cycle", SECOND).err


def test_the_live_grid_follows_a_run_to_its_end(toy, command, capsys):
    from cycleda.cli.watch import watch_runs
    from cycleda.flows.cycling import run_experiment
    from cycleda.settings.loading import load_experiment

    command(*toy.arguments("cycles=1"))
    calls = len(toy.calls())
    (toy.control / "hold").touch()
    arguments = load_experiment(toy.file), toy.run, lambda *_: None
    threading.Thread(target=run_experiment, args=arguments, daemon=True).start()
    wait_until(lambda: len(toy.calls()) > calls, 60)
    watching, shown = threading.Thread(target=watch_runs, args=([toy.run],), daemon=True), []
    watching.start()
    wait_until(lambda: shown.append(capsys.readouterr().out) or THIRD in "".join(shown), 60)
    (toy.control / "hold").unlink()
    watching.join(60)
    assert f"{SECOND} running running 0/6 {THIRD} pending" in " ".join("".join(shown).split())
    assert "3 cycles; 3 done" in capsys.readouterr().out and not watching.is_alive()
