"""Gauge tables: long, with a row for each total, or wide, with a column for each station."""

import re
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from cycleda.base.units import find_conversion, find_mm_factor
from cycleda.grids.base import Floats
from cycleda.observations.readers.base import Source
from cycleda.observations.readers.tables.cells import Cells, factorize_cells, read_cells
from cycleda.observations.readers.tables.headers import Field, Heading, add_quality_columns, header_key
from cycleda.observations.readers.tables.numbers import (
    detect_decimal_mark,
    parse_number,
    parse_numbers,
    split_flags_from_cells,
)
from cycleda.observations.readers.tables.providers.base import file_stem
from cycleda.observations.readers.tables.providers.gsod import INCOMPLETE, UNREPORTED
from cycleda.observations.readers.tables.quality import is_good_flag, read_rejections
from cycleda.observations.readers.tables.times import read_times
from cycleda.observations.readers.tables.words import NO_VALUE, TRACES
from cycleda.observations.table import OK, PROVIDER
from cycleda.precipitation.gauges import headers
from cycleda.precipitation.gauges.ghcn import PRESUMED_ZERO
from cycleda.precipitation.gauges.reports import ACCUMULATED, empty_reports, make_reports
from cycleda.precipitation.gauges.stations import POSITION, Stations, parse_day_ends, parse_names, parse_positions
from cycleda.precipitation.settings import GaugeSource

MISSING_CODES = (-99999, -9999.9, -9999, -999.9, -999, -99.99, -99.9, -99, -9.9, 999.9, 999.99, 9999, 9999.9, 99999)
_CARRIED_OVER = "acum"  # AEMET's word for a day whose rain is in the next total
_MIN_WET_TOTALS, _MIN_DAYS = 100, 20  # for a judgement of the units
_MIN_WET_STEPS = 12  # for a judgement of whether amounts are a running total


def read_table(source: Source, settings: GaugeSource, stations: Stations | None) -> pd.DataFrame:
    """Read a long or a wide table of totals as gauge reports in mm.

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
    is_long = "precip" in cells.fields
    amounts = {name: field for name, field in cells.fields.items() if name.startswith("precip")}
    placed = {name: cells.fields[name] for name in POSITION if is_long and name in cells.fields}
    if "variable" in cells.fields:
        cells.keep &= _rows_where(cells, "variable", lambda word: (headers.parse_header(word) or ("",))[0] == "precip")
    other_rows = np.count_nonzero(~cells.keep)
    marked = {field.index: split_flags_from_cells(cells, field.index) for field in amounts.values()}
    mark = detect_decimal_mark(cells, {name: field.index for name, field in (amounts | placed).items()})
    times = read_times(cells, daily=True).tz_convert(None)
    dates = times.floor("D")
    hours = ((times - dates) / pd.Timedelta(hours=1)).to_numpy()
    known: dict[str, Any] = {"hours": hours if np.nansum(hours) or "period" in cells.fields else parse_day_ends(cells)}
    known |= parse_positions(cells, mark) if len(placed) == 2 else {}
    names = None
    if is_long:
        names = parse_names(cells) if "station" in cells.fields else [file_stem(source)] * len(dates)
    known["period"] = _read_periods(cells, times, names, mark) if np.nansum(hours) or "period" in cells.fields else 24.0

    taken = {field.index for field in cells.fields.values()}
    for index, header in enumerate(() if is_long else cells.headers):
        if not header and index not in taken and pc.any(pc.not_equal(cells.columns[index], "")).as_py():
            source.warn(f"column {index + 1} has no station's name above it, and was left out.")

    parts, is_used, has_value = [], np.zeros(len(dates), bool), np.zeros(len(dates), bool)
    unmeasured, rejected = _read_attributes(cells)
    for field in amounts.values():
        values, flags = _parse_amounts(cells, field, mark, settings, known["period"])
        values[unmeasured & (values == 0)] = np.nan
        has_value |= ~np.isnan(values)
        is_bad = rejected | marked[field.index] | read_rejections(cells, field.quality_column, ~np.isnan(values))
        station = [cells.headers[field.index]] * len(dates) if names is None else names
        values = np.where(cells.keep, values, np.nan)
        parts.append(make_reports(station, dates, values, np.where(is_bad, PROVIDER, flags), **known))
        is_used[parts[-1].index] = True
    reasons = {"of other variables": other_rows, "with no value": np.count_nonzero(cells.keep & ~has_value)}
    cells.account(np.count_nonzero(is_used), reasons)
    reports = _flag_accumulations(pd.concat(parts, ignore_index=True))
    if "period" not in cells.fields and np.any(known["period"] != 24):
        _require_amounts(source, reports)
    if not settings.units and "unit" not in cells.fields:
        _require_plausible(source, reports[reports["period"] == 24])
    return reports


def _read_periods(cells: Cells, times: pd.DatetimeIndex, names: Any, mark: str) -> Floats:
    """The hours that each amount covers: as stated, or else a station's usual step if that is 12 h or less."""
    station = pd.factorize(pd.Series(names))[0] if names is not None else np.zeros(len(times), int)
    rows = pd.DataFrame({"station": station, "time": times})[cells.keep].drop_duplicates().sort_values("time")
    steps = rows.groupby("station")["time"].diff() / pd.Timedelta(hours=1)
    step = steps.groupby(rows["station"]).median().reindex(station).to_numpy()
    periods = np.where(step <= 12, step, 24.0)
    if "period" not in cells.fields:
        return periods
    stated = parse_numbers(cells["period"], mark, NO_VALUE)[0]
    return np.where(np.isnan(stated), np.where(periods == 24, 24.0, np.nan), stated)


def _require_amounts(source: Source, reports: pd.DataFrame) -> None:
    """Rain over short steps often lessens from one to the next. A running total does so only when it is reset."""
    ordered = reports[reports["period"] != 24].sort_values(["date", "hours"])
    before = ordered.groupby("station")["value"].shift()
    change = (ordered["value"] - before)[before > 0]
    if len(change) >= _MIN_WET_STEPS and (change < 0).mean() < 0.1 and (change > 0).any() and (change == 0).any():
        raise source.error(
            "its amounts hardly ever fall, as in a running total, so they cannot be added up to days. "
            "Give the amount of each step, or add a column period_hours if that is what they are."
        )


def _match_fields(
    source: Source, heading: Heading, settings: GaugeSource, stations: Stations | None
) -> dict[str, Field]:
    """A wide table's amounts are `precip N`."""
    names, units = heading.names, heading.units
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
        is_placed = settings.site or (set(POSITION) <= fields.keys() and _has_one_position(heading, fields))
        headers.require_columns(
            source, names, fields, ["precip"] if is_placed else ["station", "precip"], settings.columns
        )
        if "variable" not in fields:
            fields.pop("flag", None)
        return fields if "flag" in fields else add_quality_columns(heading, fields, ["precip"])
    taken = {field.index for field in fields.values()}
    others = [index for index, name in enumerate(names) if name and index not in taken]
    keys = {header_key(name): index for index, name in enumerate(names)}
    flagged = {
        index: keys.get(header_key(names[index]) + "qc", keys.get(header_key(names[index]) + "flag"))
        for index in others
    }
    return fields | {
        f"precip {index}": Field(index, units[index] or None, quality_column=flags)
        for index, flags in flagged.items()
        if listed[index] or not re.search(r"(?i)[\W_](qc|flag)$", names[index])
    }


def _has_one_position(heading: Heading, fields: dict[str, Field]) -> bool:
    return len({tuple(row[fields[name].index] for name in POSITION) for row in heading.samples}) == 1


def _parse_amounts(
    cells: Cells, field: Field, mark: str, settings: GaugeSource, hours: Any
) -> tuple[Floats, NDArray[np.str_]]:
    """In mm, with NaN for no value. A day whose rain was carried over is 0, and flagged."""
    column, scale = cells.column(field.index), _factor_to_mm(cells, field, settings)
    lowered = pc.utf8_lower(column)
    traces = [word.casefold() for word in (*TRACES, *settings.trace)]
    carried = pc.equal(lowered, _CARRIED_OVER).to_numpy()
    none = pc.is_in(lowered, pa.array([*traces, _CARRIED_OVER], pa.large_string()))
    words = NO_VALUE | {word.strip().casefold() for word in settings.missing}
    unit = "mm" if np.all(scale == 1) else "inch" if np.all(scale == 25.4) else None
    unstated = not (settings.units or field.unit or "unit" in cells.fields)
    values, bad = parse_numbers(pc.if_else(none, "0", column), mark, words, "precip", unit, convert=unstated)

    remedy = "Correct it, or list it under 'missing' or 'trace'"
    if "precip" in cells.fields or not bad.all():
        cells.report_bad_cells(field.index, bad, "is not an amount", remedy, "value")
    else:
        cells.source.warn(f"the column '{cells.headers[field.index]}' holds no amounts, and was left out.")

    def among(texts: tuple[str, ...]) -> NDArray[np.bool_]:
        return np.isin(values, [code for text in texts if (code := parse_number(text, ".")) is not None])

    values[among(settings.trace)] = 0
    is_code = ((values == 999) & (scale >= 1)) | (np.isin(values, (99.9, 99.99)) & (scale >= 25.4))
    values[np.isin(values, MISSING_CODES) | is_code | among(settings.missing)] = np.nan
    if find_conversion(settings.units or field.unit or "", "water flux"):
        scale = scale * hours / 24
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
    if find_mm_factor(field.unit or "") not in (None, scale):
        cells.source.warn(f"its amounts were read in {settings.units}, as 'units' says, but it says {field.unit}.")
    return scale


def _rows_where(cells: Cells, name: str, condition: Any) -> NDArray[np.bool_]:
    texts, which = factorize_cells(cells[name])
    return np.array([condition(text) for text in texts], bool)[which]


def _read_attributes(cells: Cells) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """Which zeros are no measurement and which rows are rejected, by NOAA's attributes or by `cycleda obs`'s flag."""
    nothing = np.zeros(len(cells.lines), bool)
    if "attributes" in cells.fields:
        unmeasured = _rows_where(
            cells, "attributes", lambda flags: flags == UNREPORTED or flags[:2] == f"{PRESUMED_ZERO},"
        )
        return unmeasured, _rows_where(
            cells, "attributes", lambda flags: flags == INCOMPLETE or bool(re.match(r"[^,]*,[^, ]", flags))
        )
    if "flag" in cells.fields:
        return nothing, _rows_where(cells, "flag", lambda flag: not is_good_flag(flag, cells.source.options.good_flags))
    return nothing, nothing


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
