"""The binary form of an observation sequence: Fortran records, in either byte order and either precision."""

import struct
from dataclasses import dataclass

import numpy as np

from cycleda.observations.readers.base import Source
from cycleda.observations.readers.obs_seq.sequence import Observation, Sequence, is_valid_time, locate_on_ring

MAX_OWN_RECORDS = 200  # that one kind of observation adds for itself

_EXTERNAL_CODE = -123
_LINKS_BYTES = 12
_FAULTS = (ValueError, struct.error, IndexError)


def detect_byte_order(data: bytes) -> str | None:
    """Return "<" or ">" for a binary obs_seq, and None for any other file."""
    for order in "<>":
        if data.startswith(struct.pack(f"{order}i", 12) + b"obs_sequence"):
            return order
    return None


@dataclass
class _Records:
    """Each record has its length in four bytes before and after it."""

    data: bytes
    order: str
    position: int = 0

    def length_at(self, position: int) -> int | None:
        return struct.unpack_from(f"{self.order}i", self.data, position)[0] if position + 4 <= len(self.data) else None

    def take(self) -> bytes:
        length = self.length_at(self.position)
        if length is None or length < 0 or self.length_at(self.position + 4 + length) != length:
            raise ValueError("not a whole record")
        self.position += length + 8
        return self.data[self.position - 4 - length : self.position - 4]

    def unpack(self, codes: str, record: bytes) -> tuple:
        return struct.unpack(self.order + codes, record)


def parse_binary(source: Source, order: str) -> Sequence:
    """Parse a file of this byte order up to its first damaged observation. A damaged header raises InputError."""
    records = _Records(source.data, order)
    try:
        sequence = _parse_header(records)
    except _FAULTS:
        raise source.error("its obs_seq header is cut off or damaged. Write or fetch it again.") from None
    real = 4 if records.length_at(records.position) == 4 else 8
    while sequence.width and len(sequence.observations) < sequence.promised:
        start = records.position
        try:
            sequence.observations.append(_parse_observation(records, sequence.width, real))
        except _FAULTS:
            lost = sequence.promised - len(sequence.observations)
            cause = "the observation is cut off, damaged, or not located on a sphere or ring"
            source.damaged(f"byte {start}", cause, lost, "observation")
            break
    return sequence


def _parse_header(records: _Records) -> Sequence:
    records.take(), records.take()
    kinds = {}
    for _ in range(records.unpack("i", records.take())[0]):
        entry = records.take()
        kinds[records.unpack("i", entry[:4])[0]] = _decode_name(entry[4:])
    copies, marks, promised, _ = records.unpack("4i", records.take())
    copy_names = [_decode_name(records.take()) for _ in range(copies)]
    mark_names = [_decode_name(records.take()) for _ in range(marks)]
    records.unpack("2i", records.take())
    return Sequence(kinds, copy_names, mark_names, promised)


def _decode_name(record: bytes) -> str:
    return record.decode("latin-1").strip(" \0")


def _parse_observation(records: _Records, width: int, real: int) -> Observation:
    code = "f" if real == 4 else "d"
    length, number = f"{records.order}i4", f"{records.order}f{real}"
    copies = np.frombuffer(records.data, f"{length},{number},{length}", width, records.position)
    if (copies["f0"] != real).any() or (copies["f2"] != real).any():
        raise ValueError("not a list of numbers")
    records.position += copies.nbytes
    records.unpack("3i", records.take())
    place = records.take()
    location = (
        locate_on_ring(*records.unpack(code, place)) if len(place) == real else records.unpack(f"3{code}i", place)
    )
    (kind,) = records.unpack("i", records.take())

    # Nothing says how many records a kind adds, so read on until a time and a variance precede the next observation.
    tail = [records.take(), records.take()]
    while not (
        (len(tail[-2]), len(tail[-1])) == (8, real)
        and is_valid_time(*records.unpack("2i", tail[-2]))
        and _observation_follows(records, width, real)
    ):
        tail.append(records.take())
        if len(tail) > MAX_OWN_RECORDS:
            raise ValueError("no time and variance")
    seconds, days = records.unpack("2i", tail[-2])
    has_external = len(tail) >= 4 and len(tail[-4]) == 8 and records.unpack("2i", tail[-4])[1] == _EXTERNAL_CODE
    return Observation(
        values=copies["f1"].astype(float),
        location=location,
        kind=kind,
        seconds=86400 * days + seconds,
        variance=records.unpack(code, tail[-1])[0],
        external=np.frombuffer(tail[-3], number).astype(float) if has_external else None,
    )


def _observation_follows(records: _Records, width: int, real: int) -> bool:
    """Whether the next records have the lengths of an observation's start, as far as the file goes."""
    links = records.position + width * (real + 8)
    return records.length_at(records.position) in (real, None) and records.length_at(links) in (_LINKS_BYTES, None)
