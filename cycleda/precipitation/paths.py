"""File names with wildcards and dates in them."""

import glob
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from cycleda.base.errors import InputError
from cycleda.base.files import file_stamp


def find_files(names: Iterable[str]) -> list[Path]:
    """List the files that match any of the names, each once. Only * and ? are wildcards."""
    found = (sorted(glob.glob(name.replace("[", "[[]"))) for name in dict.fromkeys(names))  # noqa: PTH207
    return list(dict.fromkeys(Path(path) for paths in found for path in paths))


def require_files(names: Iterable[str], key: str) -> list[Path]:
    """List the files that match the names. Raise InputError, naming the setting `key`, if one matches none."""
    listed = list(names)
    for name in listed:
        if not find_files([name]):
            raise InputError(f"{key}: there is no file {name}. Check the path.")
    return find_files(listed)


def file_signature(path: Path) -> tuple[Any, ...]:
    """Return the name, size and modification time that stand for a file in a fingerprint.

    Raises:
        InputError: The file cannot be reached.
    """
    try:
        return path.name, *file_stamp(path)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check the path.") from None
