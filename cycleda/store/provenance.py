"""Outputs that record what they were made from, and show whether they are intact.

Each is a netCDF file whose first attribute is its provenance header: a fingerprint of its inputs and settings, and the
file's checksum and size. The checksum covers the fingerprint, so a change anywhere reaches everything downstream.
"""

import hashlib
import json
import re
from collections.abc import Callable, Collection, Iterable
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from cycleda.base import netcdf
from cycleda.base.errors import RunError
from cycleda.base.files import write_atomically
from cycleda.base.times import format_time

ATTRIBUTE = "cycleda_seal"

_PROVENANCE = re.compile(rb"inputs=([0-9a-f]{32}) checksum=([0-9a-f]{32}) bytes=([0-9]{15})")
_BLANK = "0" * 32
_MAX_HEADER_BYTES = 4096
_CHUNK_BYTES = 2**20


class DamagedFile(RunError):
    """An input of a task is missing or corrupt. Retrying the task cannot help; resuming the run remakes the file."""


def fingerprint(*parts: Any) -> str:
    """Hash plain data into 32 hexadecimal digits.

    Args:
        parts: Anything that JSON can hold. A Path stands for the `checksum` of that output.

    Raises:
        DamagedFile: Such a file is missing or has no provenance header.
    """
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=checksum).encode()).hexdigest()[:32]


def checksum(path: Path) -> str:
    """Return the checksum in a file's header, without verifying it. Raise DamagedFile if there is none."""
    if (header := _PROVENANCE.search(_read_bytes(path, _MAX_HEADER_BYTES))) is None:
        raise _quarantine(path)
    return header[2].decode()


def size(path: Path) -> int:
    """Return the size in bytes that the file was written with, or -1 if it is missing or has no provenance header."""
    try:
        header = _PROVENANCE.search(_read_bytes(path, _MAX_HEADER_BYTES))
    except DamagedFile:
        return -1
    return int(header[3]) if header else -1


def is_current(path: Path, fingerprint: str) -> bool:
    """Return whether the file exists, is intact, and was made from the inputs that this fingerprint stands for."""
    try:
        return _verify_file(path) == fingerprint
    except FileNotFoundError:
        return False


def is_intact(path: Path) -> bool:
    """Return whether the file matches its own checksum. Raise DamagedFile if it is missing."""
    return bool(_read_bytes(path, 1)) and _verify_file(path) is not None


def require_intact(path: Path) -> None:
    """Verify a file's checksum without keeping it in memory. Raise DamagedFile as `read` does."""
    if not is_intact(path):
        raise _quarantine(path)


def write(
    path: Path,
    fingerprint: str,
    content: xr.Dataset | pd.DataFrame,
    time: datetime,
    encode: Callable[[xr.Dataset], list[bytes]] = netcdf.encode_pieces,
) -> None:
    """Store an output atomically, with its provenance header. The same arguments give the same bytes.

    Args:
        path: Where to write. Missing folders are created.
        fingerprint: Stands for its inputs and settings.
        content: Fields or a table.
        time: Stored as the attribute `valid_time`.
        encode: Gives the file's bytes in pieces, the header first. `read` needs the default.
    """
    dataset = netcdf.table_to_dataset(content) if isinstance(content, pd.DataFrame) else content.copy()
    own = {name: value for name, value in dataset.attrs.items() if name != ATTRIBUTE}
    placeholder = f"inputs={fingerprint} checksum={_BLANK} bytes={0:015}"
    dataset.attrs = {ATTRIBUTE: placeholder} | own | {"valid_time": format_time(time)}
    first, *rest = encode(dataset)
    head = bytearray(first)
    start = head.index(f"checksum={_BLANK}".encode()) + len("checksum=")
    head[start + 39 : start + 54] = b"%015d" % (len(head) + sum(map(len, rest)))
    head[start : start + 32] = _digest(head, start, rest).encode()
    write_atomically(path, head, *rest)


def read(path: Path) -> xr.Dataset:
    """Read an output into memory, and verify its checksum.

    Raises:
        DamagedFile: It is missing or corrupt. A corrupt file is renamed to NAME.damaged, so that a resume remakes it.
    """
    if (dataset := read_if_intact(path)) is None:
        raise _quarantine(path)
    return dataset


def read_if_intact(path: Path) -> xr.Dataset | None:
    """Read as `read` does, but return None for a corrupt or foreign file, and leave it where it is."""
    content = _read_bytes(path)
    return netcdf.decode(content) if _verified_fingerprint(content) else None


def read_part(path: Path, selection: netcdf.Selection, names: Collection[str] | None = None) -> xr.Dataset:
    """Read the `selection` along each dimension of the variables `names`, or of all.

    Only the size is checked, so the caller should have had the whole file checked by `read` or `is_current`.
    """
    header = _PROVENANCE.search(_read_bytes(path, _MAX_HEADER_BYTES))
    if header is None or int(header[3]) != path.stat().st_size:
        raise _quarantine(path)
    return netcdf.read_part(path, selection, names)


def read_table(path: Path) -> pd.DataFrame:
    """Read an output that holds a table, as `read` does."""
    return netcdf.dataset_to_table(read(path))


def _digest(head: bytes | bytearray, start: int, rest: Iterable[bytes]) -> str:
    """Of a file's bytes without the checksum, which lies at `start` in the first piece."""
    digest = hashlib.sha256(head[:start])
    digest.update(memoryview(head)[start + 32 :])
    for piece in rest:
        digest.update(piece)
    return digest.hexdigest()[:32]


def _verified_fingerprint(head: bytes, rest: Iterable[bytes] = ()) -> str | None:
    header = _PROVENANCE.search(head, 0, _MAX_HEADER_BYTES)
    return header[1].decode() if header and header[2].decode() == _digest(head, header.start(2), rest) else None


def _verify_file(path: Path) -> str | None:
    """The fingerprint of an intact file, which is read a little at a time."""
    with path.open("rb") as stream:
        return _verified_fingerprint(stream.read(_CHUNK_BYTES), iter(partial(stream.read, _CHUNK_BYTES), b""))


def _read_bytes(path: Path, size: int = -1) -> bytes:
    try:
        with path.open("rb") as stream:
            return stream.read(size)
    except FileNotFoundError:
        raise DamagedFile(f"{path} is missing. Run the experiment again to remake it.") from None


def _quarantine(path: Path) -> DamagedFile:
    """Rename a corrupt file. A resume looks only at sizes, so it would not notice one that has the right size."""
    try:
        path.replace(path.with_name(path.name + ".damaged"))
    except OSError:
        return DamagedFile(f"{path} is cut off or altered. Remove it and run the experiment again to remake it.")
    return DamagedFile(f"{path} is cut off or altered, and was set aside. Run the experiment again to remake it.")
