"""Gauge analyses on a grid, as gauges: a cell that holds one stands for a gauge at its centre (Muto and Kotsuki)."""

import re
from datetime import date, datetime
from pathlib import Path

import numpy as np
import pandas as pd

from cycleda.base.errors import InputError
from cycleda.gridded.netcdf_files import open_netcdf, read_values
from cycleda.gridded.rain_records import DAY, find_gridded_variables, open_rain_records, to_seconds
from cycleda.grids.base import Floats
from cycleda.observations.readers.base import Source
from cycleda.precipitation.cells import Cells
from cycleda.precipitation.gauges.reports import empty_reports, make_reports

# For the word in a CPC file's name: the rows and columns, the first cell's centre and the step in degrees, and the hour
# at which a total ends. The global totals end at each country's own hour, which the files do not give.
_CPC_GRIDS = {"GLB": (360, 720, -89.75, 0.25, 0.5, np.nan), "CONUS": (120, 300, 20.125, 230.125, 0.25, 12.0)}
_CPC_NAME = re.compile(r"PRCP_CU_GAUGE_V1\.0(GLB|CONUS)_[\d.]+deg\.lnx\.(\d{8})(?!\d)[^/]*$", re.IGNORECASE)
_COUNT_NAMES = ("gnum", "numgauge", "numgauges", "rstn", "gauge_count")
_MAX_GAUGES_IN_CELL = 10_000


def find_cpc_date(name: str) -> date | None:
    """Return the date in the name of one of CPC's binary files, or None if it is no such name."""
    try:
        return datetime.strptime(found[2], "%Y%m%d").date() if (found := _CPC_NAME.search(name)) else None
    except ValueError:
        return None


def read_cpc(source: Source) -> pd.DataFrame:
    """Read one day of CPC's unified gauge analysis as reports. Its name gives the date and the grid.

    The file has two fields of little-endian floats, with rows from the south: the total in 0.1 mm, and the number of
    gauges in the cell. -999 is missing.

    Raises:
        InputError: The name, the size or the numbers of gauges are not those of such a file.
    """
    if not (found := _CPC_NAME.search(source.name)) or not (day := find_cpc_date(source.name)):
        raise source.error("it has not the name of a CPC file, which gives its date. Restore the name.")
    rows, columns, south, west, step, hours = _CPC_GRIDS[found[1].upper()]
    if len(source.data) != (size := 8 * rows * columns):
        raise source.error(f"it has {len(source.data):,} bytes, and CPC's grid has {size:,}. Fetch it again.")
    tenths, counts = np.frombuffer(source.data, "<f4").reshape(2, -1)
    with np.errstate(invalid="ignore"):
        if not ((counts == -999) | ((counts >= 0) & (counts <= _MAX_GAUGES_IN_CELL) & (counts % 1 == 0))).all():
            raise source.error("its numbers of gauges are not whole numbers, so it is damaged. Fetch it again.")
        cells = np.flatnonzero((counts >= 1) & (tenths >= 0))
    latitude, longitude = south + step * (cells // columns), west + step * (cells % columns)
    return _make_cell_reports(np.datetime64(day), hours, latitude, longitude, tenths[cells].astype(float) / 10)


def read_counted_grid(path: Path, units: str | None, key: str, first: date, last: date) -> pd.DataFrame:
    """Read a netCDF analysis of daily totals that also has the number of gauges in each cell, as reports.

    Args:
        path: The file.
        units: Those to take in place of the file's.
        key: The source's key in the settings, for messages.
        first: The first date to read.
        last: The last.

    Raises:
        InputError: The file is unusable, has no numbers of gauges, or its fields are not daily.
    """
    with open_netcdf(path) as file:
        names = [name for name in find_gridded_variables(file, path) if name.lower() in _COUNT_NAMES]
        if not names:
            raise InputError(
                f"{path}: it does not say which cells hold a gauge. Give a file with one of {', '.join(_COUNT_NAMES)}, "
                "or CPC's binary files, which have the numbers that its netCDF copies lack."
            )
        rain, counts = open_rain_records(path, None, units, key), file.variables[names[0]]
        lengths = np.diff(rain.bounds)[:, 0]
        if rain.calendar != "standard" or (np.diff(np.sort(rain.times)) % DAY).any() or (abs(lengths - DAY) > 0).any():
            raise InputError(f"{path}: its fields are not daily totals in the standard calendar. Give such a file.")
        if not set(rain.dims) <= set(counts.dims):
            raise InputError(f"{path}: {names[0]} has not the times and cells of the precipitation. Give it those.")
        north, east = (degrees.ravel() for degrees in Cells(rain.mesh).centres)
        days = np.where(np.isnan(lengths), rain.times, rain.bounds[:, 0]) // DAY * DAY
        since, until = to_seconds(np.array([first, last], "datetime64[s]"))
        tables = [empty_reports()]
        for index in np.flatnonzero((days >= since) & (days <= until)).tolist():
            field = counts.isel({dim: 0 for dim in counts.dims if dim not in rain.dims} | {rain.dims[0]: index})
            held = read_values(field, path).transpose([field.dims.index(dim) for dim in rain.dims[1:]])
            cells = np.flatnonzero(held >= 1)
            day = np.datetime64(first) + int((days[index] - since) // DAY)
            hours, totals = (rain.bounds[index, 1] - days[index]) / 3600, rain.read(index, index)[0, cells]
            tables.append(_make_cell_reports(day, hours, north[cells], east[cells], totals))
    return pd.concat(tables, ignore_index=True)


def _make_cell_reports(
    day: np.datetime64, hours: float, latitude: Floats, longitude: Floats, mm: Floats
) -> pd.DataFrame:
    longitude = (longitude + 180) % 360 - 180
    names = [f"cell {north:.6g} {east:.6g}" for north, east in zip(latitude.tolist(), longitude.tolist(), strict=True)]
    return make_reports(names, np.full(len(names), day), mm, hours=hours, latitude=latitude, longitude=longitude)
