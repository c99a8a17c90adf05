"""Running a C library in a child process, where a crash, a hang or its chatter can do no harm.

A worker script is a Python file with a generator ``serve(request)``, whose replies are never None. This file is the
child's main script. Both import nothing from cycleda, whose own imports would triple the time that the child takes
to start.
"""

import atexit
import os
import pickle
import resource
import runpy
import signal
import subprocess
import sys
import threading
from collections.abc import Generator
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

MAX_CPU_SECONDS = 30  # for each reply
MAX_MEMORY_BYTES = 8 * 2**30

_READY = "ready"
_CHILD_DIED = (EOFError, BrokenPipeError, pickle.UnpicklingError)


class _Worker:
    """A child that starts with the first request, and is replaced if a request is not served to its end."""

    def __init__(self, script: Path) -> None:
        self._script = script
        self._child: subprocess.Popen[bytes] | None = None

    def stream_replies(self, request: Any, cpu_seconds: float) -> Generator[Any, None, None]:
        try:
            child = self._child if self._child and self._child.poll() is None else self._start()
            assert child.stdin and child.stdout
            pickle.dump((request, cpu_seconds), child.stdin, pickle.HIGHEST_PROTOCOL)
            child.stdin.flush()
            while (reply := pickle.load(child.stdout)) is not None:
                yield reply
        except BaseException as error:
            self.close()  # also after an interruption, or its reply would be taken for the next
            if not isinstance(error, _CHILD_DIED):
                raise

    def close(self) -> None:
        """End the child, if there is one."""
        child, self._child = self._child, None
        if child:
            with suppress(BrokenPipeError), child:
                child.kill()

    def _start(self) -> subprocess.Popen[bytes]:
        self.close()
        command, pipe = [sys.executable, "-P", __file__, str(self._script)], subprocess.PIPE
        environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
        self._child = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, env=environment)
        assert self._child.stdout
        greeting = "its process died"
        with suppress(*_CHILD_DIED):
            greeting = pickle.load(self._child.stdout)
        if greeting != _READY:
            raise ImportError(f"{self._script.name} did not start: {greeting}")
        return self._child


class SharedWorker(_Worker):
    """One child for many small requests from any thread, kept from the first request until this process ends.

    If it dies, the next request gets another, and so does a forked process. Make one for each script, on import.
    """

    def __init__(self, script: Path) -> None:
        super().__init__(script)
        self._forget_child()
        atexit.register(self.close)
        os.register_at_fork(after_in_child=self._forget_child)

    def ask(self, request: Any, cpu_seconds: float = MAX_CPU_SECONDS) -> list[Any]:
        """Return all the replies to one request. The arguments, errors and missing replies are as in `run_isolated`."""
        with self._lock, closing(self.stream_replies(request, cpu_seconds)) as replies:
            return list(replies)

    def _forget_child(self) -> None:
        self._lock, self._child = threading.Lock(), None


def run_isolated(script: Path, request: Any, cpu_seconds: float = MAX_CPU_SECONDS) -> Generator[Any, None, None]:
    """Serve one request in a child of its own, which ends when the generator is exhausted or closed.

    Args:
        script: The worker script.
        request: Anything that can be pickled.
        cpu_seconds: The CPU time for each reply, beyond which the child is ended.

    Yields:
        What the script yields. If the child dies the replies just stop, so the caller must know what to expect.

    Raises:
        ImportError: The script did not start, as when its library is not installed.
    """
    with closing(_Worker(script)) as worker:
        yield from worker.stream_replies(request, cpu_seconds)


def _serve_requests(script: str) -> None:
    with os.fdopen(os.dup(1), "wb") as channel, suppress(EOFError):
        os.dup2(2, 1)  # some libraries print to standard output

        def send(reply: Any) -> None:
            pickle.dump(reply, channel, pickle.HIGHEST_PROTOCOL)
            channel.flush()

        try:
            serve = runpy.run_path(script)["serve"]
        except Exception as error:
            return send(repr(error))
        for kind, limit in ((resource.RLIMIT_CORE, 0), (resource.RLIMIT_AS, MAX_MEMORY_BYTES)):
            with suppress(ValueError, OSError):  # a lower limit is in force, or the system has none of this kind
                resource.setrlimit(kind, (limit, limit))
        send(_READY)
        while True:
            request, cpu_seconds = pickle.load(sys.stdin.buffer)
            signal.setitimer(signal.ITIMER_PROF, cpu_seconds)  # unhandled, so it also ends a loop in C
            for reply in serve(request):
                send(reply)
                signal.setitimer(signal.ITIMER_PROF, cpu_seconds)
            send(None)


if __name__ == "__main__":
    _serve_requests(sys.argv[1])
