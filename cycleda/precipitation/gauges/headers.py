"""Which column of a gauge table or station list holds what."""

import re
from collections.abc import Collection, Mapping

from cycleda.base.errors import did_you_mean
from cycleda.base.units import find_mm_factor
from cycleda.base.zones import is_zone
from cycleda.observations.columns import find_hemisphere
from cycleda.observations.readers.base import Source
from cycleda.observations.readers.tables.headers import Field, header_key, simplify_header
from cycleda.precipitation.settings import Quantity

# Where several columns could hold a quantity, the earlier word wins.
_SYNONYMS = {
    "station": "station stationid stid stn staid site siteid gauge gaugeid indicativo id code stationname",
    "date": "date fecha datum yyyymmdd",
    "time": "time datetime timestamp valid validtime",
    "year": "year año ano",
    "month": "month mes",
    "day": "day dia día",
    "hour": "hour",
    "precip": "precip precipitation prcp prec rain rainfall pr rr tp amount value precipitationamount precipitationsum "
    "precip24h rain24h precipitation24h rainfall24h precipamount totalprecip totalprecipitation "
    "precipitationamount24 precipitationamounthourly",
    "latitude": "latitude lat latitud",
    "longitude": "longitude lon long lng longitud",
    "day_ends": "dayends",
    "variable": "variable element",
    "unit": "unit units precipunit precipunits precipitationunit precipitationunits rainunit rainunits "
    "uom precipuom rainuom valueunit valueunits",
    "flag": "flag",
    "period": "periodhours",
    "attributes": "prcpattributes",
}
_MEANINGS = {word: (name, rank) for name, words in _SYNONYMS.items() for rank, word in enumerate(words.split())}


def parse_header(header: str) -> tuple[str, int, str | None] | None:
    """Interpret a column's header.

    Returns:
        The quantity, the header's rank among its synonyms (0 is best), and any unit that follows the name. None if the
        header is unknown.
    """
    header = simplify_header(header[:200])
    if header_key(header) in _MEANINGS:
        return *_MEANINGS[header_key(header)], None
    for gap in re.finditer(r"[\s_(\[,]+", header[:80]):
        name, rank = _MEANINGS.get(header_key(header[: gap.start()]), ("", 0))
        unit, bracketed = header[gap.end() :].rstrip(")] "), bool(re.search(r"[(\[]", gap.group()))
        is_zoned = name in ("date", "time", "hour") and is_zone(unit)
        is_angle = header_key(unit) in ("deg", "degrees") or find_hemisphere(name, unit)
        if name and (bracketed or (name == "precip" and find_mm_factor(unit)) or is_zoned or is_angle):
            return name, rank + len(_MEANINGS) * (is_zoned and header_key(unit) != "utc"), unit
    return None


def is_known(header: str, mapping: Mapping[Quantity, str]) -> bool:
    """Say whether a header names a quantity, by itself or by the user's mapping of quantities to headers."""
    return parse_header(header) is not None or header_key(header) in map(header_key, mapping.values())


def match_columns(
    source: Source, headers: list[str], units: list[str], mapping: Mapping[Quantity, str]
) -> dict[str, Field]:
    """Find the column and the unit of each quantity that a table holds.

    Args:
        source: The file, for errors.
        headers: Each column's header.
        units: Each column's entry in a row of units, or "".
        mapping: The user's quantity -> header, which wins. A header that this file lacks may be the other file's, since
            the totals and the station list share one mapping.

    Raises:
        InputError: Two columns could equally hold a quantity.
    """
    candidates: dict[str, list[tuple[int, Field]]] = {}
    mapped = {header_key(header): quantity for quantity, header in mapping.items()}
    for index, header in enumerate(headers):
        name, rank, unit = parse_header(header) or ("", 0, None)
        if header_key(header) in mapped:
            name, rank, unit = mapped[header_key(header)], -1, unit or parse_unit(header)
        if name:
            candidates.setdefault(name, []).append((rank, Field(index, unit or units[index].strip("-") or None)))
    fields = {}
    for name, found in candidates.items():
        best = [field for rank, field in found if rank == min(rank for rank, _ in found)]
        if len(best) > 1:
            twins = " and ".join(f"'{headers[field.index]}'" for field in best[:5])
            raise source.error(f"{twins} could each be the {name}. Rename one, or choose it in 'columns'.")
        fields[name] = best[0]
    return fields


def parse_unit(header: str) -> str | None:
    """Return the unit of rain that a header has in brackets or after its last underscore, if any."""
    found = re.search(r"[(\[_]([^(\[_]+?)[)\]]?$", simplify_header(header))
    return found[1] if found and find_mm_factor(found[1]) else None


def require_columns(
    source: Source, headers: list[str], fields: Collection[str], wanted: list[Quantity], mapping: Mapping[Quantity, str]
) -> None:
    """Raise InputError, with advice on `columns`, unless every wanted quantity is among the matched `fields`."""
    for quantity in wanted:
        if quantity not in fields and quantity in mapping:
            advice = did_you_mean(mapping[quantity], headers[:50])
            raise source.error(f"it has no column '{mapping[quantity]}' for columns.{quantity}. {advice}")
        if quantity not in fields:
            raise source.error(
                f"no column is known to hold the {quantity}. Its columns are: {', '.join(headers[:40])[:600]}. "
                f"Name it, as in columns: {{{quantity}: COLUMN}}."
            )
