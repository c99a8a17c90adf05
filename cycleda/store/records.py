"""Each cycle's small record of how it ended, from which `status` and a resume know the run without opening its data."""

import json
import os
from dataclasses import asdict, dataclass, field
from pathlib import Path

from cycleda.base.files import write_atomically
from cycleda.store.layout import Folder


@dataclass
class Record:
    state: str = "pending"  # pending, running, done or failed
    follows: str = ""  # what the cycle before handed on when this one was made
    hands_on: str = ""  # a fingerprint of the files that the next cycle starts from
    seconds: float = 0.0
    error: str = ""
    flags: dict[str, int] = field(default_factory=dict)
    failed_members: dict[str, str] = field(default_factory=dict)
    sources: dict[str, list[int] | None] = field(default_factory=dict)
    files: dict[str, int] = field(default_factory=dict)  # sizes, by path from the cycle's folder
    pruned: bool = False

    @classmethod
    def read(cls, path: Path | str) -> "Record":
        """A record that is absent or unreadable means only that the cycle's files must speak for themselves."""
        try:
            with open(path, "rb") as stream:  # noqa: PTH123
                return cls(**json.loads(stream.read()))
        except (FileNotFoundError, ValueError, TypeError):
            return cls()

    def write(self, folder: Folder) -> None:
        write_atomically(folder.record, json.dumps(asdict(self)).encode())

    def damaged_files(self, folder: Folder) -> list[str]:
        return [name for name, size in self.files.items() if size < 0 or _size(f"{folder.path}/{name}") != size]


def _size(path: str) -> int:
    try:
        return os.stat(path).st_size  # noqa: PTH116
    except FileNotFoundError:
        return -1
