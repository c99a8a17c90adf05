"""Quality control against the background, and the record of what became of every value."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from cycleda.grids.base import Floats
from cycleda.observations.operators import reachable
from cycleda.observations.screening import WITHHELD
from cycleda.observations.settings import ObservationSettings
from cycleda.observations.table import OK

ASSIMILATED = "assimilated"
OUTSIDE = "outside"
BACKGROUND = "background"

EquivalentsOf = Callable[[pd.DataFrame], Floats]  # rows of the table -> [member, row]


@dataclass(frozen=True)
class Comparison:
    """Every row's final flag, and the background's equivalents of the rows that the model can represent."""

    table: pd.DataFrame
    flags: NDArray[np.object_]
    compared: NDArray[np.intp]
    equivalents: Floats

    def accepted(self) -> tuple[pd.DataFrame, Floats]:
        used = self.flags[self.compared] == ASSIMILATED
        return self.table.iloc[self.compared[used]], self.equivalents[:, used]

    def feedback(self, equivalents_of: EquivalentsOf, used: bool) -> pd.DataFrame:
        """The table with O-B, O-A and spreads. If the method `used` no observations, the good ones stay "ok"."""
        flags = self.flags if used else np.where(self.flags == ASSIMILATED, OK, self.flags)
        after = equivalents_of(self.table.iloc[self.compared])
        added = {}
        for name, departure, members in (
            ("background", "o_minus_b", self.equivalents),
            ("analysis", "o_minus_a", after),
        ):
            mean, spread = np.full((2, len(self.table)), np.nan)
            mean[self.compared], spread[self.compared] = members.mean(axis=0), members.std(axis=0, ddof=1)
            added |= {name: mean, f"{name}_spread": spread, departure: self.table["value"].to_numpy() - mean}
        kept = {name: column.array for name, column in self.table.items()}
        return pd.DataFrame(kept | {"flag": pd.array(flags, dtype="str")} | added, copy=False)


def compare(
    table: pd.DataFrame,
    equivalents_of: EquivalentsOf,
    mean: xr.Dataset,
    settings: ObservationSettings,
    *,
    members: Sequence[int] | None = None,
) -> Comparison:
    """Flag what the model cannot represent, and what is too far from it.

    Withheld values skip the second check: dropping those that a run fits badly would flatter its scores.
    """
    flags = table["flag"].to_numpy(dtype=object, copy=True)
    candidates = np.flatnonzero((flags == OK) | (flags == WITHHELD))
    reached = reachable(mean, table.iloc[candidates])
    flags[candidates[~reached]] = OUTSIDE
    compared = candidates[reached]
    equivalents = equivalents_of(table.iloc[compared])
    if (sigmas := settings.background_check_sigmas) is not None:
        departure = table["value"].to_numpy()[compared] - equivalents.mean(axis=0)
        expected = np.hypot(table["error"].to_numpy()[compared], equivalents.std(axis=0, ddof=1))
        flags[compared[(np.abs(departure) > sigmas * expected) & (flags[compared] == OK)]] = BACKGROUND
    flags[flags == OK] = ASSIMILATED
    return Comparison(table, flags, compared, equivalents)
