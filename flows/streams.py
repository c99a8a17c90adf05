"""The streams of a long period, side by side. Each is an ordinary `cycleda run` in a process of its own."""

import signal
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

from cycleda.base.errors import InputError, RunError
from cycleda.base.threads import usable_cores
from cycleda.flows.cycles import up_to_date
from cycleda.flows.sets import recorded_runs
from cycleda.settings.sets import ExperimentSet
from cycleda.store.layout import EXPERIMENT

LOG = "stream.log"
MAX_AT_ONCE_BY_DEFAULT = 8
_SECONDS_TO_STOP = 60


def run_streams(chosen: ExperimentSet, folder: Path, tell: Callable[[str], None]) -> list[Path]:
    """Return the runs. A stream that fails does not hold up the others."""
    assert chosen.streams
    with recorded_runs(chosen, folder) as runs:
        due = [run for run, experiment in runs.items() if not up_to_date(run, experiment.planned_cycles())]
        executor, cores = next(iter(runs.values())).executor, min(usable_cores(), MAX_AT_ONCE_BY_DEFAULT)
        usual = MAX_AT_ONCE_BY_DEFAULT if executor.kind == "slurm" else max(cores // (executor.workers or 1), 1)
        at_once = min(chosen.streams.at_once or usual, len(due) or 1)
        sharing = executor.kind == "local" and not executor.workers
        codes = _side_by_side(due, at_once, [f"--set=executor.workers={max(cores // at_once, 1)}"] * sharing, tell)
    if failed := [run for run in due if codes[run]]:
        kind = InputError if all(codes[run] == 2 for run in failed) else RunError
        causes = [f"{run / LOG}: {_cause(run, codes[run])}" for run in failed]
        raise kind("\n".join([f"{len(failed)} of {len(runs)} streams failed, so they were not joined.", *causes]))
    return list(runs)


def _side_by_side(runs: list[Path], at_once: int, options: list[str], tell: Callable[[str], None]) -> dict[Path, int]:
    waiting, codes = runs[::-1], {}
    running: dict[Path, subprocess.Popen[bytes]] = {}
    try:
        while waiting or running:
            while waiting and len(running) < at_once:
                run = waiting.pop()
                running[run] = _start(run, options)
                tell(f"Stream {run.parent.name} started. Its log is {run / LOG}")
            time.sleep(0.2)
            for run, process in list(running.items()):
                if (code := process.poll()) is not None:
                    codes[run] = code
                    del running[run]
                    tell(f"Stream {run.parent.name} {'failed' if code else 'is done'}.")
    finally:
        _stop(list(running.values()))
    return codes


def _start(run: Path, options: list[str]) -> subprocess.Popen[bytes]:
    """In a process group of its own: a second signal, from the terminal, would cut its unwinding short."""
    command = [sys.executable, "-P", "-m", "cycleda", "run", str(run / EXPERIMENT), "--out", str(run), *options]
    with (run / LOG).open("wb") as log:
        return subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, process_group=0)


def _stop(processes: list[subprocess.Popen[bytes]]) -> None:
    for process in processes:
        process.terminate()
    deadline = time.monotonic() + _SECONDS_TO_STOP
    for process in processes:
        try:
            process.wait(max(deadline - time.monotonic(), 0))
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


def _cause(run: Path, code: int) -> str:
    errors = [line for line in (run / LOG).read_text(errors="replace").splitlines() if line.startswith("Error: ")]
    if errors:
        return errors[-1].removeprefix("Error: ")
    return f"it was ended by a signal ({signal.strsignal(-code)})" if code < 0 else f"it ended with exit code {code}"
