"""The observation table as plain arrays, which the checks can cut and sort far faster than a DataFrame."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cycleda.grids.base import Floats
from cycleda.observations.operators import levelless_variables
from cycleda.observations.readers.standard_atmosphere import pressure_at_altitude
from cycleda.observations.table import POSITION, SURFACE_PLATFORMS

Mask = NDArray[np.bool_]
Index = NDArray[np.intp]


@dataclass(frozen=True)
class Labels:
    """A text column. The codes rank its distinct names alphabetically, so they do not depend on row order."""

    codes: NDArray[np.int32]
    names: list[str]

    @classmethod
    def of(cls, column: pd.Series) -> "Labels":
        """Encode a column of text. What is not text counts as the empty name."""
        codes, found = column.array.factorize(use_na_sentinel=False)
        texts = [name if isinstance(name, str) else "" for name in found.to_numpy(object)]
        ranks = {name: rank for rank, name in enumerate(sorted(set(texts)))}
        return cls(np.array([ranks[name] for name in texts], np.int32)[codes], list(ranks))

    def __getitem__(self, which: Any) -> "Labels":
        return Labels(self.codes[which], self.names)

    def map(self, function: Callable[[str], Any], dtype: type = bool) -> NDArray[Any]:
        """Apply a function once to each distinct name, and return its result for each row."""
        return np.array([function(name) for name in self.names], dtype=dtype)[self.codes]

    def name_at(self, row: int) -> str:
        """Return the name in one row."""
        return self.names[self.codes[row]]

    def among(self, names: Collection[str]) -> Mask:
        """Tell which rows have one of these names."""
        return self.map(names.__contains__)


@dataclass(frozen=True)
class Rows:
    """The usual columns of the observation table, as arrays [row] in its units. Index it to take some of the rows."""

    seconds: Floats
    """Since 1970."""
    latitude: Floats
    longitude: Floats
    pressure: Floats
    height: Floats
    value: Floats
    error: Floats
    station: Labels
    platform: Labels
    variable: Labels
    at_surface: Mask
    level: Floats
    """Pressure, from the standard atmosphere if only a height is known. NaN at the surface."""
    period_hours: Floats
    """Of a total of precipitation, and 0 for anything else."""

    @classmethod
    def of(cls, table: pd.DataFrame) -> "Rows":
        """Take the arrays from a table."""
        latitude, longitude, pressure, height = (table[name].to_numpy(float) for name in POSITION)
        value, error = table["value"].to_numpy(float), table["error"].to_numpy(float)
        station, platform, variable = (Labels.of(table[name]) for name in ("station", "platform", "variable"))
        at_surface = platform.among(SURFACE_PLATFORMS) | variable.among(levelless_variables())
        level = np.where(at_surface, np.nan, pressure)
        by_height = np.isnan(pressure) & ~at_surface
        level[by_height] = pressure_at_altitude(height[by_height])
        seconds = table["time"].to_numpy("datetime64[us]").view(np.int64) / 1e6
        period = np.zeros(len(table))
        if "period_hours" in table:
            period = np.nan_to_num(pd.to_numeric(table["period_hours"], errors="coerce").to_numpy(float))
        place = seconds, latitude, longitude, pressure, height
        return cls(*place, value, error, station, platform, variable, at_surface, level, period)

    def __len__(self) -> int:
        return len(self.value)

    def __getitem__(self, which: Any) -> "Rows":
        return Rows(*(getattr(self, field.name)[which] for field in fields(self)))

    def estimate_pressure(self) -> Floats:
        """Return the reported pressure in Pa, or else the standard one at the row's height or at sea level."""
        return np.where(self.pressure > 0, self.pressure, pressure_at_altitude(np.nan_to_num(self.height)))

    def find_in_report(self, source: Mask, wanted: Mask) -> Floats:
        """Return for each `wanted` row the highest `source` value of its platform, time, place and level, or NaN."""
        rows = self[both := source | wanted]
        keys = [rows.platform.codes, rows.seconds, rows.latitude, rows.longitude, rows.estimate_pressure()]
        values = pd.Series(np.where(source[both], rows.value, np.nan))
        return values.groupby(keys, dropna=False, sort=False).transform("max").to_numpy()[wanted[both]]

    def by_kind(self) -> Iterator[tuple[str, str, Index]]:
        """Yield each platform and variable that occur together, with the positions of their rows."""
        for where in split(self.platform.codes.astype(np.intp) * len(self.variable.names) + self.variable.codes):
            yield self.platform.name_at(where[0]), self.variable.name_at(where[0]), where


def split(keys: NDArray[np.integer]) -> list[Index]:
    """Return the positions of each key, in order. Keys are not negative, and small ones sort in linear time."""
    if not len(keys):
        return []
    keys = keys.astype(np.min_scalar_type(keys.max()))
    order = np.argsort(keys, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(keys[order])) + 1)
