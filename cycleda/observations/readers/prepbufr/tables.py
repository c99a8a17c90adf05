"""The DX tables that an NCEP file carries in its first messages. A descriptor is the integer FXXYYY."""

from dataclasses import dataclass, field

from cycleda.observations.readers.bufr_framing import Malformed


@dataclass(frozen=True)
class Element:
    """A table B entry: value = (stored integer + reference) / 10^scale."""

    mnemonic: str
    unit: str
    scale: int
    reference: int
    width: int

    @property
    def is_text(self) -> bool:
        """Whether it holds characters."""
        return self.unit.startswith("CCITT")

    @property
    def is_quantity(self) -> bool:
        """Whether it is neither text, a code nor a flag. Operators change the width and scale of these only."""
        return not (self.is_text or self.unit.startswith(("CODE", "FLAG")))


@dataclass
class Tables:
    """Tables B and D by descriptor, and the descriptor of each sequence by its mnemonic."""

    elements: dict[int, Element] = field(default_factory=dict)
    sequences: dict[int, tuple[int, ...]] = field(default_factory=dict)
    sequence_codes: dict[str, int] = field(default_factory=dict)

    def add(self, data: bytes) -> None:
        """Take up the entries of one table message: a counted list for each of tables A, B and D, all in text."""
        cursor = _Cursor(data)
        cursor.text(67 * cursor.count())  # table A repeats names that table D also has
        for _ in range(cursor.count()):
            code, mnemonic, unit = cursor.integer(6), cursor.mnemonic(), cursor.text(24).upper()
            self.elements[code] = Element(mnemonic, unit, cursor.integer(4), cursor.integer(11), cursor.integer(3))
        for _ in range(cursor.count()):
            code, mnemonic = cursor.integer(6), cursor.mnemonic()
            self.sequences[code] = tuple(cursor.integer(6) for _ in range(cursor.count()))
            self.sequence_codes[mnemonic] = code

    def program_code(self, step: str, default: int) -> int:
        """The number by which events name a processing step: the YYY of the step's empty sequence."""
        return self.sequence_codes.get(step, default) % 1000


class _Cursor:
    def __init__(self, data: bytes) -> None:
        self._data = data
        self._position = 0

    def _take(self, size: int) -> bytes:
        taken = self._data[self._position : self._position + size]
        if len(taken) < size:
            raise Malformed("a DX table stops in the middle of an entry")
        self._position += size
        return taken

    def count(self) -> int:
        return self._take(1)[0]

    def text(self, size: int) -> str:
        return self._take(size).decode("latin-1").strip()

    def mnemonic(self) -> str:
        return self.text(64).partition(" ")[0]

    def integer(self, size: int) -> int:
        taken = self._take(size)
        try:
            return int(taken.replace(b" ", b""))
        except ValueError:
            text = taken.decode("latin-1").strip()
            raise Malformed(f"a DX table has {text!r} in place of a number") from None
