"""What the readers read and did not use, added up over the parts of a file and over the files of one reading."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from typing import SupportsInt

from cycleda.base.accounting import Ledger


class Accounts:
    """Counts for each unit, such as "reports", "values" or "variables". `close` turns each into a `Ledger`'s note."""

    def __init__(self) -> None:
        self._read, self._used = Counter[str](), Counter[str]()
        self._reasons = Counter[tuple[str, str]]()
        self._names = defaultdict[tuple[str, str], list[object]](list)

    def count(self, unit: str, read: SupportsInt, used: SupportsInt) -> None:
        """Add to how many were read and used. The difference must be given to `explain`."""
        self._read[unit] += int(read)
        self._used[unit] += int(used)

    def explain(self, unit: str, reason: str, count: SupportsInt, names: Iterable[object] = ()) -> None:
        """Give the reason, as `Ledger.leave_out` takes it, why some of those that were counted are not used."""
        if count:
            self._reasons[unit, reason] += int(count)
            self._names[unit, reason] += names

    def discard(self, unit: str, reason: str, count: SupportsInt, names: Iterable[object] = ()) -> None:
        """Count and explain some that a reader drops before it counts the rest."""
        self.count(unit, count, 0)
        self.explain(unit, reason, count, names)

    def tally(self, unit: str, read: SupportsInt, used: SupportsInt, reasons: Mapping[str, SupportsInt]) -> None:
        """Count and explain in one step, given how many each reason left out."""
        self.count(unit, read, used)
        for reason, count in reasons.items():
            self.explain(unit, reason, count)

    def count_names(self, unit: str, read: Iterable[str], used: Iterable[str], reason: str) -> None:
        """Count named things, such as variables, of which all that are not used have one reason."""
        present, taken = dict.fromkeys(read), set(used)
        others = [name for name in present if name not in taken]
        self.count(unit, len(present), len(taken))
        self.explain(unit, reason, len(others), others)

    def add(self, other: "Accounts") -> None:
        """Take up the counts of another file."""
        for unit, read in other._read.items():
            self.count(unit, read, other._used[unit])
        for key, count in other._reasons.items():
            self.explain(*key, count, other._names[key])

    def close(self, name: str) -> None:
        """Give an `InputNote`, under this name, for each unit of which some are not used."""
        for unit, read in self._read.items():
            ledger = Ledger(name, unit, read)
            for key, count in self._reasons.items():
                if key[0] == unit:
                    ledger.leave_out(key[1], count, self._names[key])
            ledger.close(self._used[unit])
