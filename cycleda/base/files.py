"""Writing files so that they are whole or absent, and where caches live."""

import os
import uuid
from pathlib import Path

from platformdirs import user_cache_path

from cycleda.base.errors import InputError

PARTIAL_SUFFIX = ".partial"


def write_atomically(path: Path, content: bytes | bytearray) -> None:
    """Write under a temporary name, sync and rename."""
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex[:12]}{PARTIAL_SUFFIX}")
    try:
        with temporary.open("wb") as stream:
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        temporary.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        temporary.unlink(missing_ok=True)


def read_up_to(path: Path, limit: int) -> bytes:
    """One byte more than the limit, if there is one, so that a caller can refuse a large file unread."""
    with path.open("rb") as stream:
        return stream.read(limit + 1)


def cache_directory(name: str) -> Path:
    """A folder for things that can be made again, under CYCLEDA_CACHE or else the user's cache directory."""
    folder = Path(os.environ.get("CYCLEDA_CACHE") or user_cache_path("cycleda")) / name
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: {error.strerror}. Set CYCLEDA_CACHE to a folder that you can write to.") from None
    return folder
