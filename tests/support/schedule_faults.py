"""Faults injected into a schedule that keeps running, and the judgement of how it came through each.

The model holds still between faults, so cycles stay due and every fault strikes a run at work. The injector only lifts
an outage or a hold, and starts dead services again.
"""

import os
import random
import signal
import time
from contextlib import contextmanager, suppress
from datetime import UTC, datetime, timedelta

import psutil

from cycleda.base.times import cycle_name, format_time, parse_time
from cycleda.flows.cycling import run_experiment
from cycleda.settings.loading import load_experiment
from cycleda.store.lock import lock_holder
from cycleda.store.presence import list_presences
from tests.support.cluster import Schedule, slurm_cluster
from tests.support.faults import SERVER_MODULE
from tests.support.runs import Toy, descendants, output_bytes, wait_until

PATIENCE = 400  # seconds; a schedule that takes longer to go on has stopped
LONG_FORECAST = 320  # seconds, which is longer than Prefect's leases last


class Trial:
    """A schedule under test, with an undisturbed run of the same experiment."""

    def __init__(self, schedule):
        self.schedule, self.cluster, self.toy, self.hook = schedule, schedule.cluster, schedule.toy, None
        self.random, self._hold, self._calls = random.Random(0), schedule.toy.control / "hold", 0

    def begin(self, cycles):
        experiment = load_experiment(self.toy.file, [f"cycles={cycles}"])
        run_experiment(experiment, undisturbed := self.schedule.folder / "undisturbed", lambda *_: None)
        self.expected = output_bytes(undisturbed)
        self.hold_model()
        self.schedule.begin()
        self.hook = self.schedule.hook

    def hold_model(self):
        self._calls = len(self.toy.calls())
        self._hold.touch()

    def release_model(self):
        self._hold.unlink(missing_ok=True)

    def await_forecast(self):
        """Wait until a forecast is being held, and return its job's id."""
        wait_until(lambda: len(self.toy.calls()) > self._calls, PATIENCE, 0.5)
        time.sleep(0.5)
        self._calls = len(self.toy.calls())
        return self.toy.calls()[-1][2]

    def choose_moment(self):
        """Half of the faults strike in a forecast, and the others anywhere in the next cycle or so."""
        if self.random.random() < 0.5:
            self.release_model()
            time.sleep(self.random.uniform(0, 1))
            self.hold_model()

    def count_done(self):
        return self.toy.states().count("done")

    def read_cycle_logs(self):
        return "".join(path.read_text() for path in self.toy.run.glob("cycles/*/cycle.log"))

    @contextmanager
    def expect_message(self, subject):
        """The block must lead to a message with these words in its subject."""
        before = len(self.hook.subjects(subject))
        yield
        wait_until(lambda: len(self.hook.subjects(subject)) > before, PATIENCE, 0.5)

    def inject(self, fault, seed):
        """Raise AssertionError unless the schedule goes on after a fault, having told just what it should."""
        self.random.seed(seed)
        job, before = self.await_forecast(), len(self.hook.subjects())
        writer, expected = self.schedule.writer(), fault(self, job)
        done = self.count_done()
        self.release_model()
        wait_until(lambda: self.count_done() > done, PATIENCE, 0.3)
        self.hold_model()
        told = [one for one in self.hook.subjects()[before:] if not any(word in one for word in _ROUTINE)]
        assert len(told) == len(expected) and all(map(str.__contains__, told, expected)), f"{expected=}, {told=}"
        if fault in (restart_server, restart_server_in_long_forecast, crash_node, hold_job):
            assert self.schedule.writer() == writer, "the run did not survive"
        else:
            assert job not in self.cluster.jobs(self.toy.run), "a job is left"
        self._compare(done + 1)

    def conclude(self):
        """Raise AssertionError unless it catches up, leaves no job or run, and tells that every alarm is over."""
        self.release_model()

        def is_at_rest():
            is_idle = set(self.toy.states()) == {"done"} and not self.schedule.writer()
            return is_idle and not self.schedule.flow_runs("PENDING", "RUNNING", "CANCELLING")

        wait_until(is_at_rest, 2 * PATIENCE, 1)
        assert self.cluster.jobs(self.toy.run) == {}, "a job is left"
        self._compare(self.count_done())
        alarms = [one for one in self.hook.subjects() if one not in _NEVER_OVER]
        lines = [line for message in self.hook.messages for line in message["body"].splitlines()]
        ended = [line.removeprefix("This is over: ")[:-1] for line in lines if line.startswith("This is over: ")]
        assert sorted(alarms) == sorted(ended), f"{alarms=}, {ended=}"
        assert len(late := self.hook.subjects("is late")) == len(set(late)), late

    def _compare(self, cycles):
        names = sorted(path.name for path in self.toy.run.glob("cycles/*"))[:cycles]
        for name, content in self.expected.items():
            if name.startswith("initial/") or name.split("/")[1] in names:
                assert (self.toy.run / name).read_bytes() == content, f"{name} differs"
        assert f"cycles/{names[-1]}/scores.nc" in self.expected, "it has outrun the undisturbed run"


# These depend on how long things take, and on whether a tick is starting as a fault strikes. See `conclude`.
_ROUTINE = ("recovered", "is late", "worker", "could not start")
_NEVER_OVER = ("recovered", "a worker is back", "a scheduled run could not start")


def reboot(trial, job):
    trial.choose_moment()
    with trial.expect_message("crashed"):
        trial.cluster.control("crash", "login")
        time.sleep(trial.random.uniform(1, 5))
        trial.cluster.control("boot", "login")
        trial.schedule.start_services()
    return ["crashed"]


def restart_server(trial, job):
    if trial.random.random() < 0.5:  # as a job starts
        trial.cluster.run("scancel", job)
        wait_until(lambda: set(trial.cluster.jobs(trial.toy.run, "RUNNING")) - {job}, PATIENCE, 1)
    _kill_server(trial)
    trial.choose_moment()
    time.sleep(trial.random.uniform(0, 10))
    trial.schedule.start_services()
    wait_until(trial.schedule.server.answers, PATIENCE, 1)
    return []


def restart_server_in_long_forecast(trial, job):
    calls = len(trial.toy.calls())
    _kill_server(trial)
    trial.schedule.start_services()
    time.sleep(LONG_FORECAST)
    assert len(trial.toy.calls()) == calls and job in trial.cluster.jobs(trial.toy.run), "the forecast was broken off"
    return []


def _kill_server(trial):
    if trial.schedule.mode == "deploy":
        os.killpg(trial.schedule.services["server"].pid, signal.SIGKILL)
        trial.schedule.services["server"].wait()
    else:
        children = psutil.Process(trial.schedule.services["serve"].pid).children()
        next(child for child in children if child.is_running() and SERVER_MODULE in child.cmdline()).kill()


def crash_node(trial, job):
    node = trial.cluster.jobs(trial.toy.run)[job]
    trial.choose_moment()
    with trial.expect_message(f"{node} was lost"):
        trial.cluster.control("crash", node)
    trial.cluster.control("boot", node)
    assert f"Job {job} was lost with its node {node}" in trial.read_cycle_logs()
    return [f"{node} was lost"]


def kill_flow(trial, job):
    trial.choose_moment()
    with trial.expect_message("crashed"):
        os.kill(trial.schedule.writer(), signal.SIGKILL)
    return ["crashed"]


def cancel_run(trial, job):
    writer = lock_holder(trial.toy.run)
    return _cancel(trial, next(one.flow_run for one in list_presences(trial.toy.run)[0] if one.process == writer))


def cancel_cycle(trial, job):
    cycles = trial.schedule.server.flow_runs("cycleda-cycle", state={"type": {"any_": ["RUNNING"]}})
    return _cancel(trial, cycles[-1]["id"])


def _cancel(trial, flow_run):
    server = trial.schedule.server
    with trial.expect_message("was cancelled"):
        server.post(f"flow_runs/{flow_run}/set_state", state={"type": "CANCELLING"})
    wait_until(lambda: server.get(f"flow_runs/{flow_run}")["state_type"] == "CANCELLED", PATIENCE, 1)
    return ["was cancelled"]


def cut_off_data(trial, job):
    """The files of the cycles that have begun stay, so that the next is the one to fail."""
    begun = max(path.name.ljust(12, "0") for path in trial.toy.run.glob("cycles/*"))
    lost = [path for path in trial.schedule.folder.glob("observations/*.csv") if path.stem > begun]
    with trial.expect_message("failed"):
        for path in lost:
            path.rename(path.with_suffix(".away"))
        trial.release_model()
    wait_until(lambda: job not in trial.cluster.jobs(trial.toy.run), PATIENCE, 1)
    time.sleep(trial.random.uniform(0, 15))
    trial.hold_model()
    for path in lost:
        path.with_suffix(".away").rename(path)
    return [f"cycle {cycle_name(parse_time(min(lost).stem))} failed"]


def hold_job(trial, job):
    """The running job is cancelled, and an administrator holds the one that replaces it before it can start."""
    slurm = trial.cluster.run
    with trial.expect_message("cannot start"):
        slurm("scontrol", "update", "PartitionName=debug", "State=DOWN")
        slurm("scancel", job)
        (held,) = wait_until(lambda: trial.cluster.jobs(trial.toy.run, "PENDING"), PATIENCE, 0.5)
        slurm("scontrol", "hold", held)
        slurm("scontrol", "update", "PartitionName=debug", "State=UP")
    wait_until(lambda: f"Job {held} waits in the queue: JobHeldAdmin" in trial.read_cycle_logs(), PATIENCE, 1)
    slurm("scontrol", "release", held)
    return [f"job {held} cannot start"]


def kill_worker(trial, job):
    """The worker, or `serve`, dies with all that it has started, so no process of cycleda is left to tell."""
    service = trial.schedule.services["worker" if trial.schedule.mode == "deploy" else "serve"]
    with trial.expect_message("crashed"):
        family = [psutil.Process(service.pid), *descendants(service)]
        for sent in (signal.SIGSTOP, signal.SIGKILL):
            for process in family:
                with suppress(psutil.NoSuchProcess):
                    process.send_signal(sent)
        service.wait()
        if trial.schedule.mode == "deploy":
            with trial.expect_message("no worker"):
                pass
        wait_until(lambda: not lock_holder(trial.toy.run / ".prefect"))
        trial.schedule.start_services()
    return ["crashed"]


@contextmanager
def schedule_trial(folder, mode, backlog, minutes=2, spare=0, **server_variables):
    """Start a cluster and a schedule on it, and yield its `Trial`.

    Args:
        folder: For all the files.
        mode: serve or deploy.
        backlog: How many cycles are due at the start. A fault uses up two or three.
        minutes: The interval.
        spare: How many more cycles can fall due while the trial lasts.
        server_variables: Further settings of the team's server.
    """
    interval, now = timedelta(minutes=minutes), datetime.now(UTC)
    midnight = now.replace(hour=0, minute=0, second=0, microsecond=0)
    start = midnight + ((now - midnight) // interval - backlog + 1) * interval
    delay = timedelta(0) if spare else now - (start + (backlog - 1) * interval)  # so that no tick falls in the trial
    toy = Toy(
        folder,
        start=format_time(start),
        interval=f"{minutes}min",
        cycles=None,
        model={"kind": "faulty", "control": str(folder / "control"), "step_minutes": minutes},
        twin=None,
        observations={
            "sources": [{"path": str(folder / "observations/{time:%Y%m%d%H%M}.csv")}],
            "when_missing": "fail",
        },
        schedule={"cut_off": f"{delay.seconds}s", "deadline": f"{(delay + 1.5 * interval).total_seconds():.0f}s"},
    )
    _write_observations(folder / "observations", [start + index * interval for index in range(backlog + spare)])
    with slurm_cluster() as cluster, Schedule(cluster, toy, mode, **server_variables) as schedule:
        trial = Trial(schedule)
        trial.begin(backlog + spare)
        yield trial


def _write_observations(folder, times):
    folder.mkdir()
    draw = random.Random(0)
    for when in times:
        rows = [
            f"{format_time(when)},0,{east},P{east},sonde,x,{draw.gauss(2, 3):.2f},3\n" for east in range(0, 360, 36)
        ]
        header = "time,latitude,longitude,station,platform,variable,value,error\n"
        (folder / f"{when:%Y%m%d%H%M}.csv").write_text(header + "".join(rows))
