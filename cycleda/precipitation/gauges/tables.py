"""Gauge tables: long, with a row for each total, or wide, with a column for each station."""

import re
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from cycleda.base.units import find_mm_factor
from cycleda.grids.base import Floats
from cycleda.observations.readers.base import Source
from cycleda.observations.readers.tables.cells import Cells, factorize_cells, read_cells
from cycleda.observations.readers.tables.headers import Field, header_key
from cycleda.observations.readers.tables.numbers import NO_VALUE, detect_decimal_mark, parse_number, parse_numbers
from cycleda.observations.readers.tables.times import read_times
from cycleda.observations.table import OK, PROVIDER
from cycleda.precipitation.gauges import headers
from cycleda.precipitation.gauges.reports import ACCUMULATED, empty_reports, make_reports
from cycleda.precipitation.gauges.stations import POSITION, Stations, parse_day_ends, parse_names, parse_positions
from cycleda.precipitation.settings import GaugeSource

TRACES = ("t", "tr", "trace", "ip", "<0.1", "<0,1")
MISSING_CODES = (-99999, -9999.9, -9999, -999.9, -999, -99.99, -99.9, -99, -9.9, 999.9, 999.99, 9999, 9999.9, 99999)
_CARRIED_OVER = "acum"  # AEMET's word for a day whose rain is in the next total
_MIN_WET_TOTALS, _MIN_DAYS = 100, 20  # for a judgement of the units


def read_table(source: Source, settings: GaugeSource, stations: Stations | None) -> pd.DataFrame:
    """Read a long or a wide table of daily totals as gauge reports in mm.

    Args:
        source: The file.
        settings: Its units, columns, and words for traces and missing values.
        stations: The station list, by which a wide table's headers are recognised.

    Raises:
        InputError: A needed column is absent or ambiguous, or the units are unknown or implausible.
    """

    def knows(header: str) -> bool:
        return headers.is_known(header, settings.columns) or bool(stations and header and stations.find(header))

    cells = read_cells(source, partial(_match_fields, settings=settings, stations=stations), knows)
    if cells is None:
        return empty_reports()
    is_long = "station" in cells.fields
    amounts = {name: field for name, field in cells.fields.items() if name.startswith("precip")}
    placed = {name: cells.fields[name] for name in POSITION if is_long and name in cells.fields}
    if "variable" in cells.fields:
        cells.keep &= _rows_where(cells, "variable", lambda word: (headers.parse_header(word) or ("",))[0] == "precip")
    if "period" in cells.fields:
        cells.keep &= _rows_where(cells, "period", lambda hours: bool(re.fullmatch(r"|24([.,]0*)?", hours)))
    mark = detect_decimal_mark(cells, {name: field.index for name, field in (amounts | placed).items()})
    times = read_times(cells).tz_convert(None)
    dates = times.floor("D")
    hours = ((times - dates) / pd.Timedelta(hours=1)).to_numpy()
    known = {"hours": hours if np.nansum(hours) or "period" in cells.fields else parse_day_ends(cells)}
    known |= parse_positions(cells, mark) if len(placed) == 2 else {}

    taken = {field.index for field in cells.fields.values()}
    for index, header in enumerate(() if is_long else cells.headers):
        if not header and index not in taken and pc.any(pc.not_equal(cells.columns[index], "")).as_py():
            source.warn(f"column {index + 1} has no station's name above it, and was left out.")

    parts = []
    for field in amounts.values():
        values, flags = _parse_amounts(cells, field, mark, settings)
        names = parse_names(cells) if is_long else [cells.headers[field.index]] * len(dates)
        flags = np.where(_rejected_rows(cells), PROVIDER, flags)
        parts.append(make_reports(names, dates, np.where(cells.keep, values, np.nan), flags, **known))
    reports = _flag_accumulations(pd.concat(parts, ignore_index=True))
    if not settings.units and "unit" not in cells.fields:
        _require_plausible(source, reports)
    return reports


def _match_fields(
    source: Source, names: list[str], units: list[str], settings: GaugeSource, stations: Stations | None
) -> dict[str, Field]:
    """A wide table's amounts are `precip N`."""
    listed = [stations is not None and stations.find(name) is not None for name in names]
    fields = headers.match_columns(source, names, units, settings.columns)
    if "station" not in fields:
        fields = {name: field for name, field in fields.items() if not listed[field.index] or name == "date"}
    if not fields.keys() & {"date", "time"} and not {"year", "month", "day"} <= fields.keys():
        if names and not names[0] and not settings.columns.get("date"):  # as pandas writes an index
            fields["date"] = Field(0, None)
        elif "day" in fields and "month" not in fields:
            fields["date"] = fields.pop("day")
        headers.require_columns(source, names, fields, ["date"], settings.columns)
    if "station" in fields or "precip" in fields or not any(listed):
        if not fields.keys() & {"station", "precip"}:
            if stations is None:
                raise source.error(
                    "it has no station column. For a column for each station, name their list as 'stations'."
                )
            raise source.error(
                f"it has no station column, and none of its columns is in the list {stations.name}: "
                f"{', '.join(names[:20])[:300]}. Add them to the list, or name the station column in 'columns'."
            )
        headers.require_columns(source, names, fields, ["station", "precip"], settings.columns)
        return fields
    taken = {field.index for field in fields.values()}
    others = [index for index, name in enumerate(names) if name and index not in taken]
    return fields | {f"precip {index}": Field(index, units[index] or None) for index in others}


def _parse_amounts(cells: Cells, field: Field, mark: str, settings: GaugeSource) -> tuple[Floats, NDArray[np.str_]]:
    """In mm, with NaN for no value. A day whose rain was carried over is 0, and flagged."""
    column, scale = cells.column(field.index), _factor_to_mm(cells, field, settings)
    lowered = pc.utf8_lower(column)
    traces = [word.casefold() for word in (*TRACES, *settings.trace)]
    carried = pc.equal(lowered, _CARRIED_OVER).to_numpy()
    none = pc.is_in(lowered, pa.array([*traces, _CARRIED_OVER], pa.large_string()))
    words = NO_VALUE | {word.strip().casefold() for word in settings.missing}
    unit = "mm" if np.all(scale == 1) else "inch" if np.all(scale == 25.4) else None
    values, bad = parse_numbers(pc.if_else(none, "0", column), mark, words, "precip", unit)

    before = cells.keep.copy()
    remedy = "Correct it, or list it under 'missing' or 'trace'"
    if "station" in cells.fields or not bad.all():
        cells.leave_out(field.index, bad, "is not an amount", remedy)
    else:
        cells.source.warn(f"the column '{cells.headers[field.index]}' holds no amounts, and was left out.")
    cells.keep = before  # a wide table's other stations keep that day

    def among(texts: tuple[str, ...]) -> NDArray[np.bool_]:
        return np.isin(values, [code for text in texts if (code := parse_number(text, ".")) is not None])

    values[among(settings.trace)] = 0
    values[np.isin(values, MISSING_CODES) | ((values == 999) & (scale >= 1)) | among(settings.missing)] = np.nan
    return values * scale, np.where(carried, _CARRIED_OVER, OK)


def _factor_to_mm(cells: Cells, field: Field, settings: GaugeSource) -> Any:
    header = cells.headers[field.index]
    if "unit" in cells.fields and not settings.units:
        texts, which = factorize_cells(cells["unit"])
        scales = np.array([find_mm_factor(text) for text in texts], float)[which]
        cells.leave_out(cells.fields["unit"].index, np.isnan(scales), "is not a unit of rain", "Set 'units'")
        return scales
    if header_key(header) == "prcp" and not (settings.units or field.unit):
        raise cells.source.error(
            f"the units of '{header}' are doubtful, since NOAA writes it in mm, 0.1 mm or inches. Set 'units'."
        )
    if (scale := find_mm_factor(settings.units or field.unit or "mm")) is None:
        raise cells.source.error(f"'{field.unit}', the unit of '{header}', is not a unit of rain. Set 'units'.")
    return scale


def _rows_where(cells: Cells, name: str, condition: Any) -> NDArray[np.bool_]:
    texts, which = factorize_cells(cells[name])
    return np.array([condition(text) for text in texts], bool)[which]


def _rejected_rows(cells: Cells) -> NDArray[np.bool_]:
    """By the quality flag among GHCN's attributes, or by the flag that `cycleda obs --csv` writes."""
    if "attributes" in cells.fields:
        return _rows_where(cells, "attributes", lambda flags: bool(re.match(r"[^,]*,[^, ]", flags)))
    if {"flag", "variable"} <= cells.fields.keys():
        return _rows_where(cells, "flag", lambda flag: flag.casefold() not in ("", OK))
    return np.zeros(len(cells.lines), bool)


def _flag_accumulations(reports: pd.DataFrame) -> pd.DataFrame:
    carried = reports["flag"] == _CARRIED_OVER
    if not carried.any():
        return reports
    following = pd.MultiIndex.from_arrays([reports["station"], reports["date"] + pd.Timedelta(days=1)])[carried]
    reports.loc[pd.MultiIndex.from_frame(reports[["station", "date"]]).isin(following), "flag"] = ACCUMULATED
    return reports[~carried]


def _require_plausible(source: Source, reports: pd.DataFrame) -> None:
    """In mm, the median wet day has 1 to 15 in any climate, and weeks of them include a heavier one."""
    wet = reports[reports["value"] > 0]
    if len(wet) < _MIN_WET_TOTALS or wet["date"].nunique() < _MIN_DAYS:
        return
    values = wet["value"].to_numpy()
    if np.mean(values) > 30 and (values == values.round()).all():
        likely = "0.1 mm"
    elif np.median(values) < 0.4 and np.quantile(values, 0.95) < 3:
        likely = "inch" if np.median(values) > 0.02 else "m"
    else:
        return
    raise source.error(
        f"its units are doubtful: the mean wet day has {values.mean():.3g} mm. Set 'units' to '{likely}' if that is "
        "what they are, or else to the true ones."
    )
