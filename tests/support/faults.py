"""Faults injected into a real run at a seeded moment, and the judgement of what is left afterwards."""

import random
import subprocess
import time
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

from cycleda.flows.cycling import run_experiment
from cycleda.flows.runtime.slurm.commands import job_name
from cycleda.settings.loading import load_experiment
from tests.support.runs import (
    Toy,
    background_process,
    descendants,
    output_bytes,
    run_cycleda,
    still_running,
    wait_until,
)
from tests.support.services import slurm_jobs

CYCLES, FORECASTS = 3, 3 * 8
TIMEOUT_SECONDS = 400  # a run that takes longer has hung

SERVER_MODULE = "cycleda.flows.runtime.server_process"


@dataclass
class Trial:
    toy: Toy
    arguments: list
    variables: dict
    process: subprocess.Popen
    random: random.Random


def kill_driver(trial):
    trial.process.kill()


def kill_worker(trial):
    with suppress(psutil.NoSuchProcess):
        psutil.Process(int(trial.random.choice(wait_until(trial.toy.calls))[3])).kill()


def kill_server(trial):
    def servers():
        with suppress(psutil.Error):
            return [child for child in descendants(trial.process) if SERVER_MODULE in child.cmdline()]

    wait_until(servers)[0].kill()


def scancel(trial):
    subprocess.run(
        ["scancel", trial.random.choice(wait_until(lambda: slurm_jobs(job_name(trial.toy.run))))], check=True
    )


def walltime(trial):
    """SLURM looks at time limits twice a minute, so the model holds still until it has."""
    (trial.toy.control / "hold").touch()
    job = trial.random.choice(wait_until(lambda: slurm_jobs(job_name(trial.toy.run), "RUNNING")))
    subprocess.run(["scontrol", "update", f"JobId={job}", "EndTime=now+2"], check=True)
    wait_until(lambda: job in slurm_jobs(states="TIMEOUT") or trial.process.poll() is not None, every=1)
    (trial.toy.control / "hold").unlink()


def full_disk(trial):
    ballast = trial.toy.run.parent / "ballast"
    with ballast.open("wb", buffering=0) as stream:
        deadline = time.monotonic() + trial.random.uniform(2, 20)
        while time.monotonic() < deadline and trial.process.poll() is None:
            try:
                stream.write(bytes(1 << 16))
            except OSError:
                time.sleep(0.01)
    ballast.unlink()


def _choose_member(trial):
    return trial.random.choice(wait_until(lambda: sorted(trial.toy.run.rglob("member_*.nc"))[-18:]))


def truncate_member(trial):
    path = _choose_member(trial)
    with path.open("r+b") as file:
        file.truncate(trial.random.randrange(path.stat().st_size))


def delete_member(trial):
    _choose_member(trial).unlink()


def second_writer(trial):
    wait_until((trial.toy.run / "experiment.yaml").exists)
    (trial.toy.control / "hold").touch()
    second = run_cycleda(*trial.arguments, **trial.variables)
    (trial.toy.control / "hold").unlink()
    assert "is being written by" in second.stderr or "already up to date" in second.stdout, second.stderr


def remove_database(trial):
    for path in wait_until(lambda: list(trial.toy.run.glob(".prefect/prefect.db*"))):
        path.unlink(missing_ok=True)


# Each fault, the executors that it is tried on, and whether the run must start its own Prefect server.
FAULTS = [
    (kill_driver, ["local", "slurm"], True),
    (kill_worker, ["local", "slurm"], False),
    (kill_server, ["local"], True),
    (scancel, ["slurm"], False),
    (walltime, ["slurm"], False),
    (full_disk, ["local"], True),
    (truncate_member, ["local"], False),
    (delete_member, ["local"], False),
    (second_writer, ["local"], False),
    (remove_database, ["local"], True),
]


@contextmanager
def small_disk(folder):
    folder.mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=32m", "tmpfs", folder], check=True)
    try:
        yield folder
    finally:
        subprocess.run(["umount", "--lazy", folder], check=True)


def check_recovery(seed: int, folder: Path, server_url: str) -> tuple[str, int]:
    """Raise AssertionError unless the run recovers. Return the fault, and how many re-runs that took."""
    (fault, executors, own_server), rng = FAULTS[seed % len(FAULTS)], random.Random(seed)
    toy, log = Toy(folder, seconds=0.08, cycles=CYCLES, seed=seed), folder / "log"
    run_experiment(load_experiment(toy.file), folder / "undisturbed", lambda *_: None)
    (toy.control / "calls").unlink()
    kind = rng.choice(executors)
    variables = {} if own_server else {"PREFECT_API_URL": server_url}

    with ExitStack() as stack:
        if fault is full_disk:
            toy.run = stack.enter_context(small_disk(folder / "disk")) / "run"
        count = rng.choice([1, 2]) if fault in (kill_worker, scancel, walltime) else 1  # each takes seconds to start
        arguments = toy.arguments(
            f"executor.kind={kind}", f"executor.workers={count}", f"executor.slurm.max_jobs={count}"
        )
        process = stack.enter_context(background_process(arguments, log, **variables))
        if rng.random() < 0.15:  # while it starts up
            time.sleep(rng.uniform(0, 10))
        else:
            forecasts = rng.randrange(1, FORECASTS)
            wait_until(lambda: len(toy.calls()) >= forecasts or process.poll() is not None, TIMEOUT_SECONDS, every=0.01)
            time.sleep(rng.uniform(0, 0.3))
        assert process.poll() is None, f"it ended before the fault: {log.read_text()}"
        family = descendants(process)
        fault(Trial(toy, arguments, variables, process, rng))

        expected = output_bytes(folder / "undisturbed")
        code = process.wait(TIMEOUT_SECONDS)
        reruns = int(code != 0 or output_bytes(toy.run) != expected or toy.states() != ["done"] * CYCLES)
        if reruns:
            again = run_cycleda(*arguments, timeout=TIMEOUT_SECONDS, **variables)
            assert again.returncode == 0, again.stderr
        assert output_bytes(toy.run) == expected, "the results differ"
        assert toy.states() == ["done"] * CYCLES
        assert slurm_jobs(job_name(toy.run)) == [], "a job is left"
        wait_until(lambda: not still_running(family), 60)
        assert "Traceback" not in log.read_text(), log.read_text()
    return fault.__name__, reruns
