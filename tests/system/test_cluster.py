"""On the three hosts of deploy/slurm-cluster.sh. The faults are a few of those of `make bench-faults`."""

import os
import subprocess
from pathlib import Path

import pytest

from cycleda.store.jobs import read_jobs
from tests.conftest import skip_or_fail
from tests.support import schedule_faults as faults
from tests.support.cluster import LOGIN, slurm_cluster
from tests.support.runs import COMMAND, background_process, output_bytes, wait_until

pytestmark = pytest.mark.system


@pytest.fixture(autouse=True)
def _can_make_hosts(require_program):
    require_program("sbatch")
    if subprocess.run(["unshare", "--net", "--mount", "true"], check=False).returncode or os.geteuid():
        skip_or_fail("the hosts need root and network namespaces")


def test_an_experiment_across_both_nodes_gives_the_inline_bytes(toy, command, tmp_path):
    """The login host's name is loopback, as on Debian, and the user's variables hide our jobs from squeue."""
    command(*toy.arguments(out=tmp_path / "inline"))
    (toy.control / "calls").unlink()
    arguments = toy.arguments("executor.kind=slurm", "executor.slurm={max_jobs: 2, cores: 2}")
    hiding = {f"{tool}_{what}": "other" for tool in ("SQUEUE", "SCANCEL") for what in ("PARTITION", "ACCOUNT")}
    with slurm_cluster() as cluster:
        (hosts := cluster.folder / "login.hosts").write_text(hosts.read_text().replace(LOGIN, "127.0.1.1"))
        refused = cluster.run(*COMMAND, *arguments, "--set=executor.slurm.interface=lo", check=False)
        assert (refused.returncode, "lo is loopback" in refused.stderr) == (2, True), refused.stderr
        refused = cluster.run(*COMMAND, *arguments, check=False, PREFECT_API_URL="http://127.0.0.1:4200/api")
        assert (refused.returncode, f"URL=http://{LOGIN}:4200/api" in refused.stderr) == (2, True), refused.stderr
        assert not toy.run.exists()

        (toy.control / "hold").touch()
        with background_process([*COMMAND, *arguments], tmp_path / "log", cluster.login, **hiding) as process:
            wait_until(lambda: len({call[2] for call in toy.calls()}) == 2 or process.poll() is not None)
            (toy.control / "hold").unlink()
            assert process.wait(300) == 0, (tmp_path / "log").read_text()
        assert cluster.jobs(toy.run) == {}
    assert output_bytes(toy.run) == output_bytes(tmp_path / "inline")
    jobs = read_jobs(toy.run)
    assert sorted(job.node for job in jobs) == ["node1", "node2"]
    assert {job.id for job in jobs} == {call[2] for call in toy.calls()}
    for text in ((tmp_path / "log").read_text(), "".join(map(Path.read_text, toy.run.glob("cycles/*/*.log")))):
        assert all(f"Job {job.id} runs on {job.node}" in text and job.describe() in text for job in jobs), text


def test_after_a_reboot_a_served_schedule_goes_on_at_once(tmp_path):
    with faults.schedule_trial(tmp_path, "serve", backlog=8, minutes=360) as trial:
        assert "no such block" in trial.schedule.read_log("serve")
        for seed, fault in enumerate([faults.reboot, faults.hold_job]):
            trial.inject(fault, seed)
        trial.conclude()
        logs = trial.schedule.server.post("logs/filter", logs={"text": {"query": "JobHeldAdmin"}})
        assert logs and "JobHeldAdmin" in trial.schedule.read_log("serve")
    assert "Traceback" not in trial.schedule.read_log("serve")


def test_under_a_worker_a_killed_flow_is_replaced_and_a_restart_of_the_server_is_sat_out(tmp_path):
    with faults.schedule_trial(tmp_path, "deploy", backlog=8, minutes=360) as trial:
        for seed, fault in enumerate([faults.kill_flow, faults.restart_server]):
            trial.inject(fault, seed)
        trial.conclude()
