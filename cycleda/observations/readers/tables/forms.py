"""From a table's cells to observations."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from cycleda.base.text import restore_cell
from cycleda.observations.columns import QUANTITIES
from cycleda.observations.operators import variable_names
from cycleda.observations.readers.base import (
    Floats,
    build_counted_rows,
    first_known,
    join_tables,
    keep_where,
    make_elevation_column,
    pluralise,
    station_pressure,
)
from cycleda.observations.readers.tables.cells import Cells, factorize_cells
from cycleda.observations.readers.tables.headers import MEASURED, TIME_PARTS, find_more_rain, find_period, header_key
from cycleda.observations.readers.tables.numbers import (
    detect_decimal_mark,
    parse_numbers,
    read_numbers,
    split_flags_from_cells,
)
from cycleda.observations.readers.tables.quality import is_good_flag, read_rejections
from cycleda.observations.readers.tables.times import read_times
from cycleda.observations.readers.tables.value_units import convert_values, take_units
from cycleda.observations.readers.tables.words import CALMS, NO_VALUE, WORDS
from cycleda.observations.table import (
    COLUMNS,
    MISSING,
    OK,
    PLATFORMS,
    PROVIDER,
    SURFACE_PLATFORMS,
    make_table,
)

_AT_GROUND = (*SURFACE_PLATFORMS, "gauge", "gpspw")
# Heights from these platforms come from a standard atmosphere or a model, so they are no measurement of z.
_WITHOUT_Z = tuple(platform for platform in PLATFORMS if platform != "sonde")
_BAROMETERS = ("synop", "metar", "ship", "buoy")
_MAX_PRESSURE_GAP = 7000  # Pa by which the median station may exceed the standard atmosphere at its elevation
# These give a row only together with another quantity.
_PARTIAL = ("wind_direction", "wind_speed", "dewpoint", "z")
_ROW = "table_row"
DAILY_MEAN = "daily_mean"  # the flag of a value that is no measurement at an instant

Mask = NDArray[np.bool_]


@dataclass
class Reports:
    """A wide table's rows as numbers, which a provider may amend before they become observations.

    Attributes:
        time: UTC [row].
        numbers: Each quantity in SI units [row], with NaN for no value.
        rejected: Which of a quantity's values the provider rejected [row].
        station: The identifiers, if the table has no column of them.
        platform: The platform of rows that name none, if the option `platform` is not set.
        period_hours: The span that each amount of rain covers, if it is known.
        more_rain: Further amounts in the same rows, each as values, rejections and hours.
        is_daily: Each row covers the 24 h before its time, so all but its rain are means.
    """

    time: pd.DatetimeIndex
    numbers: dict[str, Floats]
    rejected: dict[str, Mask]
    station: Any = ""
    platform: Any = None
    period_hours: Any = None
    more_rain: list[tuple[Floats, Mask, Any]] = field(default_factory=list)
    is_daily: bool = False


def read_long_form(cells: Cells) -> pd.DataFrame:
    """Read a table with a row for each value.

    A value that is not finite keeps its row. Any stated unit is applied, and other columns are carried along.
    """
    rejected = split_flags_from_cells(cells, cells.fields["value"].index)
    _replace_words(cells)
    used = {field.index for name, field in cells.fields.items() if name not in TIME_PARTS or "time" not in cells.fields}
    described = (index for field in cells.fields.values() for index in (field.hemisphere_column, field.unit_column))
    used |= {index for index in described if index is not None}
    units, unit_columns = take_units(cells, used)
    time, mark = read_times(cells), detect_decimal_mark(cells)
    numeric = [name for name in cells.fields if QUANTITIES[name] or name in ("value", "error")]
    columns: dict[str, Any] = {name: read_numbers(cells, name, mark) for name in numeric}
    columns |= _read_site(cells)
    if "elevation" in columns and "height" not in columns:
        columns["height"] = columns.pop("elevation")
    unnamed = pc.equal(cells["variable"], "").to_numpy()
    cells.leave_out(cells.fields["variable"].index, unnamed, "names no variable", "Fill it in")
    columns["variable"] = _map_words(cells["variable"], lambda word: _canonical_word(word, tuple(variable_names())))
    if "flag" in cells.fields:
        columns["flag"] = _map_words(cells["flag"], lambda word: _parse_flag(word, cells.source.options.good_flags))
    rejected = rejected | read_rejections(cells, cells.fields["value"].quality_column, np.isfinite(columns["value"]))
    if rejected.any():
        columns["flag"] = np.where(rejected, PROVIDER, columns.get("flag", OK))
    convert_values(cells, units, columns)
    extras: dict[str, Any] = {}
    for index, header in enumerate(cells.headers):
        if header and index not in used | unit_columns:
            while header in extras or header in COLUMNS:
                header += "_"
            extras[header] = _parse_extra_column(cells.column(index), mark)
    table = make_table(time=time, **_read_platform_and_station(cells, "unknown"), **columns)
    if extras:
        table = pd.concat([table, pd.DataFrame(extras)], axis=1)
    absent = np.flatnonzero(~np.isfinite(columns["value"]) & cells.keep)
    if absent.size:
        count, line = pluralise(absent.size, "row"), cells.lines[absent[0]]
        cells.source.warn(f"the value is empty, NaN or infinite in {count}, first at line {line}; flagged '{MISSING}'.")
    table = table if cells.keep.all() else table[cells.keep].reset_index(drop=True)
    cells.account(len(table), {})
    return table


def _replace_words(cells: Cells) -> None:
    """In the long form, a trace of rain and a calm are 0."""
    index = cells.fields["value"].index
    named = set(map(str.casefold, pc.unique(cells["variable"]).to_pylist()))
    for variable in named & {"precip", "wind_speed"}:
        is_word = pc.is_in(pc.utf8_lower(cells.columns[index]), pa.array(list(WORDS[variable]), pa.large_string()))
        is_zero = pc.and_(is_word, pc.equal(pc.utf8_lower(cells["variable"]), variable))
        cells.columns[index] = pc.if_else(is_zero, "0", cells.columns[index])


def parse_reports(cells: Cells, daily: bool = False) -> Reports:
    """Parse a table with a row for each report or level, and a column for each quantity.

    With `daily`, its dates name whole days in UTC, and each row's time is the end of its day.
    """
    measured = {name: field for name, field in cells.fields.items() if name in MEASURED}
    rejected = {name: split_flags_from_cells(cells, field.index) for name, field in measured.items()}
    time, mark = read_times(cells, daily), detect_decimal_mark(cells)
    numbers = {name: read_numbers(cells, name, mark) for name in cells.fields if QUANTITIES[name]}
    if {"wind_speed", "wind_direction"} <= numbers.keys() and np.isnan(numbers["wind_speed"]).any():
        texts, which = factorize_cells(cells["wind_direction"])
        is_calm = np.array([text.casefold() in CALMS for text in texts])[which]
        numbers["wind_speed"] = first_known(numbers["wind_speed"], keep_where(is_calm, 0.0))
    for name, column in measured.items():
        rejected[name] = rejected[name] | read_rejections(cells, column.quality_column, ~np.isnan(numbers[name]))
    if daily:
        return Reports(time + pd.Timedelta(days=1), numbers, rejected, period_hours=24.0, is_daily=True)
    reports = Reports(time, numbers, rejected)
    if "precip" in measured:
        reports.period_hours = find_period(cells.headers[measured["precip"].index])
    if not cells.source.options.columns.keys() & set(MEASURED):
        for hours, column in find_more_rain(cells.heading, cells.fields).items():
            rain = read_numbers(cells, "precip", mark, column)
            reports.more_rain.append((rain, read_rejections(cells, column.quality_column, ~np.isnan(rain)), hours))
    return reports


def build_table(cells: Cells, reports: Reports) -> pd.DataFrame:
    """Turn a wide table's reports into observations, and account for its columns and lines.

    Raises:
        InputError: `site` is set for several stations, or a quantity cannot be derived or is in doubt.
    """
    numbers, rejected = reports.numbers | _read_site(cells, reports.station), dict(reports.rejected)
    nothing = np.full(len(cells.lines), np.nan)
    pressure, height, elevation = (numbers.get(name, nothing) for name in ("pressure", "height", "elevation"))
    is_surface_table = not numbers.keys() & {"pressure", "height", "z"} and bool(
        numbers.keys() & {"elevation", "mslp", "ps", "altimeter"}
    )
    usual = ("synop" if is_surface_table else "unknown") if reports.platform is None else reports.platform
    names = {"station": reports.station} | _read_platform_and_station(cells, usual)
    platform = pd.Series(names["platform"], index=range(len(nothing)), dtype="str")
    at_ground = platform.isin(_AT_GROUND).to_numpy() | is_surface_table
    height = np.where(at_ground & ~np.isnan(elevation), elevation, height)

    values = {name: numbers[name] for name in MEASURED if name in numbers}
    if "height" in numbers:
        values.setdefault("z", np.where(platform.isin(_WITHOUT_Z), np.nan, height))
    mapped = cells.source.options.columns.keys()
    if "pressure" in numbers and "ps" not in values and ("pressure" in mapped or not mapped & set(MEASURED)):
        _add_station_pressure(cells, values, pressure, height, platform)
    if "altimeter" in values and not numbers.keys() & {"elevation", "height"}:
        cells.source.warn("the altimeter setting was not used, since it needs an 'elevation' column or site.height_m.")
    if "dewpoint_depression" in values and "t" not in values:
        raise cells.source.error("the dew-point depression needs a temperature. Add columns.t to the mapping.")
    has_value = _has_any([*values.values(), *(rain for rain, *_ in reports.more_rain)], nothing)
    with np.errstate(all="ignore"):
        _derive(values, rejected, "altimeter", "ps", lambda setting: station_pressure(setting, height))
        _derive(values, rejected, "dewpoint_depression", "dewpoint", lambda depression: values["t"] - depression)
        _derive(values, rejected, "mixing_ratio", "q", lambda ratio: ratio / (1 + ratio))
    place = {name: numbers.get(name, nothing) for name in ("latitude", "longitude")} | names

    def build(values: dict[str, Floats], rejected: dict[str, Mask], hours: Any) -> pd.DataFrame:
        kept = {name: keep_where(cells.keep, column) for name, column in values.items()}
        extra = {_ROW: np.arange(len(nothing))} | ({} if hours is None else {"period_hours": hours})
        extra |= make_elevation_column(~at_ground, elevation)
        level = {"time": reports.time, "pressure": pressure, "height": height}
        return build_counted_rows(cells.source, kept, rejected=rejected, extra=extra, **level, **place)

    table = build(values, rejected, reports.period_hours if "precip" in values or reports.is_daily else None)
    if reports.more_rain:
        table = join_tables(
            [table, *(build({"precip": rain}, {"precip": bad}, hours) for rain, bad, hours in reports.more_rain)]
        )
        table = table.sort_values(_ROW, kind="stable", ignore_index=True) if len(table) else table
    if reports.is_daily:
        table.loc[(table["variable"] != "precip") & (table["flag"] == OK), "flag"] = DAILY_MEAN
    elif "period_hours" in table:
        table["period_hours"] = table["period_hours"].where(table["variable"] == "precip")
    is_used = np.zeros(len(nothing), dtype=bool)
    is_used[table.pop(_ROW).to_numpy() if _ROW in table else []] = True
    _account_for_rows(cells, values, has_value, is_used)
    return table


def _has_any(columns: list[Floats], nothing: Floats) -> Mask:
    return np.logical_or.reduce([~np.isnan(column) for column in (nothing, *columns)])


def _account_for_rows(cells: Cells, values: dict[str, Floats], has_value: Mask, is_used: Mask) -> None:
    nothing = np.full(len(is_used), np.nan)
    is_whole = _has_any([column for name, column in values.items() if name not in _PARTIAL], nothing)
    reasons = {
        "with no value": np.count_nonzero(cells.keep & ~has_value),
        "with too little to give a variable": np.count_nonzero(cells.keep & has_value & ~is_whole & ~is_used),
    }
    cells.account(np.count_nonzero(is_used), reasons)


def _add_station_pressure(
    cells: Cells, values: dict[str, Floats], pressure: Floats, height: Floats, platform: pd.Series
) -> None:
    """The pressure at a surface station's level is `ps`, unless it has plainly been reduced to sea level."""
    header, at_station = cells.headers[cells.fields["pressure"].index], platform.isin(_BAROMETERS).to_numpy()
    if at_station.any():
        values["ps"] = keep_where(at_station, pressure)
        gaps = values["ps"] - station_pressure(101325, height)
        if np.isfinite(gaps).any() and np.median(gaps[np.isfinite(gaps)]) > _MAX_PRESSURE_GAP:
            raise cells.source.error(
                f"'{header}' is too high for the pressure at the stations' elevation. "
                "Name it as columns.mslp, columns.altimeter or columns.ps."
            )
    elif "elevation" in cells.fields and not cells.fields.keys() & {"height", "z"} and (platform == "unknown").all():
        cells.source.warn(
            f"'{header}' was taken as a level aloft. Set 'platform' to synop if it is at the ground, or else to sonde."
        )


def _read_site(cells: Cells, station: Any = "") -> dict[str, Floats]:
    site = cells.source.options.site
    if site is None:
        return {}
    names = [cells[name] for name in ("station", "wmo") if name in cells.fields]
    if len(pd.unique(pd.Series(station))) > 1 or (names and len(pc.unique(names[0].filter(cells.keep))) > 1):
        raise cells.source.error("it holds several stations, and 'site' describes one. Give each row its position.")
    given = {"latitude": site.latitude, "longitude": site.longitude, "elevation": site.height_m}
    return {name: np.full(len(cells.lines), value) for name, value in given.items() if value is not None}


def _derive(
    values: dict[str, Floats], rejected: dict[str, Mask], given: str, wanted: str, formula: Callable[[Floats], Floats]
) -> None:
    if given in values:
        derived = formula(values.pop(given))
        own = values.get(wanted, np.full(len(derived), np.nan))
        rejected[wanted] = np.where(np.isnan(own), rejected.get(given, False), rejected.get(wanted, False))
        values[wanted] = first_known(own, derived)


def _read_platform_and_station(cells: Cells, default_platform: Any) -> dict[str, Any]:
    options = cells.source.options
    default = _canonical_word(options.platform, PLATFORMS) if options.platform else default_platform
    names: dict[str, Any] = {"platform": default}
    if "platform" in cells.fields:
        blank = default if isinstance(default, str) else "unknown"
        names["platform"] = _map_words(cells["platform"], lambda word: _canonical_word(word, PLATFORMS) or blank)
    identifiers = [cells[name] for name in ("station", "wmo") if name in cells.fields]
    if options.site and options.site.name:
        names["station"] = options.site.name
    elif identifiers:
        preferred, fallback = identifiers[0], identifiers[-1]
        names["station"] = _map_words(pc.if_else(pc.equal(preferred, ""), fallback, preferred), str)
    return names


def _map_words(column: pa.ChunkedArray, interpret: Callable[[str], str]) -> Any:
    texts, which = factorize_cells(column)
    return pd.array([interpret(restore_cell(text)) for text in texts], dtype="str").take(which)


def _canonical_word(word: str, known: tuple[str, ...]) -> str:
    """One of our words in any letter case, or else the user's own word as it is."""
    return next((name for name in known if header_key(name) == header_key(word)), word) if word[:1].isalpha() else word


def _parse_flag(word: str, good_flags: tuple[str, ...]) -> str:
    is_zero = not good_flags and re.fullmatch(r"0+([.,]0*)?([eE][+-]?\d+)?", word)
    if is_zero or word.casefold() in ("nan", "na", "null") or is_good_flag(word, good_flags):
        return OK
    return PROVIDER if re.fullmatch(r"[+-]?\d[\d.,eE+-]*", word) else _canonical_word(word, (OK, MISSING, PROVIDER))


def _parse_extra_column(column: pa.ChunkedArray, mark: str) -> Any:
    """Integers, numbers, truth values or text, by the look of the whole column. A leading zero marks text."""

    def all_match(pattern: str) -> bool:
        return bool(pc.all(pc.match_substring_regex(column, pattern)).as_py())

    if all_match(r"^(0|-?[1-9]\d{0,17})$"):
        return pc.cast(column, pa.int64()).to_numpy()
    if all_match(r"^(?i:true|false)$"):
        return pc.equal(pc.utf8_lower(column), "true").to_numpy()
    if all_match(rf"^(?i:|nan?|-?inf|-?(0|[1-9]\d{{0,16}})([{mark}]\d+)?(e[+-]?\d+)?)$"):
        return parse_numbers(column, mark, NO_VALUE)[0]
    return _map_words(column, str)
