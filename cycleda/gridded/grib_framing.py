"""Where the fields of a GRIB file begin and end.

The lengths are checked here, because ecCodes aborts when they do not add up, and does not say where.
"""

import mmap
import re
from collections.abc import Iterator
from pathlib import Path

from cycleda.base.errors import InputError

Spans = tuple[tuple[int, int], ...]  # the start and length of each run of bytes that makes up a field

START, END = re.compile(b"GRIB...[\x01\x02]", re.DOTALL), b"7777"
_LARGE = 0x800000
_MAX_HEADING_BYTES = 80  # bytes of a bulletin's heading, whose numbers may hold four sevens


def scan_fields(path: Path) -> Iterator[Spans]:
    """Yield the runs of bytes that make up each field of a file.

    Padding and the headings of bulletins may lie between messages, but the remains of a message may not.

    Raises:
        InputError: A message is cut short, or its lengths do not add up.
    """
    with path.open("rb") as stream, mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as data:
        place = 0
        while match := START.search(data, place):
            start, edition = match.start(), match[0][-1]
            if start - place > _MAX_HEADING_BYTES and data.find(END, place, start) >= 0:
                raise _damage_error(path, place)
            length, fields = (_scan_edition_1 if edition == 1 else _scan_edition_2)(data, start)
            place = start + length
            if not fields or data[place - 4 : place] != END:
                raise _damage_error(path, start)
            yield from fields
        if data.find(END, place) >= 0 or data.find(b"GRIB", place) >= 0:
            raise _damage_error(path, place)


def _damage_error(path: Path, place: int) -> InputError:
    return InputError(f"{path} is cut short or damaged in the message at byte {place:,}. Fetch it again.")


def _read_int(data: mmap.mmap, start: int, size: int) -> int:
    return int.from_bytes(data[start : start + size])


def _scan_edition_1(data: mmap.mmap, start: int) -> tuple[int, list[Spans]]:
    length, flags, place = _read_int(data, start + 4, 3), _read_int(data, start + 15, 1), start + 8
    for present, least in ((True, 28), (flags & 128, 32), (flags & 64, 6)):  # product, grid and bitmap
        if present:
            if (size := _read_int(data, place, 3)) < least:
                return length, []
            if least == 32 and not _lists_fit(data, place, size):
                return length, []
            place += size
    size = _read_int(data, place, 3)
    if length & _LARGE and size < 120:  # beyond 8 MB, ECMWF counts in 120 bytes, less what the data section states
        length = (length - _LARGE) * 120 - size + 4
        size = start + length - 4 - place
    return length, [((start, length),)] if size >= 11 and place + size + 4 == start + length else []


def _lists_fit(data: mmap.mmap, place: int, size: int) -> bool:
    """Whether the vertical coefficients and row lengths of a GRIB 1 grid begin within its section."""
    count, location = _read_int(data, place + 3, 1), _read_int(data, place + 4, 1)
    return location == 255 or location - 1 + 4 * count <= size


def _scan_edition_2(data: mmap.mmap, start: int) -> tuple[int, list[Spans]]:
    """NCEP packs u and v into one message, by repeating its later sections."""
    length, place, bitmap = _read_int(data, start + 8, 8), start + 16, None
    sections, fields = {0: (start, 16)}, []
    while place < start + length - 4:
        size, number, first = (
            _read_int(data, place, 4),
            _read_int(data, place + 4, 1),
            _read_int(data, place + 5, 1),
        )
        if size < 5 or not 1 <= number <= 7:
            return length, []
        sections[number] = (place, size)
        if number == 6 and first == 0:
            bitmap = sections[6]
        elif number == 6 and first == 254 and bitmap:  # the same as before
            sections[6] = bitmap
        elif number == 7:
            fields.append(tuple(span for _, span in sorted(sections.items())))
        place += size
    return length, fields if place == start + length - 4 and set(sections) >= {1, 3, 4, 5, 6, 7} else []


def read_message(path: Path, spans: Spans) -> bytes:
    """Read one field as a message of its own, or raise InputError if the file has changed since it was scanned."""
    content = bytearray()
    with path.open("rb") as stream:
        for start, length in spans:
            stream.seek(start)
            content += stream.read(length)
    if not START.match(content) or len(content) != sum(length for _, length in spans):
        raise InputError(f"{path} has changed since it was opened. Open it again.")
    if len(spans) > 1:
        content += END
        content[8:16] = len(content).to_bytes(8)
    return bytes(content)
