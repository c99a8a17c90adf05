"""Each cycle's small record of how it ended, from which `status` and a resume know the run without opening its data."""

import json
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from cycleda.base.files import write_atomically
from cycleda.store.layout import CycleFolder

_BEFORE_FILES = b',\n"files": '  # JSON has no other line break
_STORED_KEYS = {"input_hash": "follows", "output_hash": "hands_on", "innovation_stats": "vitals"}  # as in format 1
_STORED_KEYS |= {"scores_hash": "scored", "verification_hash": "verified", "verification_errors": "remarks"}
_FIELDS = {key: name for name, key in _STORED_KEYS.items()}


@dataclass
class CycleRecord:
    """The content of a cycle's cycle.json. Some fields are stored under other keys, which `_STORED_KEYS` gives."""

    state: str = "pending"
    """pending, running, done or failed."""
    input_hash: str = ""
    """The previous cycle's `output_hash` when this one ran. If they differ, this cycle is stale."""
    output_hash: str = ""
    """A fingerprint of the files that the next cycle starts from."""
    seconds: float = 0.0
    """How long the cycle took."""
    error: str = ""
    """Why it failed."""
    flags: dict[str, int] = field(default_factory=dict)
    """The number of observed values with each quality flag."""
    failed_members: dict[str, str] = field(default_factory=dict)
    """The cause of each failed forecast, by the member's number."""
    sources: dict[str, list[int] | None] = field(default_factory=dict)
    """The size and modification time of each observation source. None if it was missing."""
    files: dict[str, int] = field(default_factory=dict)
    """The size of each output in bytes, by its path from the cycle's folder."""
    pruned: bool = False
    """Whether retention has removed members."""
    stages: dict[str, float] = field(default_factory=dict)
    """The seconds that each stage took."""
    innovation_stats: dict[str, Any] = field(default_factory=dict)
    """The statistics that the health checks read."""
    scores_hash: str = ""
    """A fingerprint of the settings of its scores."""
    verification_hash: str = ""
    """A fingerprint of the verification that was done beside the cycles."""
    results: dict[str, int] = field(default_factory=dict)
    """The outputs of that verification, in the form of `files`."""
    verification_errors: list[str] = field(default_factory=list)
    """A sentence for each part of it that failed."""
    skipped: bool = False
    """Whether it went without an analysis, by an operator's order. It is stored only if so."""

    @classmethod
    def read(cls, path: Path | str, brief: bool = False) -> "CycleRecord":
        """Read a record. A missing or unreadable one is returned as pending, so the cycle's files are checked instead.

        Args:
            path: The cycle.json.
            brief: Allow `files`, which is most of the record, to be left out. Such a record must not be written back.
        """
        try:
            with open(path, "rb", buffering=0) as stream:  # noqa: PTH123
                head, cut, rest = stream.read().partition(_BEFORE_FILES)
            stored = json.loads((head + (b"}" if brief and cut else cut + rest)).decode())
            named = {_FIELDS.get(key, key): value for key, value in stored.items()}
            return cls(**{name: value for name, value in named.items() if name in cls.__dataclass_fields__})
        except (FileNotFoundError, ValueError, TypeError, AttributeError):
            return cls()

    def write(self, folder: CycleFolder) -> None:
        """Store the record atomically in a cycle's folder, with `files` last so that a brief read can skip it."""
        stored = {_STORED_KEYS.get(name, name): value for name, value in vars(self).items() if name != "files"}
        if not self.skipped:  # the first release takes a record with a key that it does not know for an empty one
            del stored["skipped"]
        head = json.dumps(stored).encode()
        write_atomically(folder.record, head[:-1] + _BEFORE_FILES + json.dumps(self.files).encode() + b"}")

    def damaged_files(self, folder: CycleFolder) -> list[str]:
        """List those of `files` that are missing or do not have their recorded size."""
        return _find_damaged(self.files, folder)

    def damaged_results(self, folder: CycleFolder) -> list[str]:
        """List those of `results` that are missing or do not have their recorded size."""
        return _find_damaged(self.results, folder)


def _find_damaged(sizes: dict[str, int], folder: CycleFolder) -> list[str]:
    return [name for name, size in sizes.items() if size < 0 or _size(f"{folder.path}/{name}") != size]


def _size(path: str) -> int:
    try:
        return os.stat(path).st_size  # noqa: PTH116
    except FileNotFoundError:
        return -1
