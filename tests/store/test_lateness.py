"""Cycles that are due and not done."""

import json
from datetime import UTC, datetime, timedelta

import pytest

from cycleda.base.times import parse_time
from cycleda.store.map_status import maps_status
from cycleda.store.status import run_status
from cycleda.store.timetable import mark_scheduled
from tests.precipitation.world import World
from tests.support.runs import Toy


def states_at(run, when):
    return [(cycle["state"], cycle["late"]) for cycle in run_status(run, parse_time(when))["cycles"]]


def test_a_study_of_the_past_is_late_only_once_it_is_scheduled(toy, command):
    command(*toy.arguments("cycles=1"))
    toy.break_member("2000010100", 3, "crash")
    command(*toy.arguments())
    assert states_at(toy.run, "2020010100") == [("done", False), ("failed", False), ("pending", False)]
    assert command("status", toy.run, "--check").err == f"Error: {toy.run}: 1 failed.\n"

    mark_scheduled(toy.run)  # the deadline is then the cut-off of 3 h and half an interval
    assert states_at(toy.run, "2000-01-01T11:59") == [("done", False), ("failed", False), ("pending", False)]
    assert states_at(toy.run, "2000-01-01T12:00") == [("done", False), ("failed", True), ("pending", False)]
    assert states_at(toy.run, "2000-01-01T18:00") == [("done", False), ("failed", True), ("late", True)]
    checked = command("status", toy.run, "--check", "--json")
    assert (checked.code, checked.err) == (1, f"Error: {toy.run}: 1 failed, 2 late.\n")
    assert json.loads(checked.out)["late"] == 2
    assert command("status", toy.run).code == 0


def test_a_dead_schedule_does_not_read_as_all_done(tmp_path, command):
    start = datetime.now(UTC).replace(hour=0, minute=0, second=0, microsecond=0) - timedelta(days=1)
    toy = Toy(tmp_path, start=start.isoformat(), cycles=None, schedule={"cut_off": "20h", "deadline": "21h"})
    command(*toy.arguments())
    done = toy.states().count("done")
    assert done >= 1 and command("status", toy.run, "--check").code == 0
    third_starts = start + (done + 2) * timedelta(hours=6) + timedelta(hours=20)
    assert states_at(toy.run, third_starts)[done:] == [("late", True), ("late", True), ("pending", False)]


def test_a_day_without_gauges_is_late_only_until_a_later_one_is_mapped(tmp_path, command):
    world = World(tmp_path, days=4, cross_validation=None)
    world.totals = world.totals.iloc[[0, 2]]
    world.save()
    command(*world.arguments())
    assert command("status", world.out, "--check").code == 0
    mark_scheduled(world.out)
    for when, last in (("1998-06-05T17:59", "pending"), ("1998-06-05T18:00", "late")):
        days = maps_status(world.out, parse_time(when))["days"]
        assert [day["state"] for day in days] == ["done", "pending", "done", last]
    assert command("status", world.out, "--check").err == f"Error: {world.out}: 1 late.\n"


@pytest.mark.parametrize("deadline", ["3h", "1h"])
def test_a_deadline_before_the_start_is_refused(toy, command, deadline):
    refused = command(*toy.arguments(f"schedule.deadline={deadline}"))
    assert (refused.code, "schedule.deadline" in refused.err) == (2, True)
