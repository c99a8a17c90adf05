"""Runs a C library on a file in a process of its own, where a crash, a hang or its chatter can do no harm.

A worker is a Python file with a generator ``serve(request)``. This file is the child's main script. Both import
nothing from cycleda, whose own imports would triple the time that the child takes to start.
"""

import os
import pickle
import resource
import runpy
import signal
import subprocess
import sys
import tempfile
from collections.abc import Generator
from contextlib import suppress
from pathlib import Path
from typing import Any

MAX_CPU_SECONDS = 30  # for each reply
MAX_MEMORY_BYTES = 8 * 2**30
_READY = "ready"


def replies(worker: Path, request: Any, cpu_seconds: float = MAX_CPU_SECONDS) -> Generator[Any, None, None]:
    """What the worker yields. If it dies the replies just stop, so the caller must know how many to expect."""
    with tempfile.TemporaryFile() as stdin:
        pickle.dump(request, stdin)
        stdin.seek(0)
        command = [sys.executable, "-P", __file__, str(worker), str(cpu_seconds)]
        environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
        with subprocess.Popen(
            command, stdin=stdin, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, env=environment
        ) as child:
            try:
                if (greeting := _next_reply(child)) != _READY:
                    raise ImportError(f"{worker.name} did not start: {greeting or 'its process died'}")
                while (reply := _next_reply(child)) is not None:
                    yield reply
            finally:
                child.kill()


def _next_reply(child: subprocess.Popen[bytes]) -> Any:
    assert child.stdout is not None
    try:
        return pickle.load(child.stdout)
    except (EOFError, pickle.UnpicklingError):
        return None


def _serve(worker: str, cpu_seconds: float) -> None:
    with os.fdopen(os.dup(1), "wb") as channel:
        os.dup2(2, 1)  # some libraries print to standard output

        def send(reply: Any) -> None:
            pickle.dump(reply, channel, pickle.HIGHEST_PROTOCOL)
            channel.flush()
            signal.setitimer(signal.ITIMER_PROF, cpu_seconds)  # unhandled, so it also ends a loop in C

        try:
            serve = runpy.run_path(worker)["serve"]
        except Exception as error:
            send(repr(error))
            return
        for kind, limit in ((resource.RLIMIT_CORE, 0), (resource.RLIMIT_AS, MAX_MEMORY_BYTES)):
            with suppress(ValueError, OSError):  # a lower limit is in force, or the system has none of this kind
                resource.setrlimit(kind, (limit, limit))
        request = pickle.load(sys.stdin.buffer)
        send(_READY)
        for reply in serve(request):
            send(reply)


if __name__ == "__main__":
    _serve(sys.argv[1], float(sys.argv[2]))
