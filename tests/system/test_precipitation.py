"""Precipitation maps on a real SLURM, and on a real schedule."""

from datetime import UTC, datetime, timedelta

import pytest

from cycleda.flows.runtime.slurm.commands import job_name
from tests.precipitation.world import World
from tests.support.runs import background_process, output_bytes, rewritten_files, run_cycleda, wait_until, write_stamps
from tests.support.services import Server, free_port, slurm_jobs

pytestmark = pytest.mark.system


def test_slurm_shares_out_the_days_that_are_left_and_gives_the_inline_bytes(tmp_path, command, slurm, server):
    world = World(tmp_path, days=6)
    command(*world.arguments(out=tmp_path / "inline"))
    command(*world.arguments("end=1998-06-02"))
    before = write_stamps(world.out)
    done = run_cycleda(*world.arguments("executor.kind=slurm", "executor.slurm.max_jobs=2"), PREFECT_API_URL=server.url)
    assert done.returncode == 0, done.stderr
    assert output_bytes(world.out) == output_bytes(tmp_path / "inline")
    assert len([name for name in rewritten_files(world.out, before) if name.startswith("maps")]) == 4
    (run,) = server.flow_runs("cycleda-precip-days")
    assert (run["name"], run["state_type"]) == ("rain 1998-06-03 to 1998-06-06", "COMPLETED")
    assert len(server.of_flow_run("task_runs", run)) == 4
    assert slurm_jobs(job_name(world.out)) == [] and job_name(world.out) in (slurm / "jobs.log").read_text()


def test_serving_catches_up_and_then_maps_each_day_when_it_is_due(tmp_path):
    tick = datetime.now(UTC).replace(microsecond=0) + timedelta(seconds=100)
    due = tick.replace(hour=0, minute=0, second=0) - timedelta(days=2)
    delay = {"delay": f"{(tick - due - timedelta(days=1)).total_seconds():.0f}s"}
    world, port = World(tmp_path, str(due.date() - timedelta(days=2)), 4, end=None, schedule=delay), free_port()
    server, ended = Server(f"http://127.0.0.1:{port}/api"), {"type": {"any_": ["COMPLETED", "FAILED", "CRASHED"]}}
    with background_process([*world.arguments(command="serve"), "--port", str(port)], tmp_path / "log"):
        wait_until(lambda: "Serving" in (tmp_path / "log").read_text())
        first, second = wait_until(
            lambda: len(runs := server.flow_runs("cycleda-precip", state=ended)) == 2 and runs, 300, every=2
        )
        assert first["state_type"] == second["state_type"] == "COMPLETED", (tmp_path / "log").read_text()
        assert (second["name"], datetime.fromisoformat(second["expected_start_time"])) == (f"rain {due.date()}", tick)
        assert server.of_flow_run("artifacts", second)[0]["key"].endswith("-gauge-scores")
    days = [str(due.date() - timedelta(days=back)) for back in (2, 1, 0)]
    assert sorted(path.stem for path in world.out.glob("maps/*")) == days
