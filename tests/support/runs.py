"""Small experiments and the command line, for tests and benchmarks."""

import json
import os
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import psutil
import xarray as xr
import yaml

PLUGIN = Path(__file__).parent / "plugin"
COMMAND = [sys.executable, "-m", "cycleda"]


class Toy:
    """An experiment on the model in plugin/, in a folder of its own."""

    def __init__(self, folder, seconds=0.0, **changes):
        self.control, self.file, self.run = folder / "control", folder / "toy.yaml", folder / "toy run"
        self.control.mkdir(parents=True)
        self.settings = {
            "start": "2000-01-01T00:00",
            "cycles": 3,
            "model": {"kind": "faulty", "control": str(self.control), "seconds": seconds},
            "ensemble": {"size": 6},
            "perturbations": {
                "scheme": "spht",
                "sppt": {"std": 0.1, "length_km": 2000},
                "spdt": {"std": 0.02, "length_km": 1000},
            },
            "twin": {"sites": 30},
            "observations": {"withhold": {"fraction": 0.2}},
            "analysis": {"localization": {"sigma_km": 3000}},
            "executor": {"kind": "inline", "retry_delay": "0s", "retries": 1},
        } | changes
        self.file.write_text(yaml.safe_dump(self.settings))

    def arguments(self, *overrides, command="run", out=None):
        return [command, str(self.file), "--out", str(out or self.run), *(f"--set={item}" for item in overrides)]

    def break_member(self, cycle_before, member, kind, times=1000):
        """The model knows a member only by its state, so the cycle that it starts from must have run."""
        with xr.open_dataset(self.run / f"cycles/{cycle_before}/analysis/member_{member:03}.nc") as state:
            fault = self.control / f"fault {float(state['x'][0])!r}"
        fault.write_text(json.dumps([kind, times]))
        return fault

    def calls(self):
        """The start, the first value, the SLURM job and the process of each forecast so far."""
        log = self.control / "calls"
        return [line.split() for line in log.read_text().splitlines()] if log.exists() else []

    def states(self):
        from cycleda.store.status import run_status

        return (
            [cycle["state"] for cycle in run_status(self.run)["cycles"]]
            if (self.run / "experiment.yaml").exists()
            else []
        )


def environment(**extra):
    kept = {name: value for name, value in os.environ.items() if name != "PREFECT_API_URL"}
    return kept | {"PYTHONPATH": os.pathsep.join(filter(None, [str(PLUGIN), os.environ.get("PYTHONPATH")]))} | extra


def run_cycleda(*arguments, timeout=400, **variables):
    return subprocess.run(
        [*COMMAND, *map(str, arguments)], env=environment(**variables), capture_output=True, text=True, timeout=timeout
    )


@contextmanager
def background_process(arguments, log, program=COMMAND, **variables):
    """A command in the background, in a process group of its own. It and its children are ended afterwards."""
    with log.open("a") as output:
        process = subprocess.Popen(
            [*program, *arguments], env=environment(**variables), stdout=output, stderr=output, start_new_session=True
        )
    try:
        yield process
    finally:
        family = descendants(process)
        process.terminate()
        try:
            process.wait(30)
        except subprocess.TimeoutExpired:
            process.kill()
        for child in psutil.wait_procs(family, timeout=10)[1]:
            child.kill()


def descendants(process):
    try:
        return psutil.Process(process.pid).children(recursive=True) if process.poll() is None else []
    except psutil.NoSuchProcess:
        return []


def still_running(processes):
    def running(process):
        try:
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    return list(filter(running, processes))


def wait_until(condition, seconds=180, every=0.1):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"still false after {seconds} s"
        time.sleep(every)
    return result


def output_bytes(run):
    """The bytes of every result. The report is left out, since it has timings."""
    paths = {str(path.relative_to(run)): path for path in sorted(run.rglob("*.nc"))}
    return {name: path.read_bytes() for name, path in paths.items() if not name.startswith("report/")}


def write_stamps(run):
    """Identifies each write, so that two of these show which files were made again."""
    return {str(path.relative_to(run)): (path.stat().st_ino, path.stat().st_mtime_ns) for path in run.rglob("*.nc")}


def rewritten_files(run, before):
    return sorted(name for name, stamp in write_stamps(run).items() if before.get(name) != stamp)


def assert_same_values(first, second):
    """Equal values in every file, whatever their seals say."""
    names = sorted(output_bytes(first))
    assert names and names == sorted(output_bytes(second))
    for name in names:
        xr.testing.assert_equal(xr.load_dataset(first / name), xr.load_dataset(second / name))
    return True
