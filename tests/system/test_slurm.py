"""On a real one-node SLURM."""

import subprocess

import psutil
import pytest

from cycleda.flows.runtime.slurm.commands import job_name
from tests.support.runs import Toy, background_process, descendants, output_bytes, run_cycleda, wait_until
from tests.support.services import slurm_jobs

pytestmark = [pytest.mark.system, pytest.mark.usefixtures("slurm")]

SLURM = ("executor.kind=slurm", "executor.slurm.max_jobs=2")


def test_slurm_gives_the_local_bytes_and_survives_scancel_in_mid_task(tmp_path, server):
    toy = Toy(tmp_path / 'it\'s 100% "odd"; $HOME `id` #é')
    assert (
        run_cycleda(
            *toy.arguments("executor.kind=local", out=tmp_path / "local"), PREFECT_API_URL=server.url
        ).returncode
        == 0
    )
    (toy.control / "calls").unlink()
    (toy.control / "hold").touch()
    with background_process(toy.arguments(*SLURM), tmp_path / "log", PREFECT_API_URL=server.url) as process:
        victim = wait_until(toy.calls)[0][2]
        for listener in (process.pid, int(toy.calls()[0][3])):
            sockets = psutil.Process(listener).net_connections()
            assert {port.laddr.ip for port in sockets if port.status == "LISTEN"} == {"127.0.0.1"}
        subprocess.run(["scancel", victim], check=True)
        wait_until(lambda: victim not in slurm_jobs(states="RUNNING,COMPLETING"))
        wait_until(lambda: len({call[2] for call in toy.calls()}) == 3)  # both first jobs, and the victim's replacement
        (toy.control / "hold").unlink()
        assert process.wait(300) == 0, (tmp_path / "log").read_text()
    assert output_bytes(toy.run) == output_bytes(tmp_path / "local")
    assert len({call[2] for call in toy.calls()}) == 3, "the cycles share their jobs"
    assert slurm_jobs(job_name(toy.run)) == []


def test_the_analysis_has_its_own_jobs(toy, command, tmp_path):
    def prologue(pool):
        return f"""['echo {pool} $SLURM_CPUS_PER_TASK $SLURM_JOB_PARTITION >> "{tmp_path}/jobs"']"""

    pools = (
        "executor.slurm={max_jobs: 1, cores: 2, workers_per_job: 2, partition: debug, interface: lo}",
        f"executor.slurm.prologue={prologue('forecast')}",
        "executor.slurm.analysis={cores: 3, workers_per_job: 1}",
        f"executor.slurm.analysis.prologue={prologue('analysis')}",
    )
    done = run_cycleda(*toy.arguments("executor.kind=slurm", *pools))
    assert done.returncode == 0, done.stderr
    assert (tmp_path / "jobs").read_text().splitlines() == ["forecast 2 debug", "analysis 3 debug"]
    command(*toy.arguments(out=tmp_path / "inline"))
    assert output_bytes(toy.run) == output_bytes(tmp_path / "inline")


@pytest.mark.parametrize(
    ("setting", "said"),
    [
        ("executor.slurm.partition=nowhere", "executor.slurm: SLURM refuses the job: sbatch: error: invalid partition"),
        ("executor.slurm.analysis.cores=9999", "executor.slurm.analysis: SLURM refuses the job"),
        ("executor.slurm.interface=nothing0", "executor.slurm.interface"),
    ],
)
def test_what_slurm_would_refuse_is_refused_first(toy, command, setting, said):
    refused = command(*toy.arguments(*SLURM, setting))
    assert (refused.code, said in refused.err, toy.run.exists()) == (2, True, False), refused.err


def test_an_account_that_sbatch_accepts_but_the_partition_denies_is_refused(toy, server):
    subprocess.run(["scontrol", "create", "PartitionName=private", "Nodes=sandbox", "AllowAccounts=ours"], check=True)
    denied = ("executor.slurm.partition=private", "executor.slurm.account=theirs")
    refused = run_cycleda(*toy.arguments(*SLURM, *denied), PREFECT_API_URL=server.url)
    assert (refused.returncode, "private allows ours" in refused.stderr) == (2, True), refused.stderr
    assert slurm_jobs(job_name(toy.run)) == []


def test_a_job_whose_dependency_can_never_be_met_is_refused(toy, server):
    first = subprocess.check_output(["sbatch", "--parsable", "--output=/dev/null", "--wrap=false"], text=True).strip()
    doomed = f"executor.slurm.directives=['--dependency=afterok:{first}']"
    refused = run_cycleda(*toy.arguments(*SLURM, doomed), PREFECT_API_URL=server.url)
    assert (refused.returncode, "dependency" in refused.stderr.lower()) == (2, True), refused.stderr


def test_jobs_that_die_in_their_prologue_fail_the_run_with_their_log(toy, server):
    failed = run_cycleda(
        *toy.arguments(*SLURM, "executor.slurm.prologue=[echo no such module, exit 1]"), PREFECT_API_URL=server.url
    )
    assert (failed.returncode, "no such module" in failed.stderr) == (1, True), failed.stderr
    assert slurm_jobs(job_name(toy.run)) == []


def test_a_resume_cancels_what_a_killed_run_left_in_the_queue(toy, server, command, tmp_path):
    queued = toy.arguments(*SLURM, "executor.slurm.directives=[--begin=now+1hour]")
    with background_process(queued, tmp_path / "log", PREFECT_API_URL=server.url) as process:
        wait_until(lambda: len(slurm_jobs(job_name(toy.run))) == 2, every=0.5)
        for victim in (*descendants(process), process):  # as in a reboot, so that no sentinel is left to do it
            victim.kill()
    assert len(slurm_jobs(job_name(toy.run))) == 2
    assert command(*toy.arguments()).code == 0
    assert slurm_jobs(job_name(toy.run)) == []


def test_workers_retire_before_their_walltime_and_are_replaced(tmp_path, server, slurm):
    toy = Toy(tmp_path, seconds=0.5, cycles=1000)
    limits = ("executor.slurm.walltime=1min", "executor.slurm.max_jobs=1")
    with background_process(toy.arguments(*SLURM, *limits), tmp_path / "log", PREFECT_API_URL=server.url):
        wait_until(lambda: len({call[2] for call in toy.calls()}) == 2, 240, every=0.5)
    (ended,) = [
        line for line in (slurm / "jobs.log").read_text().splitlines() if line.startswith(f"JobId={toy.calls()[0][2]} ")
    ]
    assert "JobState=COMPLETED" in ended
    assert slurm_jobs(job_name(toy.run)) == [], "a plain kill leaves no job"
