"""File names with wildcards and dates in them."""

import glob
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from cycleda.base.errors import InputError
from cycleda.base.files import file_stamp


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
        return path.name, *file_stamp(path)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check the path.") from None
