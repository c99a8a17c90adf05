"""What an observation table holds, as plain data."""

from dataclasses import dataclass
from datetime import datetime

import pandas as pd


@dataclass(frozen=True)
class Counts:
    """The rows of one platform and variable, or of the whole table."""

    values: int
    stations: int  # different identifiers, not counting the empty one
    without_position: int
    first: datetime | None
    last: datetime | None
    flags: dict[str, int]  # commonest first; they add up to `values`


@dataclass(frozen=True)
class Summary:
    """The counts of a whole table, and of each platform and variable in it."""

    total: Counts
    groups: dict[tuple[str, str], Counts]  # by (platform, variable), in alphabetical order


def summarise(table: pd.DataFrame) -> Summary:
    """Count a table's values, stations and flags, and find its span of time."""
    needed = table[["platform", "variable", "station", "latitude", "longitude", "time", "flag"]]
    groups = needed.groupby(["platform", "variable"], dropna=False)
    return Summary(_count(needed), {(platform, variable): _count(rows) for (platform, variable), rows in groups})


def _count(rows: pd.DataFrame) -> Counts:
    times = rows["time"].dropna()
    return Counts(
        values=len(rows),
        stations=len(set(rows["station"].unique()) - {""}),
        without_position=int((rows["latitude"].isna() | rows["longitude"].isna()).sum()),
        first=times.min().to_pydatetime() if len(times) else None,
        last=times.max().to_pydatetime() if len(times) else None,
        flags={str(flag): int(count) for flag, count in rows["flag"].value_counts(dropna=False).items()},
    )
