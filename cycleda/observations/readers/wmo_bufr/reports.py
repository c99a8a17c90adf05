"""Reports that share a layout, and ways to look elements up in them."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from cycleda.base.units import ZERO_CELSIUS
from cycleda.observations.readers.wmo_bufr import descriptors as d

# By the meaning of an associated field (code table 031021): its values that stand for suspect or bad.
_SUSPECT_MARKS = {1: (1,), 2: (2, 3), 8: (1,)}


@dataclass(frozen=True)
class Reports:
    """Reports that have the same descriptors, `codes`, in the same order."""

    category: int
    """From BUFR table A."""
    codes: NDArray[np.int32]
    order: NDArray[np.int64]
    """Each report's number within the file."""
    values: NDArray[np.float64]
    """values[report, column], with NaN for missing. A text is an index into `texts`."""
    texts: Sequence[str] = field(kw_only=True)

    @cached_property
    def _present(self) -> frozenset[int]:
        return frozenset(self.codes.tolist())

    @cached_property
    def consulted(self) -> NDArray[np.bool_]:
        """Which columns have been looked up."""
        return np.zeros(self.codes.size, bool)

    def has(self, *codes: int) -> bool:
        """Tell whether any of these descriptors is in the layout."""
        return not self._present.isdisjoint(codes)

    def every(self, code: int) -> NDArray[np.float64]:
        """Return all the values of a descriptor, as [report, occurrence]."""
        self.consulted[self.codes == code] = True
        return self.values[:, self.codes == code]

    @cached_property
    def whole(self) -> "Levels":
        """Each report as one level, so that the first occurrence of an element stands."""
        return Levels(self, np.zeros(self.codes.size, int))

    def levels(self) -> "Levels":
        """Divide the reports into levels.

        A level starts with a replication, and at a coordinate that repeats or that follows a measurement. Where
        heights are given as measurements and not as coordinates, it starts at any element that repeats.
        """
        codes = self.codes.tolist()
        counts = Counter(codes)
        most = max(counts[code] for code in d.LEVEL_COORDINATES - {d.TIME_SHIFT})
        by_repeats = any(counts[code] > max(most, 1) for code in d.VERTICAL_MEASUREMENTS)
        starters = d.LEVEL_COORDINATES | (d.VERTICAL_MEASUREMENTS | d.MEASUREMENTS if by_repeats else set())
        level, labels, coordinates, measured = 0, [], set[int](), False
        for code in codes:
            is_coordinate = code in starters
            if code in d.REPLICATION_COUNTS or (is_coordinate and (measured or code in coordinates)):
                level, coordinates, measured = level + 1, set(), False
            if is_coordinate:
                coordinates.add(code)
            measured = not by_repeats and (measured or code in d.MEASUREMENTS)
            labels.append(level)
        return Levels(self, np.array(labels, int))

    @cached_property
    def suspect(self) -> NDArray[np.bool_]:
        """Like `values`: whether the field associated with a value marks it as suspect."""
        suspect = np.zeros(self.values.shape, bool)
        fields = np.flatnonzero(self.codes[:-1] == d.ASSOCIATED_FIELD)
        meanings = np.flatnonzero(self.codes == d.ASSOCIATED_MEANING)
        if meanings.size:
            meaning = self.values[:, meanings[np.maximum(np.searchsorted(meanings, fields) - 1, 0)]]
            for number, marks in _SUSPECT_MARKS.items():
                suspect[:, fields + 1] |= (meaning == number) & np.isin(self.values[:, fields], marks)
        return suspect


@dataclass(frozen=True)
class Levels:
    """Reports divided into levels, in which look-ups give arrays of [report, level]."""

    reports: Reports
    labels: NDArray[np.int64]
    """The level of each column."""

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of reports and levels."""
        return len(self.reports.values), int(self.labels[-1]) + 1 if self.labels.size else 1

    def get(self, *codes: int, occurrence: int = 0) -> NDArray[np.float64]:
        """Return the first of the alternatives that has a value, with temperatures in K, or else NaN.

        `occurrence` counts from 0 the repeats of a descriptor within a level.
        """
        found = np.full(self.shape, np.nan)
        for code in filter(self.reports.has, reversed(codes)):
            levels, columns = self._find(code, occurrence)
            self.reports.consulted[columns] = True
            values = self.reports.values[:, columns] + (ZERO_CELSIUS if code in d.IN_CELSIUS else 0)
            found[:, levels] = np.where(np.isnan(values), found[:, levels], values)
        return found

    def suspect(self, *codes: int) -> NDArray[np.bool_]:
        """Return where an associated field marks any of these elements as suspect."""
        found = np.zeros(self.shape, bool)
        if self.reports.has(d.ASSOCIATED_FIELD):
            for code in filter(self.reports.has, codes):
                levels, columns = self._find(code, 0)
                found[:, levels] |= self.reports.suspect[:, columns]
        return found

    def any_bit(self, code: int, mask: int) -> NDArray[np.bool_]:
        """Return where an element of a flag table has any of the mask's bits set."""
        return np.nan_to_num(self.get(code)).astype(np.int64) & mask != 0

    def _find(self, code: int, occurrence: int) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        columns = np.flatnonzero(self.reports.codes == code)
        levels, first, count = np.unique(self.labels[columns], return_index=True, return_counts=True)
        enough = count > occurrence
        return levels[enough], columns[first[enough] + occurrence]
