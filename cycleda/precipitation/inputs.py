"""Checking a period's input, and handing out its gauges day by day."""

from collections.abc import Iterable, Iterator, Sequence
from datetime import date

import pandas as pd

from cycleda.base.errors import InputError, warn
from cycleda.observations.readers.base import pluralise
from cycleda.precipitation.cells import Cells
from cycleda.precipitation.day import OUTSIDE
from cycleda.precipitation.gauges.reports import named


def on_grid(days: Iterable[tuple[date, pd.DataFrame]], cells: Cells, files: str) -> Iterator[tuple[date, pd.DataFrame]]:
    """Flag the gauges beyond the grid, and name them at the end."""
    inside: dict[tuple[float, float], bool] = {}
    strays: set[str] = set()
    for day, table in days:
        places = list(zip(table["latitude"].tolist(), table["longitude"].tolist(), strict=True))
        if new := [place for place in places if place not in inside]:
            inside |= zip(new, cells.contains(*pd.DataFrame(new).to_numpy().T).tolist(), strict=True)
        outside = pd.Series([not inside[place] for place in places], dtype=bool)
        strays.update(table["station"][outside])
        yield day, table.assign(flag=table["flag"].mask(outside, OUTSIDE))
    if strays and not any(inside.values()):
        raise InputError(
            f"{files}: every gauge lies outside the grid, which covers {extent(cells)}: {named(strays)}. "
            "Check that latitudes and longitudes are not swapped, and that west is negative."
        )
    if strays:
        warn(
            f"{files}: left out {pluralise(len(strays), 'gauge')} outside the grid ({extent(cells)}): {named(strays)}."
        )


def extent(cells: Cells) -> str:
    north, east = cells.mesh.latitude, cells.mesh.longitude
    return f"{north.min():.4g} to {north.max():.4g} N, {east.min():.4g} to {east.max():.4g} E"


def format_days(days: Sequence[date]) -> str:
    return pluralise(len(days), "day") + ": " + ", ".join(map(str, days[:5])) + (f" ... {days[-1]}" * (len(days) > 5))
