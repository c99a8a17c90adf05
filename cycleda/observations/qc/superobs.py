"""Means of the values that share a thinning box."""

import numpy as np
import pandas as pd

from cycleda.grids.base import Floats, to_cartesian
from cycleda.observations.operators.precomputed import member_columns
from cycleda.observations.rows import Index
from cycleda.observations.table import BEAM


def superobs(table: pd.DataFrame, members: Index, best: Index) -> pd.DataFrame:
    """A copy of each box's `best` row with the means of its `members`, and their number as `averaged`.

    The error is the mean error too. Neighbours share most of theirs, so averaging is not taken to reduce it.
    """
    names = ["value", "error", "pressure", "height", *member_columns(table), *(name for name in BEAM if name in table)]
    numbers = {name: table[name].to_numpy(float)[members] for name in (*names, "latitude", "longitude")}
    order = np.lexsort([*numbers.values(), best])  # so that the sums do not depend on row order
    kept, starts, counts = np.unique(best[order], return_index=True, return_counts=True)

    def mean(values: Floats) -> Floats:
        return np.add.reduceat(values[order], starts) / counts

    x, y, z = map(mean, to_cartesian(numbers["latitude"], numbers["longitude"]).T)
    east = np.degrees(np.arctan2(y, x))
    return table.iloc[kept].assign(
        latitude=np.degrees(np.arctan2(z, np.hypot(x, y))),
        longitude=np.where(east == 180, -180, east),
        averaged=counts.astype(float),
        **{name: mean(numbers[name]) for name in names},
    )
