"""A run's results as tables. Each has the column `cycle`, the time at which it was verified."""

from collections import defaultdict
from collections.abc import Collection
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cycleda.store import sealed
from cycleda.store.bundles import unbundle
from cycleda.store.layout import cycle_folder
from cycleda.store.records import Record
from cycleda.store.status import status_and_records
from cycleda.verification.cycle import overall
from cycleda.verification.scores import ALL_COLUMNS, TEXT_COLUMNS, empty_column

Columns = dict[str, NDArray[Any]]

# The file of a cycle's verification/ folder that holds each table.
_HOLDERS = {
    "scores": ("forecasts",),
    **dict.fromkeys(("crps", "ranks", "amounts", "events", "fractions"), ("background", "forecasts")),
    **dict.fromkeys(("total", "stations"), ("impact",)),
}
TABLES = tuple(_HOLDERS)


def read_scores(run: Path) -> pd.DataFrame:
    """The scores of the cycles that are done. Stale ones are left out: they no longer follow from those before."""
    return overall(read_tables(run, ["scores"])["scores"])


def read_tables(
    run: Path, names: Collection[str] = TABLES, records: list[tuple[datetime, Record]] | None = None
) -> dict[str, pd.DataFrame]:
    """`scores` is always there, with rows for each platform and region too. The others are absent if empty."""
    parts: dict[str, list[tuple[datetime, Columns]]] = defaultdict(list)
    holders = sorted({holder for name in names for holder in _HOLDERS[name]})
    for time, record in status_and_records(run)[1] if records is None else records:
        folder = cycle_folder(run, time)

        if "scores" in names and folder.scores.exists():
            parts["scores"].append(
                (time, {str(name): column.values for name, column in sealed.read(folder.scores).variables.items()})
            )
        for holder in holders:
            if f"verification/{holder}.nc" in record.results and (path := folder.verification(holder)).exists():
                for name, columns in unbundle(sealed.read(path)).items():
                    if name in names:
                        parts[name].append((time, columns))
    tables = {name: _joined(found, list(found[0][1])) for name, found in parts.items() if name != "scores"}
    return tables | {"scores": _joined(parts["scores"], list(ALL_COLUMNS))}


def _joined(parts: list[tuple[datetime, Columns]], names: list[str]) -> pd.DataFrame:
    """A column that an earlier release did not write is empty."""
    sizes = [len(next(iter(columns.values()))) for _, columns in parts]
    table: dict[str, Any] = {"cycle": pd.to_datetime([time for time, _ in parts], utc=True).repeat(sizes)}
    for name in names:
        absent = np.array([""], object) if name in TEXT_COLUMNS else np.array([np.nan])
        pieces = [
            part[name] if name in part else absent.repeat(size) for (_, part), size in zip(parts, sizes, strict=True)
        ]
        table[name] = np.concatenate(pieces or [empty_column(name)])
    return pd.DataFrame(table)
