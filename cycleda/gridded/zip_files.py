"""Gridded files in a zip, as the Copernicus Climate Data Store sends them."""

import atexit
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Callable
from functools import partial
from pathlib import Path

from cycleda.base.errors import InputError

SIGNATURE = b"PK\x03\x04"
MAX_FILES = 1000
MAX_EXPANSION = 200
FREE_EXPANSION_BYTES = 64_000_000


def extract_zip(path: Path) -> tuple[list[Path], Callable[[], None]]:
    """Unpack a zip into a temporary folder, which goes at the latest when this process ends.

    Returns:
        The files, and a function that removes them.

    Raises:
        InputError: The zip is damaged or encrypted, or holds too much.
    """
    folder = Path(tempfile.mkdtemp(prefix="cycleda-"))
    remove = partial(shutil.rmtree, folder, ignore_errors=True)
    atexit.register(remove)
    try:
        with zipfile.ZipFile(path) as archive:
            entries = [each for each in archive.infolist() if not each.is_dir() and "__MACOSX" not in each.filename]
            if len(entries) > MAX_FILES:
                raise ValueError(f"it holds over {MAX_FILES:,} files")
            if sum(each.file_size for each in entries) > max(FREE_EXPANSION_BYTES, MAX_EXPANSION * path.stat().st_size):
                raise ValueError(f"it expands over {MAX_EXPANSION} times")
            if any(each.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for each in entries):
                raise ValueError("it is neither stored nor deflated")  # zipfile bounds its memory only for those
            return [Path(archive.extract(each, folder / path.name)) for each in entries], remove
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError, RuntimeError, OverflowError) as error:
        remove()
        raise InputError(f"{path} is a zip that is not read ({error}). Unpack it, and give the files inside.") from None
