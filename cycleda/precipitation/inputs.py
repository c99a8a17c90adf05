"""Checking a period's input, and handing out its gauges day by day."""

from collections.abc import Iterable, Iterator, Sequence
from datetime import date

import pandas as pd

from cycleda.base.errors import InputError, warn
from cycleda.observations.readers.base import pluralise
from cycleda.precipitation.cells import Cells
from cycleda.precipitation.day import OUTSIDE
from cycleda.precipitation.gauges.reports import format_stations


def flag_outside_grid(
    days: Iterable[tuple[date, pd.DataFrame]], cells: Cells, files: str
) -> Iterator[tuple[date, pd.DataFrame]]:
    """Pass on each day's gauges with those beyond the grid flagged "outside", and warn of them at the end.

    Args:
        days: Each date with its gauges.
        cells: The background's grid.
        files: What messages call the gauges' files.

    Raises:
        InputError: Every gauge lies outside the grid. This too is raised after the last day.
    """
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
        cause = f"every gauge lies outside the grid, which covers {format_extent(cells)}: {format_stations(strays)}"
        remedy = "Check that latitudes and longitudes are not swapped, and that west is negative."
        raise InputError(f"{files}: {cause}. {remedy}")
    if strays:
        count = pluralise(len(strays), "gauge")
        warn(f"{files}: left out {count} outside the grid ({format_extent(cells)}): {format_stations(strays)}.")


def format_extent(cells: Cells) -> str:
    """Describe the range of a grid's latitudes and longitudes, for a message."""
    north, east = cells.mesh.latitude, cells.mesh.longitude
    return f"{north.min():.4g} to {north.max():.4g} N, {east.min():.4g} to {east.max():.4g} E"


def format_days(days: Sequence[date]) -> str:
    """Count dates and list the first few and the last, for a message."""
    return pluralise(len(days), "day") + ": " + ", ".join(map(str, days[:5])) + (f" ... {days[-1]}" * (len(days) > 5))
