"""Outputs that say what they were made from, and show whether they are whole.

Each is a netCDF file whose first attribute is its seal: a fingerprint of its inputs and settings, and the file's
checksum and size. The checksum covers the fingerprint, so a change anywhere reaches everything downstream.
"""

import hashlib
import json
import re
from collections.abc import Collection
from datetime import datetime
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from cycleda.base import netcdf
from cycleda.base.errors import RunError
from cycleda.base.files import write_atomically
from cycleda.base.times import format_time

ATTRIBUTE = "cycleda_seal"

_SEAL = re.compile(rb"inputs=([0-9a-f]{32}) checksum=([0-9a-f]{32}) bytes=([0-9]{15})")
_BLANK = "0" * 32
_HEADER = 4096


class DamagedFile(RunError):
    """An input of a task is absent or not whole. Trying the task again cannot help; resuming the run remakes it."""


def fingerprint(*parts: Any) -> str:
    """A hash of plain data. A Path stands for the checksum of that sealed file."""
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=checksum).encode()).hexdigest()[:32]


def checksum(path: Path) -> str:
    """What the file's seal claims. `read` checks the claim."""
    seal = _SEAL.search(_content(path, _HEADER))
    if seal is None:
        raise _set_aside(path)
    return seal[2].decode()


def size(path: Path) -> int:
    """The size that the file was written with, or -1 if it has lost its seal or is gone."""
    try:
        seal = _SEAL.search(_content(path, _HEADER))
    except DamagedFile:
        return -1
    return int(seal[3]) if seal else -1


def is_current(path: Path, fingerprint: str) -> bool:
    try:
        content = path.read_bytes()
    except FileNotFoundError:
        return False
    return _verified_inputs(content) == fingerprint


def is_whole(path: Path) -> bool:
    return _verified_inputs(_content(path)) is not None


def write(path: Path, fingerprint: str, content: xr.Dataset | pd.DataFrame, time: datetime) -> None:
    dataset = netcdf.table_to_dataset(content) if isinstance(content, pd.DataFrame) else content.copy()
    own = {name: value for name, value in dataset.attrs.items() if name != ATTRIBUTE}
    dataset.attrs = (
        {ATTRIBUTE: f"inputs={fingerprint} checksum={_BLANK} bytes={0:015}"} | own | {"valid_time": format_time(time)}
    )
    encoded = bytearray(netcdf.encode(dataset))
    start = encoded.index(f"checksum={_BLANK}".encode()) + len("checksum=")
    encoded[start + 39 : start + 54] = b"%015d" % len(encoded)
    encoded[start : start + 32] = _digest(encoded, start).encode()
    write_atomically(path, encoded)


def read(path: Path) -> xr.Dataset:
    content = _content(path)
    if _verified_inputs(content) is None:
        raise _set_aside(path)
    return netcdf.decode(content)


def read_part(path: Path, selection: netcdf.Selection, names: Collection[str] | None = None) -> xr.Dataset:
    """Only the size is checked, so the caller should have had the whole file checked by `read` or `is_current`."""
    checksum(path)
    if size(path) != path.stat().st_size:
        raise _set_aside(path)
    return netcdf.read_part(path, selection, names)


def read_table(path: Path) -> pd.DataFrame:
    return netcdf.dataset_to_table(read(path))


def _digest(content: bytes | bytearray, start: int) -> str:
    digest = hashlib.sha256(content[:start])
    digest.update(memoryview(content)[start + 32 :])
    return digest.hexdigest()[:32]


def _verified_inputs(content: bytes) -> str | None:
    seal = _SEAL.search(content, 0, _HEADER)
    return seal[1].decode() if seal and seal[2].decode() == _digest(content, seal.start(2)) else None


def _content(path: Path, size: int = -1) -> bytes:
    try:
        with path.open("rb") as stream:
            return stream.read(size)
    except FileNotFoundError:
        raise DamagedFile(f"{path} is missing. Run the experiment again to remake it.") from None


def _set_aside(path: Path) -> DamagedFile:
    """A resume looks only at sizes, so a file that is wrong at the right size must go out of its way."""
    try:
        path.replace(path.with_name(path.name + ".damaged"))
    except OSError:
        return DamagedFile(f"{path} is cut off or altered. Remove it and run the experiment again to remake it.")
    return DamagedFile(f"{path} is cut off or altered, and was set aside. Run the experiment again to remake it.")
