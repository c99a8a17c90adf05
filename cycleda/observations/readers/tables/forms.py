"""From a table's cells to observations."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from cycleda.base.errors import InputError
from cycleda.base.text import restore_cell
from cycleda.observations.columns import QUANTITIES, column_conversion
from cycleda.observations.operators import variable_names, variable_units
from cycleda.observations.readers.base import (
    Floats,
    build_rows,
    first_known,
    make_elevation_column,
    pluralise,
    station_pressure,
)
from cycleda.observations.readers.tables.cells import Cells, factorize_cells
from cycleda.observations.readers.tables.headers import MEASURED, TIME_PARTS, header_key
from cycleda.observations.readers.tables.numbers import NO_VALUE, detect_decimal_mark, parse_numbers, read_numbers
from cycleda.observations.readers.tables.times import read_times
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


def read_long_form(cells: Cells) -> pd.DataFrame:
    """Read a table with a row for each value.

    A value that is not finite keeps its row. A column of units is applied, and other columns are carried along.
    """
    time, mark = read_times(cells), detect_decimal_mark(cells)
    numeric = [name for name in cells.fields if QUANTITIES[name] or name in ("value", "error")]
    columns: dict[str, Any] = {name: read_numbers(cells, name, mark) for name in numeric}
    if "elevation" in columns and "height" not in columns:
        columns["height"] = columns.pop("elevation")
    unnamed = pc.equal(cells["variable"], "").to_numpy()
    cells.leave_out(cells.fields["variable"].index, unnamed, "names no variable", "Fill it in")
    columns["variable"] = _map_words(cells["variable"], lambda word: _canonical_word(word, tuple(variable_names())))
    if "flag" in cells.fields:
        columns["flag"] = _map_words(cells["flag"], _parse_flag)
    used = {field.index for name, field in cells.fields.items() if name not in TIME_PARTS or "time" not in cells.fields}
    extras: dict[str, Any] = {}
    for index, header in enumerate(cells.headers):
        if header_key(header) in ("unit", "units"):
            _convert_units(cells, index, columns)
        elif header and index not in used:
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
    return table if cells.keep.all() else table[cells.keep].reset_index(drop=True)


def read_wide_form(cells: Cells) -> pd.DataFrame:
    """Read a table with a row for each report or level, and a column for each quantity."""
    time, mark = read_times(cells), detect_decimal_mark(cells)
    numbers = {name: read_numbers(cells, name, mark) for name in cells.fields if QUANTITIES[name]}
    nothing = np.full(len(time), np.nan)
    pressure, height, elevation = (numbers.get(name, nothing) for name in ("pressure", "height", "elevation"))
    is_surface_table = not numbers.keys() & {"pressure", "height", "z"} and bool(
        numbers.keys() & {"elevation", "mslp", "ps", "altimeter"}
    )
    names = _read_platform_and_station(cells, "synop" if is_surface_table else "unknown")
    platform = pd.Series(names["platform"], index=range(len(time)), dtype="str")
    at_ground = platform.isin(_AT_GROUND).to_numpy() | is_surface_table
    height = np.where(at_ground & ~np.isnan(elevation), elevation, height)

    values = {name: numbers[name] for name in MEASURED if name in numbers}
    if "height" in numbers:
        values.setdefault("z", np.where(platform.isin(_WITHOUT_Z), np.nan, height))
    if "altimeter" in values and not numbers.keys() & {"elevation", "height"}:
        cells.source.warn("the altimeter setting was not used, since it needs an 'elevation' column.")
    if "dewpoint_depression" in values and "t" not in values:
        raise cells.source.error("the dew-point depression needs a temperature. Add columns.t to the mapping.")
    with np.errstate(all="ignore"):
        _derive(values, "altimeter", "ps", lambda setting: station_pressure(setting, height))
        _derive(values, "dewpoint_depression", "dewpoint", lambda depression: values["t"] - depression)
        _derive(values, "mixing_ratio", "q", lambda ratio: ratio / (1 + ratio))
    return build_rows(
        {name: np.where(cells.keep, column, np.nan) for name, column in values.items()},
        time=time,
        latitude=numbers["latitude"],
        longitude=numbers["longitude"],
        pressure=pressure,
        height=height,
        extra=make_elevation_column(~at_ground, elevation),
        **names,
    )


def _derive(values: dict[str, Floats], given: str, wanted: str, formula: Callable[[Floats], Floats]) -> None:
    if given in values:
        derived = formula(values.pop(given))
        values[wanted] = first_known(values.get(wanted, derived), derived)


def _read_platform_and_station(cells: Cells, default_platform: str) -> dict[str, Any]:
    default = _canonical_word(cells.source.options.platform or default_platform, PLATFORMS)
    names: dict[str, Any] = {"platform": default}
    if "platform" in cells.fields:
        names["platform"] = _map_words(cells["platform"], lambda word: _canonical_word(word, PLATFORMS) or default)
    identifiers = [cells[name] for name in ("station", "wmo") if name in cells.fields]
    if identifiers:
        preferred, fallback = identifiers[0], identifiers[-1]
        names["station"] = _map_words(pc.if_else(pc.equal(preferred, ""), fallback, preferred), str)
    return names


def _map_words(column: pa.ChunkedArray, interpret: Callable[[str], str]) -> Any:
    texts, which = factorize_cells(column)
    return pd.array([interpret(restore_cell(text)) for text in texts], dtype="str").take(which)


def _canonical_word(word: str, known: tuple[str, ...]) -> str:
    """One of our words in any letter case, or else the user's own word as it is."""
    return next((name for name in known if header_key(name) == header_key(word)), word) if word[:1].isalpha() else word


def _parse_flag(word: str) -> str:
    if word.casefold() in ("", "nan", "na", "null") or re.fullmatch(r"0+([.,]0*)?([eE][+-]?\d+)?", word):
        return OK
    return PROVIDER if re.fullmatch(r"[+-]?\d[\d.,eE+-]*", word) else _canonical_word(word, (OK, MISSING, PROVIDER))


def _convert_units(cells: Cells, index: int, columns: dict[str, Any]) -> None:
    """Apply a column of units, since ignoring it would take degrees Celsius for kelvin."""
    rows = pd.DataFrame({"variable": columns["variable"], "unit": _map_words(cells.column(index), str)})
    units = variable_units()
    for (variable, unit), where in rows[cells.keep].groupby(["variable", "unit"]).groups.items():
        if not unit or variable not in units or header_key(unit) == header_key(units[variable]) != "1":
            continue
        try:
            scale, offset = (1.0, 0.0) if unit == units[variable] else column_conversion(variable, unit)
        except (InputError, KeyError):
            raise cells.refuse(index, where[0], f"is not a unit of {variable}. Use {units[variable]}.") from None
        columns["value"][where] = columns["value"][where] * scale + offset
        if "error" in columns:
            columns["error"][where] *= scale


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
