"""A user's own program as the model."""

import os
import signal
import subprocess
import sys
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import psutil
import pytest
import xarray as xr
import yaml

from cycleda.models.base import ForecastContext
from cycleda.observations.table import make_table
from cycleda.settings.loading import load_experiment
from tests.support.runs import environment

# It warms by `rate` kelvin an hour, and reads classic netCDF with SciPy so that it starts quickly.
PROGRAM = """
import shutil, sys
from scipy.io import netcdf_file
source, target, seconds, rate, start, member, seed, *increment = sys.argv[1:]
print("from", start, "member", member, "seed", seed)
with netcdf_file(shutil.copy(source, target), "a") as file:
    file.variables["t"][:] += float(rate) * int(seconds) / 3600
    for path in increment:
        with netcdf_file(path, mmap=False) as change:
            file.variables["t"][:] += change.variables["t"][:]
"""
STUBBORN = 'trap \'\' TERM; setsid sleep 300 & echo $! > "$0"; sleep 300 & echo $! $$ >> "$0"; wait'


@pytest.fixture
def experiment(tmp_path):
    folder = tmp_path / "it's mine"
    folder.mkdir()
    (folder / "warm.py").write_text(PROGRAM)
    dims, shape = ("level", "latitude", "longitude"), (3, 9, 10)
    values = {"u": 5.0, "v": 0.0, "t": 270.0, "q": 1e-3}
    xr.Dataset(
        {name: (dims, np.full(shape, value)) for name, value in values.items()}
        | {"ps": (dims[1:], np.full(shape[1:], 1e5)), "orography": (dims[1:], np.zeros(shape[1:]))},
        {"level": [0.3, 0.6, 0.9], "latitude": np.arange(40.0, 49), "longitude": np.arange(10.0)},
    ).to_netcdf(folder / "start.nc")
    one = make_table(
        time="2020-01-01T06", latitude=44, longitude=5, pressure=6e4, variable="t", value=[275.0], error=0.1
    )
    one.assign(platform="sonde").to_csv(folder / "obs.csv", index=False)

    def write(**changes):
        arguments = "warm.py {input} {output} {seconds} {rate} {start:%d-%H} {member} {seed}"
        model = {"kind": "command", "state": "start.nc", "files": {"warm.py": "warm.py"}, "parameters": {"rate": 0.5}}
        settings = {
            "start": "2020-01-01T06",
            "cycles": 1,
            "model": model | {"command": [sys.executable, *arguments.split()]} | changes,
            "ensemble": {"size": 3},
            "perturbations": {"physics": [{"parameters": {"rate": rate}} for rate in (0.25, 0.5, 0.75)]},
            "observations": {"sources": [{"path": "obs.csv"}]},
            "executor": {"kind": "inline", "retries": 0},
        }
        (folder / "own.yaml").write_text(yaml.safe_dump(settings))
        return ["run", str(folder / "own.yaml"), "--out", str(tmp_path / "run")]

    return write


def test_a_program_is_cycled_from_settings_alone(experiment, command, tmp_path):
    outcome = command(*experiment(), "--set=defaults=fixed")  # so that the report's own small error is all of it
    assert outcome.code == 0, outcome.err
    cycle = tmp_path / "run/cycles/2020010106"
    before, after = (
        xr.load_dataset(path / "member_003.nc")["t"]
        for path in (tmp_path / "run/initial/analysis", cycle / "background")
    )
    np.testing.assert_allclose(after - before, 4.5)
    np.testing.assert_allclose(xr.load_dataset(cycle / "free.nc")["t"], 273)
    assert xr.load_dataset(cycle / "analysis/mean.nc")["t"][1, 4, 5] == pytest.approx(275, abs=0.1)
    lines = [(cycle / f"logs/member_00{member}.log").read_text().splitlines()[1].split() for member in (1, 2, 3)]
    assert [line[1::2][:2] for line in lines] == [["01-00", member] for member in "123"]
    assert len({line[-1] for line in lines}) == 3 and not list((tmp_path / "run/work").iterdir())


def test_a_program_that_takes_an_increment_gets_its_share_in_each_run(experiment, tmp_path):
    words = "warm.py {input} {output} {seconds} 0 {start} {member} {seed} {increment}"
    model = load_experiment(
        Path(experiment(command=[sys.executable, *words.split()])[1]), ["analysis.balance=iau"]
    ).model
    state, hour = model.example(), timedelta(hours=1)
    increment = {name: np.full(state[name].shape, 6.0 * (name == "t")) for name in ("u", "v", "t", "q", "ps")}
    context = ForecastContext(tmp_path / "work", tmp_path / "log", increment=increment, increment_span=6 * hour)
    states = model.forecast_in(context, state, datetime(2020, 1, 1, tzinfo=UTC), [0 * hour, 2 * hour, 9 * hour])
    np.testing.assert_allclose([one["t"].values.mean() for one in states], [270, 272, 276])
    assert len((tmp_path / "log").read_text().split("$ ")) == 4  # to 2 h, to 6 h and to 9 h


def test_a_program_without_an_increment_cannot_have_the_iau(experiment, command):
    outcome = command(*experiment(), "--set=analysis.balance=iau")
    assert outcome.code == 2 and "analysis.balance: this command model cannot feed in an increment" in outcome.err


@pytest.mark.parametrize(
    ("changes", "code", "said"),
    [
        ({"command": "sh -c 'echo out of luck; exit 3'"}, 1, "sh ended with status 3. See "),
        ({"command": "true"}, 1, "wrote no output.nc"),
        ({"command": "cp warm.py {output}"}, 1, "cannot be read as netCDF"),
        ({"command": "./absent"}, 2, "model.command: "),
        ({"command": "cp {input} {ouptut}"}, 2, "model.command: nothing stands for {ouptut}. Did you mean 'output'?"),
        ({"launcher": "no-such-mpirun -np 2"}, 2, "model.launcher: no-such-mpirun"),
        ({"files": {"table": "absent"}}, 2, "model.files.table"),
        ({"files": {"../warm.py": "warm.py"}}, 2, "not a plain file name"),
    ],
)
def test_what_goes_wrong_is_named(experiment, command, tmp_path, changes, code, said):
    outcome = command(*experiment(**changes))
    assert (outcome.code, said in outcome.err) == (code, True), outcome.err
    assert bool(list(tmp_path.glob("run/work/*member_001*/input.nc"))) == (code == 1)


def test_a_failure_is_logged_with_the_last_lines_of_that_attempt(experiment, command, tmp_path):
    arguments = experiment(command="sh -c 'seq 100 130; echo out of luck $0; exit 3' {member}")
    command(*arguments, "--set=executor={kind: inline, retries: 1, retry_delay: 0s}")
    log = command("logs", tmp_path / "run", "--member", 2).out
    last_lines = "\n    ".join(["The model's last lines:", *map(str, range(117, 131)), "out of luck 2"])
    assert (log.count(last_lines), log.count("\n100\n"), "out of luck 1" in log) == (2, 2, False)


def survivors(path, seconds=10):
    def alive():
        found = []
        for pid in map(int, path.read_text().split()):
            try:
                found += [pid] * (psutil.Process(pid).status() != psutil.STATUS_ZOMBIE)
            except psutil.NoSuchProcess:
                continue
        return found

    deadline = time.monotonic() + seconds
    while alive() and time.monotonic() < deadline:
        time.sleep(0.05)
    return alive()


def test_the_time_limit_ends_the_whole_tree(experiment, command, tmp_path):
    arguments = experiment(command=["sh", "-c", STUBBORN, str(tmp_path / "pids")])
    outcome = command(*arguments, "--set=executor.timeout=1s", "--set=ensemble.size=1", "--set=analysis.method=none")
    assert outcome.code == 1 and "executor.timeout" in outcome.err
    assert len((tmp_path / "pids").read_text().split()) == 3 and not survivors(tmp_path / "pids")


def test_the_program_does_not_outlive_a_killed_caller(tmp_path):
    code = "import sys, pathlib; from cycleda.models.external.processes import execute\n"
    code += "execute(['sh', '-c', sys.argv[1]], pathlib.Path(), pathlib.Path('log'))"
    script = "sleep 300 & sleep 1; echo $! $$ > p; mv p pids; wait"
    with subprocess.Popen([sys.executable, "-c", code, script], cwd=tmp_path, env=environment()) as caller:
        while not (tmp_path / "pids").exists() and caller.poll() is None:
            time.sleep(0.05)
        os.kill(caller.pid, signal.SIGKILL)
    assert not survivors(tmp_path / "pids")


def test_the_launcher_may_change_and_makes_nothing_stale(experiment, command, tmp_path):
    assert command(*experiment()).code == 0
    cycle = tmp_path / "run/cycles/2020010106"
    (cycle / "background/member_002.nc").unlink()
    assert command(*experiment(launcher="env A=1")).code == 0
    assert ["$ env A=1" in (cycle / f"logs/member_00{member}.log").read_text() for member in "123"] == [
        False,
        True,
        False,
    ]


def test_the_files_of_a_members_own_physics_are_found_from_the_experiment(experiment):
    file = Path(experiment()[1])
    varied = load_experiment(file, ["perturbations.physics=[{files: {warm.py: other.py}}]"]).model_of(1)
    assert varied.files == {"warm.py": str(file.with_name("other.py"))}
