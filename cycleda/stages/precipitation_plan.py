"""Which days can be mapped, and all that can be found wrong before one is."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date

import pandas as pd

from cycleda.base.errors import InputError, warn
from cycleda.precipitation.background import background_cells, background_files
from cycleda.precipitation.cells import Cells
from cycleda.precipitation.gauges.days import read_gauge_days
from cycleda.precipitation.inputs import flag_outside_grid, format_days
from cycleda.precipitation.regridding import check_pixel_count
from cycleda.settings.precipitation import Precipitation


@dataclass(frozen=True)
class MappingPlan:
    """What can be mapped.

    Attributes:
        cells: The background's grid.
        days: The days that have a background.
        members: The size of each day's ensemble, if it comes from an archive.
    """

    cells: Cells
    days: list[date]
    members: list[int]


def plan_maps(settings: Precipitation, days: list[date]) -> MappingPlan:
    """Check the background of these days. With no last day, a forecast that is absent only leaves out its day.

    Raises:
        InputError: No day is due, a background is missing, or the grid is too large to regrid.
    """
    background, sizes, absent = settings.background, {}, []
    if not days:
        raise InputError(f"start: {settings.start} is not due until {settings.end_of(settings.start)} and the delay.")
    for day in days:
        try:
            sizes[day] = background_files(background, day, settings.end_of(day))[1]
        except InputError:
            if settings.end or background.archive or (day == days[-1] and not sizes):
                raise
            absent.append(day)
    if absent:
        warn(f"background.forecast: there is none for {format_days(absent)}. They are not mapped.")
    members = [size for size in sizes.values() if size]
    if members and min(members) < background.full_size / 2:
        warn(f"background.archive: it gives some days only {min(members)} of the {background.full_size} members.")
    cells = background_cells(background, settings.end_of(min(sizes)))
    if settings.regrid_degrees:
        check_pixel_count(cells, settings.regrid_degrees)
    return MappingPlan(cells, list(sizes), members)


def read_gauges(settings: Precipitation, plan: MappingPlan) -> Iterator[tuple[date, pd.DataFrame]]:
    """Read the gauge files, and yield each planned day with its table of gauges, placed on the grid."""
    tables = read_gauge_days(settings.gauges, plan.days, settings.day_ends, settings.quality.maximum_mm)
    return flag_outside_grid(tables, plan.cells, ", ".join(source.path for source in settings.gauges))


def require_gauges(settings: Precipitation, days: list[date], found: list[date]) -> None:
    """Warn of the `days` that are not among those `found` to have gauges. If a closed period has none, raise."""
    files = ", ".join(source.path for source in settings.gauges)
    if not found and settings.end:
        raise InputError(f"{files}: no gauge has a total from {days[0]} to {days[-1]}. Check the paths and the dates.")
    if absent := sorted(set(days) - set(found)):
        warn(f"{files}: no gauge has a total on {format_days(absent)}. They are mapped once one has.")
