"""Each cycle's small record of how it ended, from which `status` and a resume know the run without opening its data."""

import json
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from cycleda.base.files import write_atomically
from cycleda.store.layout import Folder

_BEFORE_FILES = b',\n"files": '  # JSON has no other line break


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
    stages: dict[str, float] = field(default_factory=dict)  # seconds
    vitals: dict[str, Any] = field(default_factory=dict)  # what its health is judged by
    scored: str = ""  # stands for the settings of its scores
    verified: str = ""  # stands for the verification that was done beside the cycles
    results: dict[str, int] = field(default_factory=dict)  # the files of that, like `files`
    remarks: list[str] = field(default_factory=list)  # what of that failed

    @classmethod
    def read(cls, path: Path | str, brief: bool = False) -> "Record":
        """A record that is absent or unreadable means only that the cycle's files must speak for themselves.

        A `brief` one may lack `files`, which is most of it.
        """
        try:
            with open(path, "rb", buffering=0) as stream:  # noqa: PTH123
                head, cut, rest = stream.read().partition(_BEFORE_FILES)
            return cls(**json.loads((head + (b"}" if brief and cut else cut + rest)).decode()))
        except (FileNotFoundError, ValueError, TypeError):
            return cls()

    def write(self, folder: Folder) -> None:
        head = json.dumps({name: value for name, value in vars(self).items() if name != "files"}).encode()
        write_atomically(folder.record, head[:-1] + _BEFORE_FILES + json.dumps(self.files).encode() + b"}")

    def damaged_files(self, folder: Folder) -> list[str]:
        return _damaged(self.files, folder)

    def damaged_results(self, folder: Folder) -> list[str]:
        return _damaged(self.results, folder)


def _damaged(sizes: dict[str, int], folder: Folder) -> list[str]:
    return [name for name, size in sizes.items() if size < 0 or _size(f"{folder.path}/{name}") != size]


def _size(path: str) -> int:
    try:
        return os.stat(path).st_size  # noqa: PTH116
    except FileNotFoundError:
        return -1
