"""Means of the values that share a thinning box."""

import numpy as np
import pandas as pd

from cycleda.grids.base import Floats, to_cartesian
from cycleda.observations.operators import load_operators
from cycleda.observations.operators.precomputed import member_columns
from cycleda.observations.rows import Index


def make_superobs(table: pd.DataFrame, members: Index, best: Index) -> pd.DataFrame:
    """Average the rows of each thinning box into one row.

    The error is the mean error too. Neighbours share most of theirs, so averaging is not taken to reduce it.

    Args:
        table: All the rows.
        members: The positions of those to average.
        best: For each of them, the position of its box's best row.

    Returns:
        A copy of each best row, with the means of its box and their number as `averaged`.
    """
    averaged = [operator for operator in load_operators().values() if not operator.screens_itself]
    extra = [name for operator in averaged for name in operator.table_columns if name in table]
    names = ["value", "error", "pressure", "height", *member_columns(table), *extra]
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
