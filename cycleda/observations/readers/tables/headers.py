"""Which column holds which quantity, from the user's mapping or from headers that say so themselves."""

import re
import unicodedata
from contextlib import suppress
from dataclasses import dataclass

from cycleda.base.errors import InputError, did_you_mean
from cycleda.observations.columns import QUANTITIES, column_conversion
from cycleda.observations.readers.base import Source

TIME_PARTS = ("date", "year", "month", "day", "hour", "minute")
_PLACE = ("latitude", "longitude", "pressure", "height", "elevation")
COORDINATES = ("time", *TIME_PARTS, *_PLACE, "station", "wmo", "platform")
_LONG_ONLY = ("variable", "value", "error", "flag")
MEASURED = tuple(quantity for quantity in QUANTITIES if quantity not in (*COORDINATES, *_LONG_ONLY))

_SYNONYMS = {
    "time": "datetime timestamp valid validtime obstime timeutc datetimeutc",
    "station": "stationid stid stn site siteid",
    "wmo": "wmoid wmonumber",
    "latitude": "lat",
    "longitude": "lon long lng",
    "pressure": "pres press p airpressure",
    "height": "hght altitude",
    "elevation": "elev stationelevation",
    "z": "geopotentialheight",
    "t": "temperature temp airtemperature airtemp",
    "dewpoint": "td dwpt dewpointtemperature",
    "rh": "relativehumidity relh",
    "q": "specifichumidity",
    "u": "uwind eastwardwind",
    "v": "vwind northwardwind",
    "wind_direction": "winddir wdir drct direction windfromdirection",
    "wind_speed": "wspd speed",
    "ps": "stationpressure surfacepressure psfc",
    "mslp": "slp pmsl sealevelpressure",
    "altimeter": "alti qnh",
    "precip": "precipitation rain rainfall",
    "tpw": "precipitablewater",
}
_NAMES = {name.replace("_", ""): name for name in QUANTITIES} | {
    word: quantity for quantity, words in _SYNONYMS.items() for word in words.split()
}
# GEMPAK's names, which many archives use, include the unit.
_NAMES_WITH_UNIT = {
    "tmpf": ("t", "degF"),
    "tmpc": ("t", "degC"),
    "tmpk": ("t", "K"),
    "dwpf": ("dewpoint", "degF"),
    "dwpc": ("dewpoint", "degC"),
    "sknt": ("wind_speed", "knot"),
}
_LONG_FORM_UNITS = {"pressure": "Pa", "height": "m"}


@dataclass(frozen=True)
class Field:
    """The column that holds a quantity."""

    index: int
    unit: str | None


def header_key(header: str) -> str:
    """Return a header without its letter case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", header).casefold())


def is_unit(quantity: str, unit: str | None) -> bool:
    """Tell whether a unit, or the lack of one, suits a quantity."""
    with suppress(InputError):
        return bool(column_conversion(quantity, unit))
    return False


def parse_header(header: str) -> tuple[str, str | None] | None:
    """Return the quantity that a header names and the unit that it states, or None if it names none.

    For example, 'Wind speed (kt)' gives wind_speed and kt.
    """
    if len(header) > 80:
        return None
    if header_key(header) in _NAMES_WITH_UNIT:
        return _NAMES_WITH_UNIT[header_key(header)]
    for gap in reversed(list(re.finditer(r"[\s_(\[,/]+", header))):
        quantity, unit = _NAMES.get(header_key(header[: gap.start()])), header[gap.end() :].rstrip(")] ")
        if quantity is None or QUANTITIES[quantity] is None or unit.isdigit():  # "rh_1" numbers a sensor
            continue
        if is_unit(quantity, unit) or re.search(r"[(\[]", gap.group()):
            return quantity, unit
    return (_NAMES[header_key(header)], None) if header_key(header) in _NAMES else None


def match_fields(source: Source, headers: list[str], units: list[str]) -> dict[str, Field]:
    """Find the column and unit of each quantity.

    These are the mapped columns, and any time and place that the headers state. With no mapping, they are all that
    the headers state.

    Args:
        source: The file, whose options hold the mapping.
        headers: One for each column.
        units: The row of units under the headers, with empty text where there is none.

    Raises:
        InputError: A column or a unit is missing or ambiguous. The message proposes a mapping where it can.
    """
    fields = {
        quantity: Field(_find_column(source, headers, quantity, column.name), column.unit)
        for quantity, column in source.options.columns.items()
    }
    stated = _collect_candidates(headers, units, taken={field.index for field in fields.values()})
    measures = fields.keys() & set(MEASURED)
    is_long = not measures and {"variable", "value"} <= fields.keys() | stated.keys()
    if "variable" in stated and not is_long and not measures and not stated.keys() & set(MEASURED):
        raise source.error("it has a 'variable' column but no 'value' column. Add one, or name it as columns.value.")
    wanted = [*COORDINATES, *(_LONG_ONLY if is_long else () if measures else MEASURED)]
    if is_long:
        wanted.remove("wmo")
    if is_long and "height" in fields.keys() | stated.keys():
        wanted.remove("elevation")
    if "time" in fields or (is_long and "time" in stated and "date" not in stated):
        wanted = [quantity for quantity in wanted if quantity not in TIME_PARTS[1:]]
    for quantity in wanted:
        if quantity in stated and quantity not in fields:
            found = _choose_candidate(source, headers, quantity, stated[quantity])
            native = is_long and found.unit is None
            fields[quantity] = Field(found.index, _LONG_FORM_UNITS.get(quantity)) if native else found
    _check_complete(source, headers, fields, is_long)
    if not is_long and not measures:
        _warn_of_unknown(source, headers)
    return fields


def _warn_of_unknown(source: Source, headers: list[str]) -> None:
    """A header such as level_hPa or t2m_degC holds something that the user probably expects to be read."""
    ending = r"[\W_](h?pa|mb|mbar|k|c|f|degc|degf|kts?|knots?|m/?s)\W*$"
    unknown = [header for header in headers if re.search(ending, header.casefold()) and not parse_header(header)]
    if unknown:
        source.warn(f"did not read {', '.join(map(repr, unknown[:10]))}. To choose the columns, map them in 'columns'.")


def _find_column(source: Source, headers: list[str], quantity: str, name: str) -> int:
    exact = [index for index, header in enumerate(headers) if header == name.strip()]
    found = exact or [index for index, header in enumerate(headers) if header_key(header) == header_key(name)]
    if len(found) > 1:
        raise source.error(f"{len(found)} columns are called '{name}'. Rename all but the one for columns.{quantity}.")
    if not found:
        raise source.error(f"it has no column '{name}' for columns.{quantity}. {did_you_mean(name, headers[:50])}")
    return found[0]


def _collect_candidates(headers: list[str], units: list[str], taken: set[int]) -> dict[str, list[Field]]:
    stated: dict[str, list[Field]] = {}
    for index, (header, below) in enumerate(zip(headers, units, strict=True)):
        if index in taken or not (meaning := parse_header(header)):
            continue
        quantity, unit = meaning
        if below.strip("-") and QUANTITIES[quantity]:
            known = unit is not None and is_unit(quantity, unit) and is_unit(quantity, below)
            agree = unit is None or (known and column_conversion(quantity, unit) == column_conversion(quantity, below))
            unit = below if agree else f"{unit} or {below}"
        stated.setdefault(quantity, []).append(Field(index, unit))
    return stated


def _choose_candidate(source: Source, headers: list[str], quantity: str, candidates: list[Field]) -> Field:
    best = [field for field in candidates if header_key(headers[field.index]) == header_key(quantity)] or candidates
    if len(best) > 1:
        names = " and ".join(f"'{headers[field.index]}'" for field in best[:5])
        raise source.error(f"{names} could each be {quantity}. Name one in the mapping, as columns.{quantity}.")
    return best[0]


def _check_complete(source: Source, headers: list[str], fields: dict[str, Field], is_long: bool) -> None:
    unclear = [headers[field.index] for quantity, field in fields.items() if not is_unit(quantity, field.unit)]
    absent = [quantity for quantity in ("latitude", "longitude") if quantity not in fields]
    has_date = bool(fields.keys() & {"time", "date"}) or {"year", "month", "day"} <= fields.keys()
    if not has_date and (source.options.reference_time is None or fields.keys() & set(TIME_PARTS)):
        absent.append("time")
    measures = fields.keys() & set(MEASURED)
    if not is_long and not measures and not {"pressure", "height"} <= fields.keys():
        absent.append("t")
    if ("wind_speed" in fields) != ("wind_direction" in fields) and not {"u", "v"} <= fields.keys():
        absent.append("wind_direction" if "wind_speed" in fields else "wind_speed")
    if not is_long and fields.keys() & set(_LONG_ONLY):
        raise source.error("the mapping mixes the long form (variable, value) with a wide table. Keep one of them.")
    if not unclear and not absent:
        return
    causes = [f"the unit of {', '.join(map(repr, unclear))} is not clear"] * bool(unclear)
    wanted = ", ".join("a measurement such as t" if quantity == "t" else quantity for quantity in absent)
    causes += [f"no column is known to hold {wanted}"] * bool(absent)
    lines = [_format_mapping_entry(quantity, headers[field.index], field.unit) for quantity, field in fields.items()]
    lines += [_format_mapping_entry(quantity, "COLUMN", None) for quantity in absent]
    raise source.error(
        f"{' and '.join(causes)}. Its columns are: {', '.join(headers[:40])[:600]}. "
        "Give it a mapping like this, with the capitals filled in:\n  columns:\n" + "\n".join(lines)
    )


def _format_mapping_entry(quantity: str, header: str, unit: str | None) -> str:
    name = header if re.fullmatch(r"\w+", header) else repr(header)
    if unit is None and is_unit(quantity, None):
        return f"    {quantity}: {name}"
    unit = unit if unit and is_unit(quantity, unit) else "UNIT"
    return f"    {quantity}: {{name: {name}, unit: {unit.replace('%', 'percent')}}}"
