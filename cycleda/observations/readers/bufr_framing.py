"""Finds the BUFR messages in a file and their sections, for editions 2 to 4."""

import re
from collections.abc import Iterator
from datetime import datetime
from typing import NamedTuple

from cycleda.observations.readers.base import Source

TABLE_CATEGORY = 11
_START = re.compile(rb"BUFR...[\x02-\x04]", re.DOTALL)
_END = b"7777"
_SEARCH_BYTES = 65_536
_FILLER = bytes([0, 1, 3, 9, 10, 13, *range(32, 127)])  # padding, and GTS headers with their control characters
_MARKER_BYTES = 16  # two Fortran record markers of 8 bytes


class Malformed(Exception):
    """A message breaks the rules of BUFR or one of our limits."""


class Message(NamedTuple):
    """A message at a byte offset in its file. It is whole if it ends in 7777 where its length says."""

    offset: int
    content: bytes
    whole: bool

    @property
    def place(self) -> str:
        """Where it starts, for messages to the user."""
        return f"byte {self.offset}"


class Sections(NamedTuple):
    """A message's section 1, what its section 3 says (descriptors as the integers FXXYYY), and its data."""

    edition: int
    identification: bytes
    reports: int
    compressed: bool
    descriptors: tuple[int, ...]
    data: bytes

    @property
    def category(self) -> int:
        """The kind of data, from BUFR table A."""
        return self.identification[10 if self.edition == 4 else 8]

    @property
    def time(self) -> datetime:
        """The time in section 1.

        Before edition 4 the year has two digits. NCEP adds the century, with 2000 as year 100 of the 20th.
        """
        octets = self.identification
        if self.edition == 4:
            year, rest = int.from_bytes(octets[15:17]), octets[17:21]
        else:
            year, rest, century = octets[12], octets[13:17], int.from_bytes(octets[17:18])
            if century in (19, 20, 21, 22) and year <= 100:
                year += 100 * (century - 1)
            else:
                year += 1900 if year > 40 else 2000
        month, day, hour, minute = rest
        try:
            return datetime(year, month, day, hour, minute)
        except ValueError:
            raise Malformed(f"the message is dated {year}-{month:02d}-{day:02d} {hour:02d}:{minute:02d}") from None


def find_first_message(data: bytes) -> Message | None:
    """Return the first message, if nothing but headers and record markers comes before it."""
    found = _START.search(data, 0, _SEARCH_BYTES)
    return _message_at(data, found.start()) if found and _is_filler(data[: found.start()]) else None


def scan_messages(source: Source) -> Iterator[Message]:
    """Yield every message, whole or not. Binary data between messages is noted as damage."""
    position = 0
    while True:
        found = _START.search(source.data, position)
        gap = source.data[position : found.start() if found else None]
        if not _is_filler(gap) or (not found and (b"BUFR" in gap[-7:] or gap.endswith((b"BU", b"BUF")))):
            source.damaged(f"byte {position}", f"{len(gap)} bytes are not part of any BUFR message")
        if not found:
            return
        message = _message_at(source.data, found.start())
        yield message
        position = message.offset + len(message.content)


def _is_filler(gap: bytes) -> bool:
    return len(gap.translate(None, _FILLER)) <= _MARKER_BYTES


def _message_at(data: bytes, start: int) -> Message:
    end = start + int.from_bytes(data[start + 4 : start + 7])
    if end >= start + 12 and data[end - 4 : end] == _END:
        return Message(start, data[start:end], whole=True)
    following = _START.search(data, start + 8)
    return Message(start, data[start : following.start() if following else None], whole=False)


def split_sections(message: Message) -> Sections:
    """Split a message into its parts. If it is not whole, `data` is as much as there is.

    Raises:
        Malformed: A section is cut off or has a wrong length.
    """
    content, edition = message.content, message.content[7]
    identification = _cut_section(content, 8, number=1, least=22 if edition == 4 else 17)
    position = 8 + len(identification)
    if identification[9 if edition == 4 else 7] & 0x80:
        position += len(_cut_section(content, position, number=2, least=4))
    description = _cut_section(content, position, number=3, least=9)
    position += len(description)
    if message.whole:
        data = _cut_section(content[:-4], position, number=4, least=4)
    else:
        data = content[position : position + int.from_bytes(content[position : position + 3])]
    descriptors = tuple(
        (high >> 6) * 100_000 + (high & 63) * 1000 + low
        for high, low in zip(description[7::2], description[8::2], strict=False)
    )
    reports, compressed = int.from_bytes(description[4:6]), bool(description[6] & 0x40)
    return Sections(edition, identification, reports, compressed, descriptors, data[4:])


def _cut_section(content: bytes, start: int, number: int, least: int) -> bytes:
    length = int.from_bytes(content[start : start + 3])
    if length < least or start + length > len(content):
        raise Malformed(f"section {number} of the message is cut off or has a wrong length")
    return content[start : start + length]


def count_reports(message: Message) -> int:
    """Return how many reports a message says it holds, or 1 if it does not get as far as saying."""
    try:
        return split_sections(message._replace(whole=False)).reports
    except Malformed:
        return 1


def has_ncep_layout(message: Message) -> bool:
    """Tell whether NCEP's library wrote it, which starts a file with tables and a report with its length (063000)."""
    try:
        parts = split_sections(message._replace(whole=False))
    except Malformed:
        return False
    return parts.category == TABLE_CATEGORY or parts.descriptors[0] == 63000


def lists_ncep_radiances(message: Message) -> bool:
    """Tell whether a message of NCEP's tables names a kind of message in the category of radiances."""
    return re.search(rb"NC021\d{3}", message.content) is not None
