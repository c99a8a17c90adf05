"""Writing files so that they are whole or absent, and where caches live."""

import os
import uuid
from pathlib import Path

from platformdirs import user_cache_path

from cycleda.base.errors import InputError

PARTIAL_SUFFIX = ".partial"


def ensure_directory(folder: Path) -> Path:
    """Make the directory that --out names if it is absent, and return it. Raise InputError if that fails."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: {error.strerror}. Choose a directory that you can write to with --out.") from None
    return folder


def write_atomically(path: Path, *pieces: bytes | bytearray | memoryview) -> None:
    """Write a file so that it is whole or absent: under a temporary name, then synced and renamed.

    Missing folders are made. An OSError names `path`, and not the temporary file.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex[:12]}{PARTIAL_SUFFIX}")
    try:
        with temporary.open("wb") as stream:
            stream.writelines(pieces)
            stream.flush()
            os.fsync(stream.fileno())
        temporary.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        temporary.unlink(missing_ok=True)


def read_up_to(path: Path, limit: int) -> bytes:
    """Read at most `limit` + 1 bytes, so that a caller can refuse a larger file without reading it all."""
    with path.open("rb") as stream:
        return stream.read(limit + 1)


def file_stamp(path: Path) -> tuple[int, int]:
    """Return a file's size in bytes and its modification time in ns, which stand for its content in keys."""
    status = path.stat()
    return status.st_size, status.st_mtime_ns


def input_stamp(path: Path) -> list[str | int]:
    """Return what stands for one of the user's files in a fingerprint. Raise InputError if it cannot be found."""
    try:
        return [str(path), *file_stamp(path)]
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check its name.") from None


def cache_directory(name: str) -> Path:
    """Make and return a folder for things that can be made again.

    It lies under CYCLEDA_CACHE, or else under the user's cache directory.

    Raises:
        InputError: The folder cannot be made.
    """
    folder = Path(os.environ.get("CYCLEDA_CACHE") or user_cache_path("cycleda")) / name
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: {error.strerror}. Set CYCLEDA_CACHE to a folder that you can write to.") from None
    return folder
