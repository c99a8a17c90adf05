"""What is told, and when, judged from real directories. No server is needed for that."""

import os
import subprocess
import sys
from datetime import UTC, datetime

import pytest

from cycleda.base.errors import InputError, InputWarning
from cycleda.flows.precipitation_schedule import schedule_maps
from cycleda.settings.loading import load_experiment
from cycleda.settings.precipitation import load_precipitation
from cycleda.stages.preflight import preflight, preflight_schedule
from cycleda.stages.troubles import Trouble, survey_run, update_alarms
from cycleda.store import alarms
from cycleda.store.controls import Order, hold_file
from cycleda.store.jobs import JobRecord, active_jobs, read_jobs, record_job
from cycleda.store.layout import CycleFolder
from cycleda.store.lock import write_lock
from cycleda.store.presence import Presence, list_presences
from cycleda.store.records import CycleRecord
from cycleda.store.timetable import mark_scheduled
from tests.precipitation.world import World
from tests.support.runs import Toy


def at(day, hour):
    return datetime(2000, 1, day, hour, tzinfo=UTC)


def news(run, now=None, events=(), succeeded=False):
    """The subjects of the messages. The book is read from the disk each time, as another process would."""
    with alarms.edit_alarms(run) as book:
        return [
            subject.partition(": ")[2] for subject, _ in update_alarms(book, survey_run(run, now), events, succeeded)
        ]


def amend(run, cycle, **changes):
    folder = CycleFolder(run / "cycles" / cycle)
    CycleRecord(**vars(CycleRecord.read(folder.record)) | changes).write(folder)


def test_a_failure_is_told_once_for_each_cause_and_is_over_only_when_its_cycle_is_done(toy, command):
    command(*toy.arguments("cycles=1"))
    fault = toy.break_member("2000010100", 3, "crash")
    command(*toy.arguments("cycles=2"))
    assert news(toy.run) == ["cycle 2000010106 failed"]
    amend(toy.run, "2000010106", state="running")
    assert news(toy.run, succeeded=True) == []
    command(*toy.arguments("cycles=2"))
    assert news(toy.run) == []
    amend(toy.run, "2000010106", error="the disk is full")
    assert news(toy.run) == ["cycle 2000010106 failed"]
    fault.unlink()
    command(*toy.arguments("cycles=2"))
    assert (news(toy.run), news(toy.run)) == (["recovered"], [])


def test_each_late_cycle_is_told_once_and_a_held_one_is_not(toy, command):
    command(*toy.arguments("cycles=1"))
    (settings := toy.run / "experiment.yaml").write_text(settings.read_text().replace("cycles: 1\n", "cycles: 5\n"))
    assert news(toy.run) == [], "a study of the past is not late"
    mark_scheduled(toy.run)
    assert (news(toy.run, at(1, 11)), survey_run(toy.run, at(1, 11)).next_deadline) == ([], at(1, 12))
    assert news(toy.run, at(1, 12)) == ["cycle 2000010106 is late"]
    assert news(toy.run, at(1, 17)) == []
    Order(at(2, 0), "", "me", at(1, 17)).write(hold_file(toy.run))
    assert news(toy.run, at(9, 0)) == ["cycle 2000010112 is late, and 1 more"]
    hold_file(toy.run).unlink()
    command(*toy.arguments("cycles=5"))
    assert news(toy.run) == ["recovered"]
    assert (survey_run(toy.run).is_complete, survey_run(toy.run).next_deadline) == (True, None)
    amend(toy.run, "2000010106", state="running")
    assert news(toy.run) == [], "a rerun is not late"


def test_a_health_warning_is_told_once_even_if_it_ended_unseen_but_not_from_before_the_first_look(toy, command):
    command(*toy.arguments())
    amend(toy.run, "2000010100", verification_errors=["The long forecast failed."])
    assert news(toy.run) == []
    amend(toy.run, "2000010106", verification_errors=["The long forecast failed."])
    assert news(toy.run) == ["health warning at cycle 2000010106", "recovered"]
    amend(toy.run, "2000010112", verification_errors=["The long forecast failed."])
    assert (news(toy.run), news(toy.run)) == (["health warning at cycle 2000010112"], [])
    command(*toy.arguments("cycles=4"))
    assert (news(toy.run), news(toy.run)) == (["recovered"], [])


def test_a_crash_is_over_when_work_goes_on_an_error_when_a_run_succeeds_and_a_verification_when_done(toy, command):
    command(*toy.arguments("cycles=1"))
    amend(toy.run, "2000010100", verification_hash="of other settings")
    events = [Trouble(kind, "2000010100", kind, "") for kind in ("crash", "error", "verification")]
    assert (news(toy.run, events=events), news(toy.run)) == (["crash", "error", "verification"], [])
    command(*toy.arguments("cycles=2"))
    assert news(toy.run) == ["recovered"]
    assert [alarm.kind for alarm in alarms.read_alarms(toy.run).open] == ["error"]
    assert news(toy.run, succeeded=True) == ["recovered"]


def test_on_a_full_disk_a_trouble_is_told_and_only_once(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(28, os.strerror(28))

    monkeypatch.setattr(alarms, "write_atomically", refuse)
    events = [Trouble("error", "full", "the run failed", "")]
    assert (news(tmp_path, events=events), news(tmp_path, events=events)) == (["the run failed"], [])


def test_a_late_day_of_maps_is_told_and_an_outage_of_their_input_does_not_stop_the_schedule(tmp_path, command):
    world = World(tmp_path)
    command(*world.arguments("end=1998-06-02"))
    (tmp_path / "gauges.csv").unlink()
    with pytest.raises(InputError):
        schedule_maps(load_precipitation(world.file), tmp_path / "new")
    with (
        pytest.warns(InputWarning, match="starts all the same"),
        schedule_maps(load_precipitation(world.file), world.out).setup,
    ):
        mark_scheduled(world.out)
    assert (news(world.out), survey_run(world.out).is_complete) == (["day 1998-06-03 is late"], False)
    world.save()
    command(*world.arguments())
    assert (news(world.out), survey_run(world.out).is_complete) == (["recovered"], True)


def test_a_missing_observation_file_refuses_a_run_but_not_a_schedule(tmp_path):
    def experiment(path):
        source = {"sources": [{"path": path}], "when_missing": "fail"}
        return load_experiment(Toy(tmp_path / str(len(path)), twin=None, observations=source).file)

    each_cycle = experiment("{time:%Y%m%d%H}.csv")
    with pytest.raises(InputError, match="does not exist"):
        preflight(each_cycle, tmp_path / "run")
    with pytest.warns(InputWarning, match="2000010100.csv.*starts all the same"):
        preflight_schedule(each_cycle, tmp_path / "run")
    with pytest.raises(InputError, match="does not exist"):
        preflight_schedule(experiment("misspelt.csv"), tmp_path / "run")


def test_a_process_counts_as_dead_once_it_is_killed(tmp_path):
    code = "import sys, pathlib; from cycleda.store.presence import Presence\n"
    code += "with Presence('theirs').hold(pathlib.Path(sys.argv[1])): print(flush=True); input()"
    other = subprocess.Popen([sys.executable, "-c", code, tmp_path], stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    with other, Presence("ours").hold(tmp_path):
        other.stdout.readline()
        assert list(map(len, list_presences(tmp_path))) == [2, 0]
        other.kill()
        other.wait()
        assert [[one.flow_run for one in group] for group in list_presences(tmp_path)] == [["ours"], ["theirs"]]


@pytest.mark.parametrize(("reason", "told"), [("Priority", 0), ("JobHeldAdmin", 1), ("PartitionInactive", 1)])
def test_only_a_job_that_waits_for_a_person_is_told(tmp_path, reason, told):
    (tmp_path / "slurm").mkdir()
    record_job(tmp_path, JobRecord("7", reason=reason, submitted=100))
    with (tmp_path / "slurm/jobs.jsonl").open("a") as file:
        file.write('\n{"id": "cut o')
    with write_lock(tmp_path):
        assert news(tmp_path) == ["job 7 cannot start"] * told
        record_job(tmp_path, JobRecord("7", state="TIMEOUT", node="n1", submitted=100, started=130, ended=190))
        assert news(tmp_path) == ["recovered"] * told
    (job,) = read_jobs(tmp_path)
    assert (job.queue_seconds(999), job.describe()) == (30, "Job 7 on n1 ended after 60 s: TIMEOUT.")
    assert active_jobs(tmp_path) == []
