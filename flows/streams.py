"""The streams of a long period, side by side. Each is an ordinary `cycleda run` in a process of its own."""

import signal
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

from cycleda.base.errors import InputError, RunError
from cycleda.flows.cycling import is_up_to_date
from cycleda.flows.runtime.launch import share_machine
from cycleda.flows.sets import locked_set
from cycleda.settings.sets import ExperimentSet
from cycleda.store.layout import EXPERIMENT

LOG = "stream.log"
_SECONDS_TO_STOP = 60


def run_streams(period: ExperimentSet, folder: Path, announce: Callable[[str], None]) -> list[Path]:
    """Run or resume every stream of a period. A stream that fails does not hold up the others.

    Args:
        period: The set whose runs are the streams.
        folder: The set's directory.
        announce: Is called with a line of text as each stream starts and ends.

    Returns:
        The streams' run directories.

    Raises:
        InputError: Streams failed, all because of their input.
        RunError: A stream failed for another reason.
    """
    assert period.streams
    with locked_set(period, folder) as runs:
        due = [run for run, experiment in runs.items() if not is_up_to_date(run, experiment.planned_cycles())]
        at_once, options = share_machine(next(iter(runs.values())).executor, len(due), period.streams.at_once)
        codes = _run_processes(due, at_once, options, announce)
    if failed := [run for run in due if codes[run]]:
        kind = InputError if all(codes[run] == 2 for run in failed) else RunError
        causes = [f"{run / LOG}: {_read_cause(run, codes[run])}" for run in failed]
        raise kind("\n".join([f"{len(failed)} of {len(runs)} streams failed, so they were not joined.", *causes]))
    return list(runs)


def _run_processes(runs: list[Path], limit: int, options: list[str], log: Callable[[str], None]) -> dict[Path, int]:
    waiting, codes = runs[::-1], {}
    running: dict[Path, subprocess.Popen[bytes]] = {}
    try:
        while waiting or running:
            while waiting and len(running) < limit:
                run = waiting.pop()
                running[run] = _start_process(run, options)
                log(f"Stream {run.parent.name} started. Its log is {run / LOG}")
            time.sleep(0.2)
            for run, process in list(running.items()):
                if (code := process.poll()) is not None:
                    codes[run] = code
                    del running[run]
                    log(f"Stream {run.parent.name} {'failed' if code else 'is done'}.")
    finally:
        _stop_processes(list(running.values()))
    return codes


def _start_process(run: Path, options: list[str]) -> subprocess.Popen[bytes]:
    """In a process group of its own: a second signal, from the terminal, would cut its unwinding short."""
    command = [sys.executable, "-P", "-m", "cycleda", "run", str(run / EXPERIMENT), "--out", str(run), *options]
    with (run / LOG).open("wb") as log:
        return subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, process_group=0)


def _stop_processes(processes: list[subprocess.Popen[bytes]]) -> None:
    for process in processes:
        process.terminate()
    deadline = time.monotonic() + _SECONDS_TO_STOP
    for process in processes:
        try:
            process.wait(max(deadline - time.monotonic(), 0))
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


def _read_cause(run: Path, code: int) -> str:
    errors = [line for line in (run / LOG).read_text(errors="replace").splitlines() if line.startswith("Error: ")]
    if errors:
        return errors[-1].removeprefix("Error: ")
    return f"it was ended by a signal ({signal.strsignal(-code)})" if code < 0 else f"it ended with exit code {code}"
