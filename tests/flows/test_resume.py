"""The run directory: resuming, repairing, refusing, rerunning and pruning."""

import json

import pytest

from cycleda.store.lock import write_lock
from tests.support.runs import assert_same_values, output_bytes, rewritten_files, write_stamps

SECOND = "cycles/2000010106"
ANALYSIS = [
    "analysis/mean.nc",
    *(f"analysis/member_00{n}.nc" for n in range(1, 7)),
    "background/mean.nc",
    "feedback.nc",
]


def test_a_finished_run_is_left_alone(toy, command):
    assert command(*toy.arguments()).code == 0
    before, calls = write_stamps(toy.run), len(toy.calls())
    assert calls == 3 * (6 + 2)
    again = command(*toy.arguments())
    assert (again.code, rewritten_files(toy.run, before), len(toy.calls())) == (0, [], calls)
    assert "already up to date" in again.out


def test_stopping_and_going_on_gives_the_same_bytes_however_members_are_batched(toy, command, tmp_path):
    command(*toy.arguments("cycles=1"))
    command(*toy.arguments("executor.members_per_task=4"))
    command(*toy.arguments(out=tmp_path / "whole"))
    assert toy.states() == ["done"] * 3
    assert output_bytes(toy.run) == output_bytes(tmp_path / "whole")


def test_another_seed_gives_other_numbers(toy, command, tmp_path):
    command(*toy.arguments("cycles=1"))
    command(*toy.arguments("cycles=1", "seed=2", out=tmp_path / "other"))
    with pytest.raises(AssertionError):
        assert_same_values(toy.run, tmp_path / "other")


@pytest.mark.parametrize(
    "name",
    [f"{SECOND}/background/member_002.nc", f"{SECOND}/observations.nc", f"{SECOND}/scores.nc", f"{SECOND}/truth.nc"],
)
@pytest.mark.parametrize("harm", [lambda path: path.unlink(), lambda path: path.write_bytes(path.read_bytes()[:-9])])
def test_a_lost_file_is_remade_and_nothing_else(toy, command, name, harm):
    command(*toy.arguments())
    whole, before = output_bytes(toy.run), write_stamps(toy.run)
    harm(toy.run / name)
    assert toy.states() == ["done", "damaged", "done"]
    assert command(*toy.arguments()).code == 0
    assert rewritten_files(toy.run, before) == [name]
    assert output_bytes(toy.run) == whole


def test_a_flipped_bit_is_never_forecast_from(toy, command, tmp_path):
    command(*toy.arguments("cycles=2"))
    path = toy.run / SECOND / "analysis/member_003.nc"
    content = bytearray(path.read_bytes())
    content[-1] ^= 1
    path.write_bytes(content)
    failed = command(*toy.arguments("ensemble.minimum=2"))
    assert failed.code == 1
    assert "member_003.nc is cut off or altered" in failed.err
    assert command(*toy.arguments()).code == 0
    command(*toy.arguments(out=tmp_path / "whole"))
    assert output_bytes(toy.run) == output_bytes(tmp_path / "whole")


def test_losing_every_record_loses_no_work(toy, command):
    command(*toy.arguments())
    before = write_stamps(toy.run)
    for record in toy.run.glob("cycles/*/cycle.json"):
        record.write_text("{")
    command(*toy.arguments())
    assert (toy.states(), rewritten_files(toy.run, before)) == (["done"] * 3, [])


@pytest.mark.parametrize("change", ["seed=2", "analysis.rtps=0.5", "ensemble.size=5", "twin.model.forcing=9"])
def test_other_scientific_settings_are_refused_and_harm_nothing(toy, command, change):
    command(*toy.arguments("cycles=1"))
    before = {path: path.read_bytes() for path in toy.run.rglob("*") if path.is_file()}
    refused = command(*toy.arguments(change))
    assert refused.code == 2
    assert change.split("=")[0] in refused.err
    assert {path: path.read_bytes() for path in toy.run.rglob("*") if path.is_file()} == before


def test_a_run_resumes_from_its_own_experiment_file_after_a_move(toy, command, tmp_path):
    command(*toy.arguments("cycles=2"))
    moved = toy.run.rename(tmp_path / "moved")
    before = write_stamps(moved)
    assert command("run", moved / "experiment.yaml", "--out", moved, "--set", "cycles=3").code == 0
    assert {name.split("/")[1] for name in rewritten_files(moved, before)} == {"2000010112"}


def test_a_directory_of_other_files_is_not_written_into(toy, command, tmp_path):
    refused = command(*toy.arguments(out=tmp_path))
    assert (refused.code, "not a run directory" in refused.err) == (2, True)
    assert not (tmp_path / "experiment.yaml").exists()


def test_a_newer_format_is_refused(toy, command):
    command(*toy.arguments("cycles=1"))
    path = toy.run / "experiment.yaml"
    path.write_text(path.read_text().replace("format: 1", "format: 99"))
    assert "Upgrade cycleda" in command("status", toy.run).err


def test_a_second_writer_is_turned_away(toy, command):
    command(*toy.arguments("cycles=1"))
    with write_lock(toy.run):
        refused = command(*toy.arguments())
        assert json.loads(command("status", toy.run, "--json").out)["writer"].startswith("process ")
    assert (refused.code, "is being written by process" in refused.err) == (1, True)
    assert toy.states() == ["done"]


@pytest.mark.parametrize(
    ("options", "redone", "last"),
    [
        (["--from", "verification"], [], "done"),
        (["--from", "analysis"], ANALYSIS, "stale"),
        (["--from", "observations"], [*ANALYSIS, "observations.nc"], "stale"),
        (
            ["--member", "2", "--member", "5"],
            [*ANALYSIS, "background/member_002.nc", "background/member_005.nc"],
            "stale",
        ),
        (
            ["--from", "forecast"],
            [*ANALYSIS, "free.nc", *(f"background/member_00{n}.nc" for n in range(1, 7))],
            "stale",
        ),
    ],
)
def test_a_rerun_redoes_what_is_asked_and_what_depends_on_it(toy, command, tmp_path, options, redone, last):
    command(*toy.arguments())
    before = write_stamps(toy.run)
    assert command("rerun", toy.run, "--cycle", "2000-01-01T06:00", *options).code == 0
    assert rewritten_files(toy.run, before) == sorted(f"{SECOND}/{name}" for name in [*redone, "scores.nc"])
    assert toy.states() == ["done", "done", last]
    assert ("2000-01-01T12" in command("scores", toy.run, "--csv").out) == (last == "done")
    command(*toy.arguments())
    command(*toy.arguments(out=tmp_path / "undisturbed"))
    assert toy.states() == ["done"] * 3
    assert assert_same_values(toy.run, tmp_path / "undisturbed")


def test_a_rerun_can_carry_on_through_the_later_cycles(toy, command):
    command(*toy.arguments())
    before = write_stamps(toy.run)
    command("rerun", toy.run, "--cycle", "2000010100", "--from", "analysis", "--later")
    assert toy.states() == ["done"] * 3
    assert "cycles/2000010112/scores.nc" in rewritten_files(toy.run, before)


@pytest.mark.parametrize(
    ("options", "said"),
    [
        (["--cycle", "2000010103"], "every 6h"),
        (["--cycle", "2001010100"], "has not run a cycle"),
        (["--cycle", "1999123118"], "has not run a cycle"),
        (["--cycle", "2000-13-01"], "is not a time"),
        (["--cycle", "2000010100", "--from", "analyse"], "Did you mean 'analysis'"),
        (["--cycle", "2000010100", "--member", "7"], "only 1 to 6"),
        (["--cycle", "2000010100", "--member", "0"], "greater than 0"),
        (["--cycle", "2000010100", "--member", "1", "--from", "analysis"], "forecast stage"),
    ],
)
def test_an_impossible_rerun_changes_nothing(toy, command, options, said):
    command(*toy.arguments("cycles=1"))
    refused = command("rerun", toy.run, *options)
    assert (refused.code, said in refused.err, toy.states()) == (2, True, ["done"])


def test_retention_prunes_old_members_but_not_what_a_resume_needs(toy, command, tmp_path):
    retention = ("retention.keep_cycles=1", "retention.keep_every=3")
    command(*toy.arguments("cycles=6", *retention))

    def having(stage):
        return [(folder / stage / "member_001.nc").exists() for folder in sorted(toy.run.glob("cycles/*"))]

    assert having("background") == [False] * 5 + [True]
    assert having("analysis") == [True, False, False, True, True, True]
    assert toy.states() == ["done"] * 6
    assert "retention removed" in command("rerun", toy.run, "--cycle", "2000010112").err

    for path in toy.run.glob("cycles/2000010206/*/member_*.nc"):
        path.unlink()
    assert command(*toy.arguments("cycles=7", *retention)).code == 0
    command(*toy.arguments("cycles=7", out=tmp_path / "whole"))
    assert output_bytes(toy.run).items() < output_bytes(tmp_path / "whole").items()
    assert command("scores", toy.run, "--csv").out == command("scores", tmp_path / "whole", "--csv").out

    assert command("rerun", toy.run, "--cycle", "2000010106", "--from", "analysis", "--later").code == 0
    assert toy.states() == ["done"] * 7
