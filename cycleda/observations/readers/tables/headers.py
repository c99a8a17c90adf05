"""Which column holds which quantity, from the user's mapping or from headers that say so themselves."""

import re
import unicodedata
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, replace

from cycleda.base.errors import InputError, did_you_mean
from cycleda.base.zones import find_zone
from cycleda.observations.columns import HEMISPHERES, QUANTITIES, column_conversion, find_hemisphere
from cycleda.observations.readers.base import Source
from cycleda.observations.readers.tables.companions import (
    QUALITY,
    UNIT,
    VERDICT,
    find_bare_columns,
    find_companion,
    holds_verdicts,
)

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
# Names that count only with a clear unit, and only where no column has one of the names above.
_FURTHER_SYNONYMS = {
    "time": "localtime localdatetime localdate observationtime",
    "latitude": "latn lats northlatitude southlatitude",
    "longitude": "lone lonw longw eastlongitude westlongitude",
    "station": "stationname stationcode stationnumber icao",
    "pressure": "isobaric vertcoord alt barometricpressure atmosphericpressure",
    "elevation": "stationheight stationaltitude stnelev",
    "z": "geopotentialheightisobaric",
    "t": "atmp t2m tair ta tas temperature2m temp2m 2mtemperature drybulb drybulbtemp drybulbtemperature",
    "dewpoint": "dewpointtemp dewpt dewp dew d2m td2m tdew dewpoint2m",
    "rh": "relhum relhumidity humidity hum hurs rh2m relativehumidity2m",
    "q": "spechum huss q2m",
    "mixing_ratio": "mixr humiditymixingratio",
    "u": "u10 uas ucomponentofwind windu",
    "v": "v10 vas vcomponentofwind windv",
    "wind_direction": "windfrom wd dir dd winddirection10m meanwinddirection avgwinddirection",
    "wind_speed": "windspd wind ws ff spd sped windspeed10m windvelocity meanwindspeed avgwindspeed",
    "ps": "stnpress stnpres stnpressure stationpress stationpres sfcpressure surfaceairpressure pressuresurface qfe",
    "mslp": "msl psl qff prmsl meansealevelpressure mslpressure pressuremsl sealevelpress airpressureatsealevel "
    "pressureatsealevel atmosphericpressureatsealevel airpressureatmeansealevel "
    "pressurereducedtomsl pressurereducedtomslmsl",
    "altimeter": "altim altimetersetting inchesaltim",
    "precip": "precipamount precipitationamount totalprecip totalprecipitation prcp rainamount "
    "precipitationamounthourly precipitationamount24",
}
_FURTHER_NAMES = {word: quantity for quantity, words in _FURTHER_SYNONYMS.items() for word in words.split()}
# GEMPAK's names, which many archives use, include the unit.
_NAMES_WITH_UNIT = {
    "tmpf": ("t", "degF"),
    "tmpc": ("t", "degC"),
    "tmpk": ("t", "K"),
    "dwpf": ("dewpoint", "degF"),
    "dwpc": ("dewpoint", "degC"),
    "sknt": ("wind_speed", "knot"),
}
_PERIOD = re.compile(r"(?i)^((?:total.)?(?:precip|precipitation|rain|rainfall))[ _]?(\d\d?) ?h(?:rs?|ours?)?(?![a-z])")
SITE_REMEDY = "For one station, set site.latitude and site.longitude, and perhaps site.height_m and site.name."
_LONG_FORM_UNITS = {"pressure": "Pa", "height": "m"}


@dataclass(frozen=True)
class Field:
    """The column that holds a quantity.

    Attributes:
        unit: Of its numbers, unless their row or cell gives another.
        unit_column: The column that gives each row's unit.
        quality_column: The column that gives each row's quality flag.
        hemisphere_column: The column of N and S, or of E and W.
        unit_in_cells: Each cell states its own unit, and the header none.
        missing: The provider's codes for no value.
    """

    index: int
    unit: str | None
    unit_column: int | None = None
    quality_column: int | None = None
    hemisphere_column: int | None = None
    unit_in_cells: bool = False
    missing: tuple[float, ...] = ()


@dataclass(frozen=True)
class Heading:
    """The top of a table.

    Attributes:
        title: The lines above the header.
        names: Each column's header.
        units: The row of units under the headers, with empty text where there is none.
        samples: The first rows.
    """

    title: list[str]
    names: list[str]
    units: list[str]
    samples: list[list[str]]


def header_key(header: str) -> str:
    """Return a header without its letter case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", header).casefold())


def is_unit(quantity: str, unit: str | None) -> bool:
    """Tell whether a unit, or the lack of one, suits a quantity."""
    with suppress(InputError):
        return bool(column_conversion(quantity, unit))
    return False


def simplify_header(header: str) -> str:
    """Rewrite THREDDS's `name[unit="K"]` as `name[K]`, and drop the brackets if the unit is empty."""
    return re.sub(r'(?i)\[units?="?([^"\]]*)"?\]$', r"[\1]", header).removesuffix("[]")


def parse_header(header: str) -> tuple[str, str | None] | None:
    """Return the quantity that a header names and the unit that it states, or None if it names none.

    For example, 'Wind speed (kt)' gives wind_speed and kt.
    """
    return _parse_usual_header(header) or _parse_further_header(header)


def find_period(header: str) -> float | None:
    """Return the hours that a header of rain states, as 'precip_6h (mm)' and 'Hourly rain' do."""
    found = _PERIOD.search(header) or re.search(r"(_amount_)(24)\b", header)
    return float(found[2]) if found else 1.0 if re.search(r"(?i)(?<![\d-])(?<!\d[ _])hourly", header) else None


def _parse_usual_header(header: str) -> tuple[str, str | None] | None:
    return _NAMES_WITH_UNIT.get(header_key(header)) or _split_header(header, _NAMES)


def _parse_further_header(header: str) -> tuple[str, str | None] | None:
    """Also a time with its zone, a value with its unit, rain with its period, and THREDDS's names for GRIB fields."""
    header = simplify_header(header[:200])
    name = re.sub(r"\s*[(\[].*", "", header)
    if zone := find_zone(name):
        name = name.replace(zone, "") if zone in name else re.split("[ _]", name)[0]
    if _NAMES.get(header_key(name)) in ("time", *TIME_PARTS, "value"):
        return _NAMES[header_key(name)], None
    header = _PERIOD.sub(r"\1", header)
    header = re.sub(r"(?i)(?<=\w)_(isobaric|height_above_ground)(?=\[)|(?<=^isobaric)\d+", "", header)
    return _split_header(header, _FURTHER_NAMES) or _split_header(header, _NAMES)


def _split_header(header: str, names: dict[str, str]) -> tuple[str, str | None] | None:
    header = simplify_header(header[:200])
    if len(header) > 80:
        return None
    for gap in reversed(list(re.finditer(r"[\s_(\[,/]+|(?=[°%])", header))):
        quantity, unit = names.get(header_key(header[: gap.start()])), header[gap.end() :].rstrip(")] ")
        is_bracketed = bool(re.search(r"[(\[]", gap.group()))
        if quantity is None or QUANTITIES[quantity] is None or (unit.isdigit() and not is_bracketed):
            continue  # "rh_1" numbers a sensor
        if is_unit(quantity, unit) or is_bracketed:
            return quantity, unit
    return (names[header_key(header)], None) if header_key(header) in names else None


def match_fields(source: Source, heading: Heading) -> dict[str, Field]:
    """Find the column and unit of each quantity.

    These are the mapped columns, and any time and place that the headers state. With no mapping, they are all that
    the headers state.

    Args:
        source: The file, whose options hold the mapping.
        heading: The top of the table.

    Raises:
        InputError: A column or a unit is missing or ambiguous. The message proposes a mapping where it can.
    """
    headers, fields = heading.names, match_mapped_fields(source, heading)
    stated, further = _collect_candidates(heading, taken={field.index for field in fields.values()})
    if "variable" in fields.keys() | stated.keys() and "value" in further:
        stated.setdefault("value", further["value"])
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
            native = is_long and not _has_unit(quantity, found)
            fields[quantity] = replace(found, unit=found.unit or _LONG_FORM_UNITS.get(quantity)) if native else found
    _add_further_fields(heading, fields, {name: found for name, found in further.items() if name in wanted})
    _check_complete(source, heading, fields, is_long)
    if not is_long and not measures:
        _warn_of_unknown(source, headers, fields)
    values = [name for name in fields if name in (*MEASURED, "value") and not (is_long and "flag" in fields)]
    return add_quality_columns(heading, fields, values)


def match_mapped_fields(source: Source, heading: Heading) -> dict[str, Field]:
    """Find the columns that the user's mapping names, or raise InputError if one is absent or repeated."""
    fields = {
        quantity: Field(_find_column(source, heading.names, quantity, column.name), column.unit)
        for quantity, column in source.options.columns.items()
    }
    for quantity, field in fields.items():
        if field.unit and quantity not in HEMISPHERES and (other := _find_other_unit(heading, quantity, field)):
            name = heading.names[field.index]
            source.warn(f"'{name}' was read in {field.unit}, as columns.{quantity} says, but the file says {other}.")
    return fields


def _find_other_unit(heading: Heading, quantity: str, field: Field) -> str | None:
    """A unit in the header, the row of units or a column of units that differs from the field's."""
    header, keys = simplify_header(heading.names[field.index]), [header_key(name) for name in heading.names]
    column = _find_named_companion(heading, keys, quantity, field.index, UNIT)
    stated = [heading.units[field.index], *re.findall(r"[(\[]([^()\[\]]+)[)\]]$", header)]
    stated += [meaning[1] or ""] if (meaning := parse_header(header)) else []
    stated += [] if column is None else [row[column] for row in heading.samples]
    own = column_conversion(quantity, field.unit)
    return next((unit for unit in stated if is_unit(quantity, unit) and column_conversion(quantity, unit) != own), None)


def add_clear_fields(heading: Heading, fields: dict[str, Field]) -> None:
    """Add to a provider's `fields` each further measurement or place whose header states its name and unit."""
    stated, further = _collect_candidates(heading, taken={field.index for field in fields.values()})
    wanted = (*MEASURED, "latitude", "longitude", "elevation", "station", "platform")
    _add_further_fields(heading, fields, {name: found for name, found in (further | stated).items() if name in wanted})


def find_more_rain(heading: Heading, fields: dict[str, Field]) -> dict[float, Field]:
    """Find the columns of rain that `fields` lacks, by the period in hours that each header states with its unit."""
    if not any(map(find_period, heading.names)):
        return {}
    stated, further = _collect_candidates(heading, taken={field.index for field in fields.values()})
    clear = [field for field in (*stated.get("precip", ()), *further.get("precip", ())) if _has_unit("precip", field)]
    periods = [find_period(heading.names[field.index]) for field in clear]
    return {
        hours: add_quality_columns(heading, fields | {"precip": field}, ["precip"])["precip"]
        for hours, field in zip(periods, clear, strict=True)
        if hours and periods.count(hours) == 1
    }


def _add_further_fields(heading: Heading, fields: dict[str, Field], candidates: dict[str, list[Field]]) -> None:
    """What is in any doubt is left unread: a column without a unit, one of twins, and half of a wind."""
    added = {}
    for quantity, found in candidates.items():
        clear = [field for field in found if _has_unit(quantity, field)]
        if quantity not in fields and clear and (len(clear) == 1 or QUANTITIES[quantity] is None):
            added[quantity] = min(clear, key=lambda field: "utc" not in heading.names[field.index].casefold())
    for pair in ({"wind_speed", "wind_direction"}, {"u", "v"}):
        if not pair <= added.keys() | fields.keys():
            added = {quantity: field for quantity, field in added.items() if quantity not in pair}
    fields |= added


def add_quality_columns(heading: Heading, fields: dict[str, Field], values: Collection[str]) -> dict[str, Field]:
    """Return the fields, with its column of quality flags for each of `values` that has one.

    A column with a bare header such as `qc` is for the whole row. Of several, each is for the column before it.
    """
    keys, taken = [header_key(name) for name in heading.names], {field.index for field in fields.values()}
    bare = [index for index in find_bare_columns(keys, QUALITY) if index not in taken]
    verdicts, fields = find_bare_columns(keys, VERDICT), dict(fields)
    for quantity in values:
        field = fields[quantity]
        found = _find_named_companion(heading, keys, quantity, field.index, QUALITY)
        if found is None or found in taken:
            found = bare[0] if len(bare) == 1 else next((at for at in bare if at == field.index + 1), None)
        if found is None:
            own = _find_named_companion(heading, keys, quantity, field.index, VERDICT)
            others = [at for at in (own, *verdicts) if at is not None and at not in taken]
            found = next((at for at in others if holds_verdicts(keys[at], [row[at] for row in heading.samples])), None)
        fields[quantity] = replace(field, quality_column=found)
    return fields


def _find_named_companion(heading: Heading, keys: list[str], quantity: str, index: int, role: str) -> int | None:
    name = header_key(re.sub(r"\s*[(\[].*", "", heading.names[index]))
    wind = quantity in ("wind_speed", "u", "v") or (quantity == "wind_direction" and role != UNIT)

    def is_name(stem: str) -> bool:
        meaning = _NAMES.get(stem) or _FURTHER_NAMES.get(stem)
        return stem == name or meaning == quantity or (wind and stem == "wind")

    return find_companion(keys, index, role, is_name)


def add_hemisphere(heading: Heading, quantity: str, field: Field) -> Field:
    """Give a latitude or longitude in plain degrees the hemisphere that its header, its unit or the title names."""
    if find_hemisphere(quantity, field.unit) or not is_unit(quantity, field.unit):
        return field
    name = re.sub("^(lat|long?)(?=[nsew]$)", "", heading.names[field.index].casefold())
    title = " ".join(heading.title).casefold()
    titled = re.findall(
        r"positive (?:to the |to |for )?(west|south)|(west|south)(?:wards?)? (?:is |are )?positive", title
    )
    stated = [heading.units[field.index], *re.findall(r"[a-z]+(?:/[a-z]+)?", name), *map("".join, titled)]
    sides = {side for text in stated if (side := find_hemisphere(quantity, text))}
    if sides == {-1} and column_conversion(quantity, field.unit) == (1, 0):
        return replace(field, unit=list(HEMISPHERES[quantity])[-1])
    return field


def _warn_of_unknown(source: Source, headers: list[str], fields: dict[str, Field]) -> None:
    """A header such as level_hPa or Baro (inHg) holds something that the user probably expects to be read."""
    ending = r"[\W_]([hk]?pa|mb|mbar|inhg|mmhg|k|c|f|degc|degf|kts?|knots?|m/?s|km/h|mph)\W*$"
    taken = {field.index for field in fields.values()}
    unknown = [
        header
        for index, header in enumerate(headers)
        if index not in taken and re.search(ending, header.casefold()) and not _parse_usual_header(header)
    ]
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


_Candidates = dict[str, list[Field]]


def _collect_candidates(heading: Heading, taken: set[int]) -> tuple[_Candidates, _Candidates]:
    """The columns that have a quantity's usual names, and those that have its further ones."""
    usual: _Candidates = {}
    further: _Candidates = {}
    keys = [header_key(name) for name in heading.names]
    for index, (header, below) in enumerate(zip(heading.names, heading.units, strict=True)):
        if index in taken or not (meaning := parse_header(header)):
            continue
        quantity, unit = meaning
        if below.strip("-") and QUANTITIES[quantity]:
            unit = _reconcile_units(quantity, unit, below)
        found = (usual if _parse_usual_header(header) else further).setdefault(quantity, [])
        field = Field(index, unit)
        is_measured = QUANTITIES[quantity] and quantity not in HEMISPHERES
        found.append(_add_units_of_rows(heading, keys, quantity, field) if is_measured and len(found) < 5 else field)
    return usual, further


def _reconcile_units(quantity: str, above: str | None, below: str) -> str:
    """A contradiction gives text that is no unit. Plain degrees agree with either hemisphere."""
    if above is None or not (is_unit(quantity, above) and is_unit(quantity, below)):
        return below if above is None else f"{above} or {below}"
    if column_conversion(quantity, above) == column_conversion(quantity, below):
        return below
    sided = [unit for unit in (above, below) if find_hemisphere(quantity, unit)]
    plain = [unit for unit in (above, below) if unit not in sided and column_conversion(quantity, unit) == (1, 0)]
    return sided[0] if sided and plain else f"{above} or {below}"


def _add_units_of_rows(heading: Heading, keys: list[str], quantity: str, field: Field) -> Field:
    """Look for a column of units, and then for units in the first cells."""
    named = _find_named_companion(heading, keys, quantity, field.index, UNIT)
    for index in (
        [named] if named is not None else sorted(find_bare_columns(keys, UNIT), key=lambda at: at < field.index)
    ):
        is_own = named is not None or index == field.index + 1 or not is_unit(quantity, field.unit)
        if is_own and any(is_unit(quantity, row[index]) for row in heading.samples):
            return replace(field, unit_column=index)
    endings = (re.sub(r"^[\d\s.,+\u2212-]+", "", row[field.index], count=1) for row in heading.samples)
    stated = (end for end, row in zip(endings, heading.samples, strict=True) if end != row[field.index])
    return replace(
        field, unit_in_cells=not is_unit(quantity, field.unit) and any(is_unit(quantity, end) for end in stated)
    )


def _has_unit(quantity: str, field: Field) -> bool:
    return is_unit(quantity, field.unit) or (
        field.unit is None and (field.unit_in_cells or field.unit_column is not None)
    )


def _choose_candidate(source: Source, headers: list[str], quantity: str, candidates: list[Field]) -> Field:
    best = [field for field in candidates if header_key(headers[field.index]) == header_key(quantity)] or candidates
    if len(best) > 1:
        names = " and ".join(f"'{headers[field.index]}'" for field in best[:5])
        raise source.error(f"{names} could each be {quantity}. Name one in the mapping, as columns.{quantity}.")
    return best[0]


def _check_complete(source: Source, heading: Heading, fields: dict[str, Field], is_long: bool) -> None:
    headers = heading.names
    unclear = [headers[field.index] for quantity, field in fields.items() if not _has_unit(quantity, field)]
    site = source.options.site
    absent = [] if site and site.latitude is not None else [name for name in HEMISPHERES if name not in fields]
    has_date = bool(fields.keys() & {"time", "date"}) or {"year", "month", "day"} <= fields.keys()
    if not has_date and (source.options.reference_time is None or fields.keys() & set(TIME_PARTS)):
        absent.append("time")
    measures = fields.keys() & set(MEASURED)
    if (
        not is_long
        and not measures
        and not find_more_rain(heading, fields)
        and not {"pressure", "height"} <= fields.keys()
    ):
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
        + f"{SITE_REMEDY} " * ("latitude" in absent)
        + "Give it a mapping like this, with the capitals filled in:\n  columns:\n"
        + "\n".join(lines)
    )


def _format_mapping_entry(quantity: str, header: str, unit: str | None) -> str:
    name = header if re.fullmatch(r"\w+", header) else repr(header)
    if unit is None and is_unit(quantity, None):
        return f"    {quantity}: {name}"
    unit = unit if unit and is_unit(quantity, unit) else "UNIT"
    return f"    {quantity}: {{name: {name}, unit: {unit.replace('%', 'percent')}}}"
