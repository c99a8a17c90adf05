"""Precipitation maps on a real SLURM."""

import pytest

from cycleda.flows.slurm import job_name
from tests.precipitation.world import World
from tests.support.runs import cycleda, outputs, rewritten, written
from tests.support.services import jobs

pytestmark = pytest.mark.system


def test_slurm_shares_out_the_days_that_are_left_and_gives_the_inline_bytes(tmp_path, command, slurm, server):
    world = World(tmp_path, days=6)
    command(*world.arguments(out=tmp_path / "inline"))
    command(*world.arguments("end=1998-06-02"))
    before = written(world.out)
    done = cycleda(*world.arguments("executor.kind=slurm", "executor.slurm.max_jobs=2"), PREFECT_API_URL=server.url)
    assert done.returncode == 0, done.stderr
    assert outputs(world.out) == outputs(tmp_path / "inline")
    assert len([name for name in rewritten(world.out, before) if name.startswith("maps")]) == 4
    (run,) = server.flow_runs("cycleda-precip-days")
    assert (run["name"], run["state_type"]) == ("rain 1998-06-03 to 1998-06-06", "COMPLETED")
    assert len(server.of_flow_run("task_runs", run)) == 4
    assert jobs(job_name(world.out)) == [] and job_name(world.out) in (slurm / "jobs.log").read_text()
