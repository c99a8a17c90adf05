"""Expands a message's descriptors into a flat list of instructions for the compiled decoder."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cycleda.observations.readers.bufr_framing import Malformed
from cycleda.observations.readers.prepbufr.tables import Element, Tables

MAX_NESTING = 32
MAX_DESCRIPTORS = 20_000
MAX_NUMBER_BITS = 52  # wider integers are not exact in a float
MAX_SCALE = 30

NUMBER, TEXT, LOOP, END_LOOP = range(4)
BYTE_COUNT = 63000
_COUNT_BITS = {31000: 1, 31001: 8, 31002: 16}

# The jump of a LOOP is the index of its END_LOOP, and the other way round.
INSTRUCTION = np.dtype([("kind", "i8"), ("width", "i8"), ("reference", "i8"), ("divisor", "f8"), ("jump", "i8")])


class Program(NamedTuple):
    """The instructions that read one report."""

    instructions: NDArray[np.void]
    mnemonics: tuple[str, ...]
    """One for each instruction."""
    counts_bytes: bool
    """Whether each report starts with its own length."""


@dataclass(frozen=True)
class _Operators:
    """The table C operators in force: 201, 202, 207 and 208."""

    width: int = 0
    scale: int = 0
    precision: int = 0
    characters: int = 0


def compile_program(descriptors: tuple[int, ...], tables: Tables) -> Program:
    """Expand the descriptors of a message's section 3 with the file's tables.

    Every instruction but END_LOOP reads at least one bit and no loop is empty, so the data bound the work.

    Raises:
        Malformed: A descriptor is unknown or unsupported, or a limit is exceeded.
    """
    compiler = _Compiler(tables)
    compiler.expand(descriptors, depth=0)
    if not compiler.instructions:
        raise Malformed("the message describes no values")
    instructions = np.array(compiler.instructions, dtype=INSTRUCTION)
    return Program(instructions, tuple(compiler.mnemonics), descriptors[0] == BYTE_COUNT)


class _Compiler:
    def __init__(self, tables: Tables) -> None:
        self.tables = tables
        self.instructions: list[tuple[int, int, int, float, int]] = []
        self.mnemonics: list[str] = []
        self.operators = _Operators()
        self.visited = 0

    def expand(self, descriptors: tuple[int, ...], depth: int) -> None:
        if depth > MAX_NESTING:
            raise Malformed(f"sequences and replications nest deeper than the limit of {MAX_NESTING}")
        rest = descriptors
        while rest:
            self.visited += 1
            if self.visited > MAX_DESCRIPTORS:
                raise Malformed(f"the template expands to more than the limit of {MAX_DESCRIPTORS} descriptors")
            code, rest = rest[0], rest[1:]
            f, x, y = code // 100_000, code // 1000 % 100, code % 1000
            if f == 0:
                self._element(self._look_up(code))
            elif f == 1:
                rest = self._replication(x, y, rest, depth)
            elif f == 2:
                rest = self._operator(x, y, rest)
            elif code not in self.tables.sequences:
                raise Malformed(f"sequence {code:06d} is not in the file's DX tables")
            elif _is_replication_prefix(members := self.tables.sequences[code]):
                rest = members + rest
            else:
                self.expand(members, depth + 1)

    def _look_up(self, code: int) -> Element:
        if code not in self.tables.elements:
            raise Malformed(f"element {code:06d} is not in the file's DX tables")
        return self.tables.elements[code]

    def _emit(self, mnemonic: str, kind: int, width: int, reference: int = 0, scale: int = 0, jump: int = 0) -> None:
        self.instructions.append((kind, width, reference, 10.0**scale, jump))
        self.mnemonics.append(mnemonic)

    def _element(self, element: Element) -> None:
        width, reference, scale = element.width, element.reference, element.scale
        if element.is_text:
            width = 8 * self.operators.characters or width
            if width < 8 or width % 8:
                raise Malformed(f"text element {element.mnemonic} is {width} bits wide")
            self._emit(element.mnemonic, TEXT, width)
            return
        if element.is_quantity:
            digits = self.operators.precision
            width += self.operators.width + (10 * digits + 2) // 3
            scale += self.operators.scale + digits
            reference *= 10**digits
        if not 1 <= width <= MAX_NUMBER_BITS or abs(scale) > MAX_SCALE or abs(reference) >= 2**MAX_NUMBER_BITS:
            raise Malformed(f"element {element.mnemonic} has width {width}, scale {scale} and reference {reference}")
        self._emit(element.mnemonic, NUMBER, width, reference, scale)

    def _replication(self, span: int, times: int, rest: tuple[int, ...], depth: int) -> tuple[int, ...]:
        if span == 0 or len(rest) < span + (times == 0):
            raise Malformed("a replication reaches past the end of its sequence")
        if times == 0:
            self._loop(rest[0], rest[1 : span + 1], depth)
            return rest[span + 1 :]
        for _ in range(times):
            self.expand(rest[:span], depth + 1)
        return rest[span:]

    def _loop(self, count: int, body: tuple[int, ...], depth: int) -> None:
        if count not in _COUNT_BITS:
            raise Malformed(f"{count:06d} is not a replication count")
        start, operators = len(self.instructions), self.operators
        self._emit("", LOOP, _COUNT_BITS[count])
        self.expand(body, depth + 1)
        end = len(self.instructions)
        if end == start + 1 or self.operators != operators:
            raise Malformed("a replication holds no values, or leaves an operator in force")
        self.instructions[start] = (*self.instructions[start][:4], end)
        self._emit("", END_LOOP, 0, jump=start)

    def _operator(self, x: int, y: int, rest: tuple[int, ...]) -> tuple[int, ...]:
        change = y - 128 if y else 0
        if x == 1:
            self.operators = replace(self.operators, width=change)
        elif x == 2:
            self.operators = replace(self.operators, scale=change)
        elif x == 7:
            self.operators = replace(self.operators, precision=y)
        elif x == 8:
            self.operators = replace(self.operators, characters=y)
        elif x == 5:
            self._element(Element("", "CCITT IA5", 0, 0, 8 * y))
        elif x == 6 and rest:
            self._element(Element("", "CODE TABLE", 0, 0, y))
            return rest[1:]
        else:
            raise Malformed(f"operator 2{x:02d}{y:03d} is not supported in PrepBUFR")
        return rest


def _is_replication_prefix(members: tuple[int, ...]) -> bool:
    """NCEP's 360001 to 360004 hold a replication and its count; what they replicate follows the sequence."""
    return len(members) == 2 and members[0] == 101000
