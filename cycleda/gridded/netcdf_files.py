"""Opening a netCDF file with its numbers unpacked and nothing else interpreted."""

import math
import threading
import warnings
from functools import lru_cache
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import xarray as xr

from cycleda.base.errors import InputError
from cycleda.base.isolation import SharedWorker
from cycleda.gridded.packing import mask_invalid
from cycleda.gridded.seams import find_shifts, join_halves
from cycleda.grids.base import Floats

SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF\r\n\x1a\n")
DAMAGE = (OSError, RuntimeError, ValueError, LookupError, OverflowError, AttributeError, TypeError, MemoryError)
MAX_PROBE_SECONDS = 10.0  # of CPU

_PROBE, _PROBE_LOCK = SharedWorker(Path(__file__).with_name("netcdf_probe.py")), threading.Lock()
_MAX_CACHE_BYTES = 2**29  # for each variable
_TYPE_BYTES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), start=1))  # of each type in a classic file


def open_netcdf(path: Path) -> xr.Dataset:
    """Open a file lazily, with packing and fill values undone but times and coordinates left as stored.

    Raises:
        InputError: The file is cut short or damaged.
    """
    try:
        file = _open(path, decode_times=False, decode_timedelta=False, decode_coords=False)
        if shifts := find_shifts(file):
            file, whole = join_halves(file, shifts), file
            file.set_close(whole.close)
        return file
    except DAMAGE as error:
        raise InputError(f"{path} is cut short or damaged ({describe_damage(error)}). Fetch it again.") from None


def open_stored(path: Path) -> xr.Dataset:
    """Open a file lazily, with every number as it is stored. A damaged file raises one of `DAMAGE`."""
    return _open(path, decode_cf=False)


def decode_numbers(stored: xr.Dataset) -> xr.Dataset:
    """Give what `open_stored` opened as `open_netcdf` would. Values are still read only when they are used."""
    with warnings.catch_warnings(action="ignore", category=xr.SerializationWarning):
        return xr.decode_cf(stored, decode_times=False, decode_timedelta=False, decode_coords=False)


def describe_damage(error: Exception) -> str:
    """Give the cause of one of `DAMAGE` in a few words."""
    return getattr(error, "strerror", None) or str(error) or type(error).__name__


def _open(path: Path, **decoding: Any) -> xr.Dataset:
    require_whole(path)
    store = xr.backends.NetCDF4DataStore.open(str(path.absolute()))
    try:
        for variable in store.ds.variables.values():
            _cache_one_layer_of_chunks(variable)
        with warnings.catch_warnings(action="ignore", category=xr.SerializationWarning):
            file = xr.open_dataset(store, cache=False, **decoding)
        file.encoding["groups"] = list(store.ds.groups)
        return file
    except BaseException:
        store.close()
        raise


def require_whole(path: Path) -> None:
    """Raise OSError if the netCDF library must not be given a file.

    It would fill what is missing from a classic file with zeros. A damaged netCDF-4 file can make it crash or hang, so
    that is first opened in a child process.
    """
    with path.open("rb") as stream:
        try:
            stated = _ClassicHeader(stream).file_size() if stream.read(3) == b"CDF" else None
        except (ValueError, LookupError, OverflowError):
            raise OSError("its header is damaged") from None
    status = path.stat()
    if stated is None:
        _probe(path.absolute(), (status.st_ino, status.st_size, status.st_ctime_ns))
    elif stated > status.st_size:
        raise OSError(f"it is cut off, and should have {stated:,} bytes")


@lru_cache(maxsize=4096)
def _probe(path: Path, stamp: tuple[int, ...]) -> None:
    """The `stamp` is there so that a changed file is tried again."""
    with _PROBE_LOCK:
        if (replies := _PROBE.ask(str(path), MAX_PROBE_SECONDS)) != [""]:
            _PROBE.close()  # the library may be left in any state
            raise OSError(replies[0] if replies else "the netCDF library crashed or hung on it")


def _cache_one_layer_of_chunks(variable: Any) -> None:
    """Values are read level by level. ERA5's chunks span many levels, and would be unpacked again for each."""
    if isinstance(chunks := variable.chunking(), list) and len(chunks) > 2 and isinstance(variable.dtype, np.dtype):
        count = math.prod(math.ceil(size / chunk) for size, chunk in zip(variable.shape[-2:], chunks[-2:], strict=True))
        size = min(count * math.prod(chunks) * variable.dtype.itemsize, _MAX_CACHE_BYTES)
        if size > variable.get_var_chunk_cache()[0]:
            variable.set_var_chunk_cache(size)


def get_text(owner: xr.Variable | xr.Dataset, attribute: str) -> str:
    """Return an attribute as trimmed text, which is empty if the attribute is absent."""
    return str(owner.attrs.get(attribute, "")).strip()


def read_values(variable: xr.Variable, path: Path, dtype: type = float) -> Floats:
    """Read a variable as floats with NaN for missing values, or raise InputError if the file is damaged or gone."""
    try:
        values: Floats = np.asarray(variable.values, dtype)
    except DAMAGE as error:
        raise InputError(f"{path} is damaged or gone ({error}). Fetch it again.") from None
    return mask_invalid(values, variable)


class _ClassicHeader:
    """The header of a classic file, read from just after the letters CDF."""

    def __init__(self, stream: BinaryIO) -> None:
        self.stream = stream
        version = self._number(1)
        self.count_bytes, self.offset_bytes = (8 if version == 5 else 4), (4 if version == 1 else 8)

    def file_size(self) -> int:
        """Where the last value ends."""
        records, lengths, fixed_end, by_record = self._number(), [], 0, []
        for _ in self._list():
            self._skip(1)
            lengths.append(self._number())
        self._skip_attributes()
        for _ in self._list():
            self._skip(1)
            shape = [lengths[self._number()] for _ in range(self._number())]
            self._skip_attributes()
            size = _TYPE_BYTES[self._number(4)] * math.prod(filter(None, shape))
            self._number()
            begin = self._number(self.offset_bytes)
            if 0 in shape:
                by_record.append((begin, size))
            else:
                fixed_end = max(fixed_end, begin + size)
        if not by_record or records in (0, 256**self.count_bytes - 1):  # the second means 'not counted'
            return fixed_end
        record = sum(size + -size % 4 for _, size in by_record) if len(by_record) > 1 else by_record[0][1]
        return sum(max(by_record)) + (records - 1) * record

    def _number(self, size: int = 0) -> int:
        size = size or self.count_bytes
        if len(given := self.stream.read(size)) < size:
            raise OSError("it is cut off within its header")
        return int.from_bytes(given)

    def _list(self) -> range:
        self._number(4)
        return range(self._number())

    def _skip(self, item_bytes: int) -> None:
        size = self._number() * item_bytes
        self.stream.seek(size + -size % 4, 1)

    def _skip_attributes(self) -> None:
        for _ in self._list():
            self._skip(1)
            self._skip(_TYPE_BYTES[self._number(4)])
