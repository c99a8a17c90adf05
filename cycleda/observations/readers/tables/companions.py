"""Columns that say something about another column: its unit, its quality or its hemisphere."""

import re
from collections.abc import Callable

from cycleda.observations.readers.tables.words import BAD, GOOD, TRUTH

UNIT = "units?|uom"
QUALITY = "(?:qc|quality)(?:flags?|code|control|mark)|qflag|flags?|quality|qc|qa|qf|q"
_ACCEPTS = "(?:is|qc)?(?:valid|good|ok|passed|pass|accepted)"
_REJECTS = "(?:is|qc)?(?:invalid|suspect|bad|failed|rejected|flagged)"
VERDICT = f"status|validity|{_REJECTS}|{_ACCEPTS}"  # these may mean something else, so the cells must bear them out


def holds_verdicts(key: str, texts: list[str]) -> bool:
    """Tell whether a column with a header of the role VERDICT holds words of quality, or answers its header."""
    words = {text.casefold() for text in texts} - {""}
    return bool(words & (GOOD | BAD)) or (find_good_answer(key) is not None and words <= TRUTH.keys())


def find_good_answer(key: str) -> bool | None:
    """Return which answer marks a good value under a header such as `is_valid` or `t_suspect`, or None for another."""
    return False if re.search(f"{_REJECTS}$", key) else True if re.search(f"{_ACCEPTS}$", key) else None


def find_companion(keys: list[str], index: int, role: str, is_name: Callable[[str], bool]) -> int | None:
    """Find the column that gives another's unit or quality, as `temp_qc`, `Q_RR` and `wind_speed_unit` do.

    Args:
        keys: Each column's header, as `header_key` gives it.
        index: The column that is described.
        role: UNIT, QUALITY or VERDICT.
        is_name: Whether what is left of a header without the role names that column.
    """
    for other, key in enumerate(keys):
        found = other != index and re.fullmatch(f"(.+?)(?:{role})|(?:{role})(.+)", key)
        if found and ((stem := found[1] or found[2]) == keys[index] or is_name(stem)):
            return other
    return None


def find_bare_columns(keys: list[str], role: str) -> list[int]:
    """Return the columns whose header is only the role, such as `unit` or `qc`. Pandas numbers repeated headers."""
    is_bare = re.compile(rf"(?!q\d?$)(?:{role})\d?").fullmatch  # q alone is specific humidity
    return [index for index, key in enumerate(keys) if is_bare(key)]


def find_hemisphere_column(keys: list[str], samples: list[list[str]], quantity: str, index: int) -> int | None:
    """Find the column of N and S for a latitude, or of E and W for a longitude, by its header and its first rows."""
    letters, words = ("ns", "[ns][ew]?|north|south") if quantity == "latitude" else ("ew", "[ns]?[ew]|east|west")
    named = f"({quantity[:3]}g?|{quantity})?(hem|hemi|hemisphere|{letters}|{letters[::-1]})(indicator|\\d)?"
    named += f"|({quantity[:3]}g?|{quantity})(dir|direction|ref|sign|h)|hemi?(sphere)?({quantity[:3]}|{quantity})"
    for other, key in enumerate(keys):
        if re.fullmatch(named, key) or (other == index + 1 and key in ("", "dir", "h")):
            seen = {row[other].casefold() for row in samples} - {""}
            if seen and 2 * sum(bool(re.fullmatch(words, text)) for text in seen) >= len(seen):
                return other
    return None
