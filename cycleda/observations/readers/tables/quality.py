"""Quality flags in a table: which values the provider rejected."""

import re
import warnings

import numpy as np
from numpy.typing import NDArray

from cycleda.base.accounting import InputNote
from cycleda.observations.readers.tables.cells import Cells, factorize_cells
from cycleda.observations.readers.tables.companions import find_good_answer
from cycleda.observations.readers.tables.headers import header_key
from cycleda.observations.readers.tables.words import BAD, GOOD, NO_VALUE, TRACES, TRUTH


def is_good_flag(word: str, good_flags: tuple[str, ...]) -> bool:
    """Tell whether a flag accepts its value: it is empty, or in `good_flags`, or without those 0 or a word like ok."""
    word = re.sub(r"(?<=\d)[.,]0*$", "", word.casefold())
    if good_flags:
        return not word or "*" in good_flags or word in map(str.casefold, good_flags)
    return word in GOOD or not word.strip("0")


def read_rejections(cells: Cells, index: int | None, present: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Read a column of quality flags. A flag that is not known to be good rejects its value, with a note.

    Args:
        cells: The table.
        index: The column of flags, if there is one.
        present: Which rows have a value.

    Raises:
        InputError: No flag in the column is understood, as with codes in which 1 may be good or suspect.
    """
    if index is None:
        return np.zeros(len(cells.lines), dtype=bool)
    texts, which = factorize_cells(cells.column(index))
    listed = cells.source.options.good_flags
    neutral = frozenset() if listed else (NO_VALUE - {"m", "missing"}) | TRACES
    good = np.array([is_good_flag(text, listed) or text.casefold() in neutral for text in texts])
    if not listed and (answer := find_good_answer(header_key(cells.headers[index]))) is not None:
        answers = [TRUTH.get(text.casefold()) for text in texts]
        if any(said is not None for said in answers):
            good = np.array(
                [each if said is None else said == answer for said, each in zip(answers, good, strict=True)]
            )
            return ~good[which] & present
    rejected = ~good[which] & present
    unknown = [texts[code] for code in np.unique(which[rejected]) if texts[code].casefold() not in BAD]
    if unknown and not listed:
        remedy = "List the flags of good values under 'good_flags', or * for all."
        if not good.any():
            row = int(np.argmax(which == texts.index(unknown[0])))
            raise cells.refuse(index, row, f"could mark a good value or a bad one. {remedy}")
        named = ", ".join(repr(text[:20]) for text in unknown[:8])
        message = f"{cells.source.name}: {named} in column '{cells.headers[index]}' counts as a rejection. {remedy}"
        warnings.warn(message, InputNote, stacklevel=2)
    return rejected
