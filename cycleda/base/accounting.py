"""Saying what was read and not used, so that nothing is dropped in silence."""

import warnings
from collections import Counter
from collections.abc import Iterable

MAX_NAMED = 8


class InputNote(UserWarning):
    """Something that was read is not used, for a reason that is ordinary and needs no action."""


class Unaccounted(InputNote):
    """What was used and what was explained do not add up to what was read. That is a fault of cycleda's."""


class Ledger:
    """Counts one kind of thing from one source: those that were read must be either used or explained.

    Args:
        source: The file or key, as the user knows it.
        unit: What is counted, in the plural: "columns", "variables", "stations", "records".
        read: How many there were.
    """

    def __init__(self, source: object, unit: str, read: int) -> None:
        self._source, self._unit, self._read = source, unit, int(read)
        self._counts, self._names = Counter[str](), dict[str, dict[str, None]]()

    def leave_out(self, reason: str, count: int | None = None, names: Iterable[object] = ()) -> None:
        """Explain some that are not used.

        Args:
            reason: A phrase that can follow a count, such as "outside the domain".
            count: How many. By default, as many as there are `names`.
            names: Those that the note may name.
        """
        listed = [str(name) for name in names]
        if count := len(listed) if count is None else int(count):
            self._counts[reason] += count
            self._names.setdefault(reason, {}).update(dict.fromkeys(listed))

    def close(self, used: int) -> None:
        """Give one `InputNote` with every reason, if anything was left out. `used` must be counted on its own."""
        parts = [f"{count:,} {reason}{self._list(reason)}" for reason, count in self._counts.items()]
        if gap := self._read - int(used) - self._counts.total():
            parts.append(f"{gap:,} for no known reason, which is a fault in cycleda")
        if parts:
            message = f"{self._source}: {used:,} of {self._read:,} {self._unit} are used. Not used: {'; '.join(parts)}."
            warnings.warn(message, Unaccounted if gap else InputNote, stacklevel=2)

    def _list(self, reason: str) -> str:
        names = list(self._names[reason])
        return f" ({', '.join(names[:MAX_NAMED])}{', ...' * (len(names) > MAX_NAMED)})" if names else ""
