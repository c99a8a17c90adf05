"""Which processes are at work on a run, and which died at it.

Each holds a lock on a small file of its own, and deletes the file when it ends in good order. The operating system
releases the lock however the process ends, so a file that nobody locks was left by a crash or a reboot.
"""

import fcntl
import json
import os
import socket
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from uuid import uuid4

from cycleda.store.layout import watch_folder
from cycleda.store.lock import try_lock


@dataclass(frozen=True)
class Presence:
    """A process at work on a run.

    Attributes:
        flow_run: The id of its flow run, if a deployment started it.
        schedule: The id of that deployment, if it is the scheduled one.
        due: The time up to which a scheduled run does the work, in seconds since 1970.
        process: Its number and host, in words.
        id: Names its file.
    """

    flow_run: str = ""
    schedule: str = ""
    due: float = 0.0
    process: str = field(default_factory=lambda: f"process {os.getpid()} on {socket.gethostname()}")
    id: str = field(default_factory=lambda: uuid4().hex)

    @contextmanager
    def hold(self, run: Path) -> Iterator[None]:
        """Count as alive during the block, and as dead after it unless `remove` was called. A full disk is ignored."""
        with ExitStack() as stack:
            with suppress(OSError):
                watch_folder(run).mkdir(exist_ok=True)
                unseen = self._path(run).with_suffix(".new")  # until it is locked
                file = stack.enter_context(unseen.open("wb", buffering=0))
                fcntl.flock(file, fcntl.LOCK_EX)
                file.write(json.dumps(vars(self)).encode())
                os.fsync(file.fileno())
                unseen.replace(self._path(run))
            yield

    def remove(self, run: Path) -> None:
        """Delete its file, as it has ended in good order or its death has been noted."""
        self._path(run).unlink(missing_ok=True)

    def _path(self, run: Path) -> Path:
        return watch_folder(run) / f"process-{self.id}.json"


def list_presences(run: Path) -> tuple[list[Presence], list[Presence]]:
    """Return the processes that are at work on a run, and those that died at it."""
    alive, dead = [], []
    for path in sorted(watch_folder(run).glob("process-*.json")):
        with suppress(FileNotFoundError, ValueError, TypeError), path.open() as file:
            presence = Presence(**json.load(file))
            if not try_lock(file, fcntl.LOCK_SH):
                alive.append(presence)
            elif path.exists():  # or it has just ended
                dead.append(presence)
    return alive, dead
