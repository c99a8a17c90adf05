"""What `notify` has told and has yet to tell. It is kept in the run directory, so any process can carry on."""

import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path

from cycleda.base.files import write_atomically
from cycleda.store.layout import watch_folder
from cycleda.store.lock import write_lock

_unsaved: dict[Path, bytes] = {}  # a full disk is one of the things to tell, and only once


@dataclass
class Alarm:
    """Troubles of one kind that were told in one message, and are not all over.

    Attributes:
        kind: Such as failed or late.
        items: What identifies each trouble, such as its cycle.
        subject: The message's subject, which the news of recovery repeats.
        done: How many cycles or days were done when it was raised.
    """

    kind: str
    items: list[str]
    subject: str
    done: int


@dataclass
class AlarmBook:
    """A run's alarms.

    Attributes:
        path: Its file.
        is_new: Whether nothing was stored before.
        open: The alarms that are not over.
        past: The health warnings that are over. `status` goes on listing them, and they must not be told again.
        outbox: The block, subject and body of each message that has yet to be delivered, oldest first.
    """

    path: Path
    is_new: bool = False
    open: list[Alarm] = field(default_factory=list)
    past: list[str] = field(default_factory=list)
    outbox: list[list[str]] = field(default_factory=list)

    def save(self) -> None:
        """Store the book if it has changed. If the disk is full, this process remembers it until there is room."""
        content = json.dumps({"open": list(map(asdict, self.open)), "past": self.past, "outbox": self.outbox}).encode()
        try:
            if not self.path.exists() or self.path.read_bytes() != content:
                write_atomically(self.path, content)
            _unsaved.pop(self.path, None)
        except OSError:
            _unsaved[self.path] = content


def read_alarms(run: Path) -> AlarmBook:
    """Return a run's alarms, only to look at. A file that is missing or damaged gives a new book."""
    path = watch_folder(run) / "alarms.json"
    with suppress(OSError, ValueError, KeyError, TypeError):
        stored = json.loads(_unsaved.get(path) or path.read_bytes())
        return AlarmBook(path, False, [Alarm(**alarm) for alarm in stored["open"]], stored["past"], stored["outbox"])
    return AlarmBook(path, is_new=True)


@contextmanager
def edit_alarms(run: Path) -> Iterator[AlarmBook]:
    """Yield a run's alarms to one process at a time, and store them afterwards. The run's own lock is not needed."""
    watch_folder(run).mkdir(exist_ok=True)
    with write_lock(watch_folder(run), wait=True):
        book = read_alarms(run)
        try:
            yield book
        finally:
            book.save()
