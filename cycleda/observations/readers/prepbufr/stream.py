"""Walks through a file, taking up its tables and decoding its data messages."""

from collections.abc import Iterator
from datetime import datetime
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cycleda.observations.readers import bufr_framing
from cycleda.observations.readers.base import Source
from cycleda.observations.readers.bufr_framing import TABLE_CATEGORY, Malformed, Sections
from cycleda.observations.readers.prepbufr.compressed import decode_compressed
from cycleda.observations.readers.prepbufr.decoder import Decoded, decode
from cycleda.observations.readers.prepbufr.program import Program, compile_program
from cycleda.observations.readers.prepbufr.tables import Tables

MAX_TEMPLATES = 256
_CUT_OFF = "the message is cut off"


class DataMessage(NamedTuple):
    """A decoded message, with the tables and program that decoded it and the bytes of its data section."""

    cycle: datetime
    tables: Tables
    program: Program
    data: NDArray[np.uint8]
    decoded: Decoded


def data_messages(source: Source) -> Iterator[DataMessage]:
    """Decode each data message in turn, noting damage in the source.

    Tables that follow data replace the earlier ones, as in files joined end to end.

    Raises:
        InputError: Data come before any tables.
    """
    templates = _Templates()
    for message in bufr_framing.scan_messages(source):
        try:
            parts = bufr_framing.split_sections(message)
            if parts.category == TABLE_CATEGORY:
                templates = _Templates() if templates.used else templates
                if not message.whole:
                    raise Malformed(_CUT_OFF)
                if parts.reports:
                    templates.tables.add(parts.data)
                continue
            if not parts.reports:
                continue
            if not templates.tables.elements:
                raise source.error(f"{message.place}: data come before any DX tables. Use the file from its start.")
            cycle, program = parts.time, templates.program(parts)
        except Malformed as problem:
            cause = str(problem) if message.whole else _CUT_OFF
            source.damaged(message.place, cause, bufr_framing.count_reports(message))
            continue
        data = np.frombuffer(parts.data, np.uint8)
        decoded = (decode_compressed if parts.compressed else decode)(data, parts.reports, program)
        if decoded.problem or not message.whole:
            cause = decoded.problem if message.whole else _CUT_OFF
            source.damaged(message.place, cause, parts.reports - len(decoded.ends))
        yield DataMessage(cycle, templates.tables, program, data, decoded)


class _Templates:
    """One set of tables, and the programs compiled from it. A failure is remembered so that it costs time once."""

    def __init__(self) -> None:
        self.tables = Tables()
        self.used: dict[tuple[int, ...], Program | str] = {}

    def program(self, parts: Sections) -> Program:
        if parts.descriptors not in self.used:
            if len(self.used) >= MAX_TEMPLATES:
                raise Malformed(f"the file uses more than the limit of {MAX_TEMPLATES} templates")
            try:
                self.used[parts.descriptors] = compile_program(parts.descriptors, self.tables)
            except Malformed as problem:
                self.used[parts.descriptors] = str(problem)
        program = self.used[parts.descriptors]
        if isinstance(program, str):
            raise Malformed(program)
        return program
