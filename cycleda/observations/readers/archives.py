"""Getting a file's bytes, from inside gzip or zip if need be, within limits."""

import io
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import suppress
from functools import cache, partial
from pathlib import Path, PurePosixPath

from cycleda.base.errors import InputError
from cycleda.observations.columns import ReadOptions
from cycleda.observations.readers.base import Source

MAX_DEPTH = 3
MAX_MEMBERS = 10_000
MAX_EXPANSION = 200  # real observations shrink up to about 60 times
FREE_EXPANSION_BYTES = 64_000_000

_GZIP = b"\x1f\x8b"
_ZIP = (b"PK\x03\x04", b"PK\x05\x06")
_CHUNK_BYTES = 1 << 14
_ZIP_FAULTS = (zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError, RuntimeError, OverflowError)


def load_source(path: Path, options: ReadOptions) -> Source:
    """Read a file or pipe whole, or raise InputError if it is unreadable or over `options.max_megabytes`."""
    limit = int(options.max_megabytes * 1e6)
    too_large = InputError(f"{path}: it is over {options.max_megabytes:g} MB. Split it, or raise 'max_megabytes'.")
    try:
        if path.stat().st_size > limit:
            raise too_large
        data = io.BytesIO()
        with path.open("rb") as stream:
            while piece := stream.read(1 << 22):
                data.write(piece)
                if data.tell() > limit:
                    raise too_large
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file. Check the path.") from None
    except IsADirectoryError:
        raise InputError(f"{path}: it is a folder. Name the files in it.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot read it ({error.strerror}). Check the path and permissions.") from None
    return Source(str(path), data.getvalue(), options, read_beside=partial(_read_file, path.parent, options))


def _read_file(folder: Path, options: ReadOptions, name: str) -> bytes | None:
    return load_source(folder / name, options).data if (folder / name).is_file() else None


class _UnpackingBudget:
    """The bytes and members that one file may still unpack to, at all depths together."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._by_size = int(source.options.max_megabytes * 1e6)
        self._by_ratio = max(FREE_EXPANSION_BYTES, MAX_EXPANSION * len(source.data))
        self._bytes = self._members = 0

    def spend(self, size: int, members: int = 0) -> None:
        self._bytes += size
        self._members += members
        if self._bytes > self._by_size:
            limit = self._source.options.max_megabytes
            raise self._source.error(f"it decompresses to over {limit:g} MB. Split it, or raise 'max_megabytes'.")
        if self._bytes > self._by_ratio:
            raise self._source.error(f"it expands over {MAX_EXPANSION} times. If you trust it, decompress it first.")
        if self._members > MAX_MEMBERS:
            raise self._source.error(f"it holds over {MAX_MEMBERS} files. Split it.")


def is_archive(data: bytes) -> bool:
    """Tell whether a file starts as gzip or zip does."""
    return data.startswith((_GZIP, *_ZIP))


def unpack(source: Source) -> Iterator[Source]:
    """Yield the plain files in a source: itself, unless it is a gzip or zip archive.

    Raises:
        InputError: An archive is corrupt or encrypted, or exceeds a limit on size, expansion, nesting or members.
    """
    return _unpack(source, _UnpackingBudget(source), 0)


def _unpack(source: Source, allowance: _UnpackingBudget, depth: int) -> Iterator[Source]:
    if not is_archive(source.data):
        yield source
        return
    if depth == MAX_DEPTH:
        raise source.error(f"archives are nested over {MAX_DEPTH} deep. Unpack it first.")
    members = [_gunzip(source, allowance)] if source.data.startswith(_GZIP) else _unzip(source, allowance)
    for member in members:
        yield from _unpack(member, allowance, depth + 1)
    source.report_damage()


def _gunzip(source: Source, allowance: _UnpackingBudget) -> Source:
    """A cut-off stream yields what it holds. A corrupt one is refused, since its earlier bytes may be wrong too."""
    plain = io.BytesIO()
    stream = zlib.decompressobj(wbits=31)
    for start in range(0, len(source.data), _CHUNK_BYTES):
        piece = source.data[start : start + _CHUNK_BYTES]
        while piece := piece.lstrip(b"\0") if stream.eof else piece:
            if stream.eof:
                stream = zlib.decompressobj(wbits=31)
            try:
                allowance.spend(plain.write(stream.decompress(piece)))
            except zlib.error:
                raise source.error(f"the gzip data are corrupt after byte {start}. Fetch the file again.") from None
            piece = stream.unused_data
    inner = Source(
        source.name, plain.getvalue(), source.options, cut_off=not stream.eof, read_beside=source.read_beside
    )
    if inner.cut_off:
        inner.damaged(f"byte {len(source.data)}", "the gzip data are cut off", count=0)
    return inner


def _unzip(source: Source, allowance: _UnpackingBudget) -> Iterator[Source]:
    try:
        archive = zipfile.ZipFile(io.BytesIO(source.data))
    except _ZIP_FAULTS:
        raise source.error("the zip archive is cut off or corrupt. Fetch the file again.") from None
    if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
        raise source.error("it is a spreadsheet or other office document. Save the table as CSV.")
    allowance.spend(0, members=len(archive.infolist()))

    @cache
    def read_member(folder: PurePosixPath, name: str) -> bytes | None:
        with suppress(KeyError, *_ZIP_FAULTS):
            entry = archive.getinfo(str(folder / name))
            if entry.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                allowance.spend(entry.file_size)
                with archive.open(entry) as stream:
                    return stream.read(entry.file_size + 1)
        return None

    for entry in archive.infolist():
        path = PurePosixPath(entry.filename)
        if entry.filename.endswith("/") or path.name.startswith(".") or "__MACOSX" in path.parts:
            continue
        # zipfile bounds the memory that it uses only for these two methods.
        if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) or entry.flag_bits & 1:
            raise source.error(f"{path} is encrypted or compressed by an unusual method. Unpack it first.")
        allowance.spend(entry.file_size)
        try:
            with archive.open(entry) as stream:
                data = stream.read(entry.file_size + 1)
        except _ZIP_FAULTS:
            source.damaged(str(path), "this member of the archive is corrupt", unit="file")
            continue
        yield Source(
            f"{source.name}/{entry.filename}", data, source.options, read_beside=partial(read_member, path.parent)
        )
