"""What the screening relies on in a filter."""

from datetime import datetime

import numpy as np
import pandas as pd

from cycleda.base.errors import RunError
from cycleda.observations.qc.filters import QualityFilter, apply_filter
from cycleda.observations.table import COLUMNS
from cycleda.testing.promises import require, require_storable


def check_filter(chosen: QualityFilter, table: pd.DataFrame, time: datetime | None = None) -> None:
    """Check that a filter's answer repeats, ignores the order of the rows, and copes with sparse tables.

    Args:
        chosen: The filter, with its settings.
        table: Some rows that it rejects, and some that it keeps.
        time: The cycle's time, by default the median of theirs.

    Raises:
        AssertionError: It breaks the promise that the message names.
    """
    cycle = time or table["time"].median().to_pydatetime()
    require_storable(chosen)

    def rejected(rows: pd.DataFrame) -> list[str]:
        try:
            bad = apply_filter(chosen, rows, cycle, np.full(len(rows), True))
        except RunError as error:
            raise AssertionError(str(error)) from None
        return sorted(map(repr, rows.loc[bad, list(COLUMNS)].itertuples(index=False)))

    first = rejected(table)
    require(0 < len(first) < len(table), f"it must reject some rows and keep some, and rejected {len(first)}")
    require(rejected(table) == first, "it must reject the same rows every time")
    shown = table.reset_index(drop=True).copy()
    chosen.rejects(shown, cycle)
    require(shown.equals(table.reset_index(drop=True)), "it must not change the table that it is given")
    for order in (table[::-1], table.sample(frac=1, random_state=0)):
        require(rejected(order) == first, "it must reject the same rows whatever their order")
    for what, rows in {
        "a single row": table[:1],
        "rows without a pressure, height, error or station": table.assign(
            pressure=np.nan, height=np.nan, error=np.nan, station=table["station"].str[:0]
        ),
        "a platform and a variable that it does not know": table.assign(platform="kite", variable="ozone_column"),
    }.items():
        try:
            rejected(rows)
        except Exception as error:
            raise AssertionError(f"it must take {what}, and raised {error!r}") from error
