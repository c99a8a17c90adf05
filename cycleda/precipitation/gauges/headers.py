"""Which column of a gauge table or station list holds what."""

import re
from collections.abc import Collection, Mapping

from cycleda.base.errors import did_you_mean
from cycleda.base.units import find_mm_factor
from cycleda.observations.readers.base import Source
from cycleda.observations.readers.tables.headers import Field, header_key
from cycleda.precipitation.settings import Quantity

# Where several columns could hold a quantity, the earlier word wins.
_WORDS = {
    "station": "station stationid stid stn staid site siteid gauge gaugeid indicativo id code",
    "date": "date fecha datum yyyymmdd",
    "time": "time datetime timestamp valid validtime",
    "year": "year año ano",
    "month": "month mes",
    "day": "day dia día",
    "hour": "hour",
    "precip": "precip precipitation prcp prec rain rainfall pr rr tp amount value",
    "latitude": "latitude lat latitud",
    "longitude": "longitude lon long lng longitud",
    "day_ends": "dayends",
    "variable": "variable element",
    "unit": "unit units",
    "flag": "flag",
    "period": "periodhours",
    "attributes": "prcpattributes",
}
_MEANINGS = {word: (name, rank) for name, words in _WORDS.items() for rank, word in enumerate(words.split())}


def meaning(header: str) -> tuple[str, int, str | None] | None:
    """The quantity, how well the header names it, and the unit that follows the name."""
    if header_key(header) in _MEANINGS:
        return *_MEANINGS[header_key(header)], None
    for gap in re.finditer(r"[\s_(\[,]+", header[:80]):
        name, rank = _MEANINGS.get(header_key(header[: gap.start()]), ("", 0))
        unit, bracketed = header[gap.end() :].rstrip(")] "), bool(re.search(r"[(\[]", gap.group()))
        if name and (
            bracketed or (name == "precip" and find_mm_factor(unit)) or header_key(unit) in ("deg", "degrees", "utc")
        ):
            return name, rank, unit
    return None


def is_known(header: str, mapping: Mapping[Quantity, str]) -> bool:
    return meaning(header) is not None or header_key(header) in map(header_key, mapping.values())


def match(source: Source, headers: list[str], units: list[str], mapping: Mapping[Quantity, str]) -> dict[str, Field]:
    """A mapped header that this file lacks may be the other file's."""
    candidates: dict[str, list[tuple[int, Field]]] = {}
    mapped = {header_key(header): quantity for quantity, header in mapping.items()}
    for index, header in enumerate(headers):
        name, rank, unit = meaning(header) or ("", 0, None)
        if header_key(header) in mapped:
            name, rank, unit = mapped[header_key(header)], -1, unit or unit_in(header)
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


def unit_in(header: str) -> str | None:
    """A unit of rain in brackets, or after the last underscore."""
    found = re.search(r"[(\[_]([^(\[_]+?)[)\]]?$", header)
    return found[1] if found and find_mm_factor(found[1]) else None


def require(
    source: Source, headers: list[str], fields: Collection[str], wanted: list[Quantity], mapping: Mapping[Quantity, str]
) -> None:
    for quantity in wanted:
        if quantity not in fields and quantity in mapping:
            advice = did_you_mean(mapping[quantity], headers[:50])
            raise source.error(f"it has no column '{mapping[quantity]}' for columns.{quantity}. {advice}")
        if quantity not in fields:
            raise source.error(
                f"no column is known to hold the {quantity}. Its columns are: {', '.join(headers[:40])[:600]}. "
                f"Name it, as in columns: {{{quantity}: COLUMN}}."
            )
