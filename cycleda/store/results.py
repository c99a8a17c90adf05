"""A run's results as tables. Each has the column `cycle`, the time at which it was verified."""

from collections import defaultdict
from collections.abc import Collection
from datetime import datetime
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.io import netcdf_file

from cycleda.base.netcdf import get_attributes
from cycleda.observations.stations.weights import EMPTY_WEIGHTS, list_suspects
from cycleda.store import provenance
from cycleda.store.layout import cycle_folder
from cycleda.store.records import CycleRecord
from cycleda.store.status import status_and_records
from cycleda.verification.cycle import select_overall
from cycleda.verification.scores import ALL_COLUMNS, TEXT_COLUMNS, empty_column

Columns = dict[str, NDArray[Any]]

# The files of a cycle's verification/ folder that hold each table.
_FILES_OF_TABLE = {
    "scores": ("forecasts",),
    **dict.fromkeys(("crps", "ranks", "amounts", "events", "fractions"), ("background", "forecasts")),
    **dict.fromkeys(("total", "stations", "channels"), ("impact",)),
}
TABLES = tuple(_FILES_OF_TABLE)


def read_scores(run: Path) -> pd.DataFrame:
    """Read the overall scores of the finished cycles. Stale ones are left out: they do not follow from those before."""
    return select_overall(read_tables(run, ["scores"])["scores"])


def read_tables(
    run: Path,
    names: Collection[str] = TABLES,
    records: list[tuple[datetime, CycleRecord]] | None = None,
    brief: bool = False,
) -> dict[str, pd.DataFrame]:
    """Read result tables, joined over the cycles.

    Args:
        run: The run directory.
        names: Which of `TABLES` to read.
        records: The cycles to read, from `status_and_records`. By default, all whose results stand.
        brief: Read only the overall scores of the analysis, the background and the free run.

    Returns:
        `scores` is always there, with rows for each platform and region too. The others are absent if empty.
    """
    reader, parts = _Reader(), defaultdict[str, list[tuple[datetime, Columns]]](list)
    stems = [] if brief else sorted({stem for name in names for stem in _FILES_OF_TABLE[name]})
    for time, record in status_and_records(run)[1] if records is None else records:
        folder = cycle_folder(run, time)
        if "scores" in names and folder.scores.exists():
            scores = reader.table(folder.scores)
            if brief:
                rows = np.isnan(scores["level_hpa"]) & (scores.get("platform", 0) + scores.get("region", 0) == 0)
                scores = {name: values[rows] for name, values in scores.items()}
            parts["scores"].append((time, scores))
        for stem in stems:
            if f"verification/{stem}.nc" in record.results and (path := folder.verification(stem)).exists():
                for name, columns in reader.bundle(path, names).items():
                    parts[name].append((time, columns))
    tables = {name: reader.concatenate(found, list(found[0][1])) for name, found in parts.items() if name != "scores"}
    return tables | {"scores": reader.concatenate(parts["scores"], list(ALL_COLUMNS))}


def read_suspect_stations(run: Path, records: list[tuple[datetime, CycleRecord]] | None = None) -> pd.DataFrame:
    """List the stations that have lost weight by the last of `records`, or of the finished cycles. It may be empty."""
    finished = status_and_records(run)[1] if records is None else records
    path = cycle_folder(run, finished[-1][0]).estimate("station_weights") if finished else None
    return list_suspects(provenance.read_table(path) if path and path.exists() else EMPTY_WEIGHTS)


class _Reader:
    """Reads thousands of small tables. Most repeat their labels, so a column of text is decoded once, into codes."""

    def __init__(self) -> None:
        self._words = {"": 0}
        self._known: dict[tuple[int, bytes], NDArray[np.int32]] = {}

    def table(self, path: Path) -> Columns:
        return {name: self._column(values) for name, values in _read_variables(path)[0].items()}

    def bundle(self, path: Path, names: Collection[str]) -> dict[str, Columns]:
        variables, attributes = _read_variables(path)
        return {
            name: {column: self._column(variables[f"{name}_{column}"]) for column in attributes[name].decode().split()}
            for name in names
            if name in attributes
        }

    def concatenate(self, parts: list[tuple[datetime, Columns]], names: list[str]) -> pd.DataFrame:
        """A column that an earlier release did not write is empty."""
        sized = [(columns, len(next(iter(columns.values())))) for _, columns in parts]
        sizes = [size for _, size in sized]
        table: dict[str, Any] = {"cycle": pd.to_datetime([time for time, _ in parts], utc=True).repeat(sizes)}
        words = pd.array(list(self._words), dtype="str")
        for name in names:
            absent = 0 if name in TEXT_COLUMNS else np.nan
            pieces = [part[name] if name in part else np.full(size, absent) for part, size in sized]
            column = np.concatenate(pieces) if pieces else empty_column(name)
            table[name] = words.take(column) if pieces and name in TEXT_COLUMNS else column
        return pd.DataFrame(table, copy=False)

    def _column(self, values: NDArray[Any]) -> NDArray[Any]:
        if values.dtype.kind != "S":
            return values.astype(int if values.dtype.kind == "i" else float)
        if (key := (values.shape[-1], values.tobytes())) not in self._known:
            distinct, which = np.unique(np.frombuffer(key[1], f"S{key[0]}"), return_inverse=True)
            codes = [self._words.setdefault(word.decode(), len(self._words)) for word in distinct.tolist()]
            self._known[key] = np.array(codes, np.int32)[which]
        return self._known[key]


def _read_variables(path: Path) -> tuple[Columns, dict[str, bytes]]:
    if not provenance.is_intact(path):
        provenance.read(path)  # sets it aside, and says so
    with netcdf_file(BytesIO(path.read_bytes()), mmap=False) as file:
        return {name: variable.data for name, variable in file.variables.items()}, dict(get_attributes(file))
