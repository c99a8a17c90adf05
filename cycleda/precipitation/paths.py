"""File names with wildcards and dates in them."""

import glob
import re
from collections.abc import Iterable
from datetime import datetime
from pathlib import Path
from typing import Any

from cycleda.base.errors import InputError

_TIME = re.compile(r"\{time:([^{}]+)\}")


def is_dated(pattern: str) -> bool:
    return bool(_TIME.search(pattern))


def name_at(pattern: str, time: datetime) -> str:
    return _TIME.sub(lambda found: time.strftime(found[1]), pattern)


def matching(names: Iterable[str]) -> list[Path]:
    """The files that exist, each once. Only * and ? are wildcards."""
    found = (sorted(glob.glob(name.replace("[", "[[]"))) for name in dict.fromkeys(names))  # noqa: PTH207
    return list(dict.fromkeys(Path(path) for paths in found for path in paths))


def required(names: Iterable[str], key: str) -> list[Path]:
    listed = list(names)
    for name in listed:
        if not matching([name]):
            raise InputError(f"{key}: there is no file {name}. Check the path.")
    return matching(listed)


def stamp(path: Path) -> tuple[Any, ...]:
    """What stands for a file in a fingerprint."""
    try:
        status = path.stat()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check the path.") from None
    return path.name, status.st_size, status.st_mtime_ns
