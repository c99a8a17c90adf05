"""What was read from tables and not used, added up over any number of files."""

from collections import Counter, defaultdict
from collections.abc import Iterable

from cycleda.base.accounting import Ledger
from cycleda.observations.readers.tables.cells import Cells


class Accounts:
    """Counts columns, lines and values, and gives one note for each kind when it is closed."""

    def __init__(self) -> None:
        self._read, self._used = Counter[str](), Counter[str]()
        self._reasons: dict[str, Counter[str]] = defaultdict(Counter)
        self._names: dict[str, dict[str, None]] = defaultdict(dict)

    def add(self, unit: str, read: int, used: int, reasons: dict[str, int], names: Iterable[str] = ()) -> None:
        """Add one file's counts of a `unit`, such as "lines". `names` are those that the first reason left out."""
        self._read[unit] += int(read)
        self._used[unit] += int(used)
        self._reasons[unit].update({reason: int(count) for reason, count in reasons.items()})
        self._names[unit].update(dict.fromkeys(names))

    def add_table(self, cells: Cells, used_rows: int, reasons: dict[str, int]) -> None:
        """Add a table's columns, and its lines below the header.

        Args:
            cells: The table, once it has been read.
            used_rows: How many rows gave a result, counted from that result.
            reasons: Why the other undamaged rows gave none, and how many.
        """
        used = cells.used | cells.find_described_columns()
        unused = [
            header or f"column {index + 1}"
            for index, header in enumerate(cells.headers)
            if index not in used and not cells.is_padding(index)
        ]
        self.add("columns", len(used) + len(unused), len(used), {"unknown or not needed": len(unused)}, unused)
        skipped = cells.skipped + Counter(damaged=cells.unreadable)
        self.add("lines of data", len(cells.lines) + cells.skipped.total(), used_rows, {**skipped, **reasons})

    def close(self, source: object) -> None:
        """Give the notes under the name of a file or of a pattern of files."""
        for unit, read in self._read.items():
            ledger, names = Ledger(source, unit, read), self._names[unit]
            for number, (reason, count) in enumerate(self._reasons[unit].items()):
                ledger.leave_out(reason, count, () if number else [name[:40] for name in names])
            ledger.close(self._used[unit])
