"""One writer at a time. The operating system releases the lock however its holder ends."""

import fcntl
import os
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from cycleda.base.errors import RunError

_NAME = ".lock"


@contextmanager
def write_lock(run: Path, wait: bool = False) -> Iterator[None]:
    """Hold the exclusive right to write a directory.

    Raises:
        RunError: Another process holds it, and `wait` is false.
    """
    with (run / _NAME).open("a+") as file:
        deadline = time.monotonic() + 0.5  # `lock_holder` holds the lock for an instant
        while not try_lock(file, fcntl.LOCK_EX):
            if not wait and time.monotonic() > deadline:
                raise RunError(f"{run} is being written by {_read_holder(file)}. Wait for it to end, or stop it.")
            time.sleep(0.1)
        with suppress(OSError):  # on a full disk the lock still holds, without a name
            os.ftruncate(file.fileno(), 0)
            os.write(file.fileno(), f"process {os.getpid()} on {socket.gethostname()}".encode())
        yield


def lock_holder(run: Path) -> str | None:
    """Name the process that is writing the directory. Return None if none is."""
    with suppress(FileNotFoundError), (run / _NAME).open() as file:
        if not try_lock(file, fcntl.LOCK_SH):
            return _read_holder(file)
    return None


def try_lock(file: IO[str], mode: int) -> bool:
    """Take an flock of this mode on an open file if that needs no wait, and return whether it was taken."""
    try:
        fcntl.flock(file, mode | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def _read_holder(file: IO[str]) -> str:
    file.seek(0)
    return file.read() or "another process"
