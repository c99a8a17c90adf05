"""THREDDS's subsets of GRIB fields at heights above the ground, as CSV. Its other tables need no rules of their own."""

import re
from typing import ClassVar

import numpy as np

from cycleda.observations.readers.tables.cells import Cells
from cycleda.observations.readers.tables.forms import Reports
from cycleda.observations.readers.tables.headers import simplify_header
from cycleda.observations.readers.tables.numbers import detect_decimal_mark, parse_numbers
from cycleda.observations.readers.tables.providers.base import Known, Provider
from cycleda.observations.readers.tables.words import NO_VALUE

_LEVEL = re.compile(r"(?i)(alt|vertCoord|height_above_ground\d*)\[m(eters?)?\]")
_MAX_SURFACE_HEIGHT_M = 10


class ThreddsAboveGround(Provider):
    """Levels up to 10 m are surface reports. Higher ones are left out, since the file lacks the ground's height."""

    columns: ClassVar = dict.fromkeys(("time", "date"), Known("time"))

    def has_header(self, words: set[str]) -> bool:
        has_kind = [any(word.endswith(f"_{kind}[unit=") for word in words) for kind in ("above_ground", "isobaric")]
        return has_kind == [True, False]

    def parse(self, cells: Cells) -> Reports:
        for index, header in enumerate(cells.headers):
            if _LEVEL.fullmatch(simplify_header(header)):
                heights, bad = parse_numbers(cells.column(index), detect_decimal_mark(cells), NO_VALUE)
                cells.leave_out(index, bad, "is not a height", "Correct it")
                is_aloft = cells.keep & (heights > _MAX_SURFACE_HEIGHT_M)
                cells.set_aside["from over 10 m above the ground"] += int(np.count_nonzero(is_aloft))
                cells.keep &= ~is_aloft
        return super().parse(cells)
