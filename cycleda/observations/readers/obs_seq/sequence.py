"""What the text and binary forms of an observation sequence both hold."""

from dataclasses import dataclass, field
from datetime import datetime

import numpy as np
from numpy.typing import NDArray

EPOCH = datetime(1601, 1, 1)
MISSING = -888888.0
UNDEFINED, SURFACE, PRESSURE, HEIGHT = -2, -1, 2, 3  # kinds of vertical coordinate

_LAST_DAY = (datetime(9999, 1, 1) - EPOCH).days


@dataclass(frozen=True, slots=True)
class Observation:
    """One observation, as DART stores it."""

    values: NDArray[np.float64]  # the copies, then the quality marks
    location: tuple[float, float, float, float]  # longitude and latitude in radians, level, kind of level
    kind: int
    seconds: int  # since the epoch
    variance: float
    external: NDArray[np.float64] | None  # model equivalents that another system computed


@dataclass
class Sequence:
    """A file's types by number, the names of its copies and quality marks, its stated count and its observations."""

    kinds: dict[int, str]
    copies: list[str]
    marks: list[str]
    promised: int
    observations: list[Observation] = field(default_factory=list)

    @property
    def width(self) -> int:
        """How many numbers each observation has: its copies and its quality marks."""
        return len(self.copies) + len(self.marks)


def is_valid_time(seconds: int, days: int) -> bool:
    """Tell whether DART's seconds and days make a time before the year 9999."""
    return 0 <= seconds <= 86400 and 0 <= days < _LAST_DAY


def locate_on_ring(position: float) -> tuple[float, float, float, float]:
    """Return the location on the equator for a toy model's position, from 0 to 1."""
    return 2 * np.pi * position, 0.0, np.nan, UNDEFINED
