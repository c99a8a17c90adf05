"""Each cycle's small record of how it ended, from which `status` and a resume know the run without opening its data."""

import json
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from cycleda.base.files import write_atomically
from cycleda.store.layout import CycleFolder

_BEFORE_FILES = b',\n"files": '  # JSON has no other line break
_STORED_KEYS = {
    "input_hash": "follows",
    "output_hash": "hands_on",
    "innovation_stats": "vitals",
}  # as format 1 has them
_FIELDS = {key: name for name, key in _STORED_KEYS.items()}


@dataclass
class CycleRecord:
    state: str = "pending"  # pending, running, done or failed
    input_hash: str = ""  # what the cycle before handed on when this one was made
    output_hash: str = ""  # a fingerprint of the files that the next cycle starts from
    seconds: float = 0.0
    error: str = ""
    flags: dict[str, int] = field(default_factory=dict)
    failed_members: dict[str, str] = field(default_factory=dict)
    sources: dict[str, list[int] | None] = field(default_factory=dict)
    files: dict[str, int] = field(default_factory=dict)  # sizes, by path from the cycle's folder
    pruned: bool = False
    stages: dict[str, float] = field(default_factory=dict)  # seconds
    innovation_stats: dict[str, Any] = field(default_factory=dict)  # what its health is judged by
    scored: str = ""  # stands for the settings of its scores
    verified: str = ""  # stands for the verification that was done beside the cycles
    results: dict[str, int] = field(default_factory=dict)  # the files of that, like `files`
    remarks: list[str] = field(default_factory=list)  # what of that failed

    @classmethod
    def read(cls, path: Path | str, brief: bool = False) -> "CycleRecord":
        """A record that is absent or unreadable means only that the cycle's files must speak for themselves.

        A `brief` one may lack `files`, which is most of it.
        """
        try:
            with open(path, "rb", buffering=0) as stream:  # noqa: PTH123
                head, cut, rest = stream.read().partition(_BEFORE_FILES)
            stored = json.loads((head + (b"}" if brief and cut else cut + rest)).decode())
            return cls(**{_FIELDS.get(key, key): value for key, value in stored.items()})
        except (FileNotFoundError, ValueError, TypeError, AttributeError):
            return cls()

    def write(self, folder: CycleFolder) -> None:
        stored = {_STORED_KEYS.get(name, name): value for name, value in vars(self).items() if name != "files"}
        head = json.dumps(stored).encode()
        write_atomically(folder.record, head[:-1] + _BEFORE_FILES + json.dumps(self.files).encode() + b"}")

    def damaged_files(self, folder: CycleFolder) -> list[str]:
        return _damaged(self.files, folder)

    def damaged_results(self, folder: CycleFolder) -> list[str]:
        return _damaged(self.results, folder)


def _damaged(sizes: dict[str, int], folder: CycleFolder) -> list[str]:
    return [name for name, size in sizes.items() if size < 0 or _size(f"{folder.path}/{name}") != size]


def _size(path: str) -> int:
    try:
        return os.stat(path).st_size  # noqa: PTH116
    except FileNotFoundError:
        return -1
