"""Which days can be mapped, and all that can be found wrong before one is."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date

import pandas as pd

from cycleda.base.errors import InputError, warn
from cycleda.flows.launching import require_workers
from cycleda.precipitation.background import background_cells, background_files
from cycleda.precipitation.cells import Cells
from cycleda.precipitation.gauges.days import gauge_days
from cycleda.precipitation.inputs import format_days, on_grid
from cycleda.precipitation.regridding import require_manageable
from cycleda.settings.precipitation import Precipitation


@dataclass(frozen=True)
class Plan:
    cells: Cells
    days: list[date]  # those that have a background
    members: list[int]  # the size of each one's ensemble, if it comes from an archive


def plan(settings: Precipitation, days: list[date]) -> Plan:
    """Check the background. With no last day, a forecast that is absent only leaves out its day."""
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
        require_manageable(cells, settings.regrid_degrees)
    require_workers(settings.executor)
    return Plan(cells, list(sizes), members)


def planned_gauges(settings: Precipitation, planned: Plan) -> Iterator[tuple[date, pd.DataFrame]]:
    tables = gauge_days(settings.gauges, planned.days, settings.day_ends, settings.quality.maximum_mm)
    return on_grid(tables, planned.cells, ", ".join(source.path for source in settings.gauges))


def require_gauges(settings: Precipitation, days: list[date], found: list[date]) -> None:
    files = ", ".join(source.path for source in settings.gauges)
    if not found and settings.end:
        raise InputError(f"{files}: no gauge has a total from {days[0]} to {days[-1]}. Check the paths and the dates.")
    if absent := sorted(set(days) - set(found)):
        warn(f"{files}: no gauge has a total on {format_days(absent)}. They are mapped once one has.")
