"""The one table of units, for observation tables, gridded files, rain archives and durations.

It is not left to UDUNITS, which needs NumPy and reads common spellings differently: there C is the coulomb, F the
farad and mb the millibarn. This module imports no array library, so that settings can be checked quickly.
"""

import math
import re
import unicodedata
from functools import lru_cache

ZERO_CELSIUS = 273.15
KNOT = 1852 / 3600
SECONDS = {"d": 86400, "h": 3600, "min": 60, "s": 1}

Conversion = tuple[float, float]  # (scale, offset), with SI = scale * value + offset

_KELVIN, _CELSIUS, _FAHRENHEIT = "(deg)?k|kelvin", "(deg)?(c|celsius|centigrade)", "(deg)?(f|fahrenheit)"
_METRE = "m|met(er|re)s?"
_DURATIONS = {"d": "d|days?|24h", "h": "(h|hr|hour)s?", "min": "(min|minute)s?", "s": "(s|sec|second)s?"}
# The kind of quantity, the unit's usual name, a pattern for its normalised spellings, the scale and the offset.
_UNITS = (
    ("temperature", "K", _KELVIN, 1, 0),
    ("temperature", "degC", _CELSIUS, 1, ZERO_CELSIUS),
    ("temperature", "degF", _FAHRENHEIT, 5 / 9, ZERO_CELSIUS - 32 * 5 / 9),
    ("temperature difference", "K", f"{_KELVIN}|{_CELSIUS}", 1, 0),
    ("temperature difference", "degF", _FAHRENHEIT, 5 / 9, 0),
    ("pressure", "Pa", "pa|pascals?", 1, 0),
    ("pressure", "hPa", "hpa|hectopascals?|mb|mbar|millibars?", 100, 0),
    ("pressure", "kPa", "kpa|kilopascals?", 1000, 0),
    ("pressure", "inHg", "in(ch|ches)?(of)?(hg|mercury)", 3386.389, 0),
    ("pressure", "mmHg", "mmhg", 133.322387, 0),
    ("pressure tendency", "Pa/s", "pa/s|pas-1|pascal/s", 1, 0),
    ("pressure tendency", "hPa/s", "hpa/s|hpas-1", 100, 0),
    ("length", "m", f"{_METRE}|gpm|metersmsl", 1, 0),
    ("length", "dam", "dam", 10, 0),
    ("length", "km", "km", 1000, 0),
    ("length", "ft", "ft|feet", 0.3048, 0),
    ("geopotential", "m2/s2", "m2/s2|m2s-2|j/kg", 1, 0),
    ("speed", "m/s", f"ms|mps|({_METRE})(/(s|sec|second)|(s|sec|second)-1)", 1, 0),
    ("speed", "cm/s", "cm/s|cms-1", 0.01, 0),
    ("speed", "ft/s", "(ft|feet)/(s|sec|second)|fts-1|fps", 0.3048, 0),
    ("speed", "knot", "knots?|kts?|kn", KNOT, 0),
    ("speed", "km/h", "(km|kilomet(er|re)s?)/(h|hr|hour)|kmh-1|kmh|kph|kmph", 1 / 3.6, 0),
    ("speed", "mph", "mph|mp/h|(mi|miles?)/(h|hr|hour)", 0.44704, 0),
    ("angle", "degree", "deg(north|east|t|true)?", 1, 0),
    ("angle", "radian", "radians?|rad", 180 / math.pi, 0),
    ("fraction", "percent", "percent|%|pct|%rh", 0.01, 0),
    ("fraction", "fraction", "fraction|proportion|1|0-1", 1, 0),
    ("mass ratio", "kg/kg", "kg/kg|kgkg-1|kgkg|g/g|gg-1", 1, 0),
    ("mass ratio", "g/kg", "g/kg|gkg-1|gkg|grams/kg", 0.001, 0),
    ("water depth", "mm", "mm|millimet(er|re)s?|(kg|l)(m-2|/m2)", 1, 0),
    ("water depth", "0.1 mm", r"0\.1mm|mm/10|1/10mm|tenths?(of)?a?mm", 0.1, 0),
    ("water depth", "cm", "cm", 10, 0),
    ("water depth", "m", _METRE, 1000, 0),
    ("water depth", "0.01 inch", r"(0?\.01|1/100|hundredths?(of)?(an)?)(in|inch|inches)", 0.254, 0),
    ("water depth", "inch", "in|inch|inches", 25.4, 0),
)


def normalise_unit(unit: str) -> str:
    """Return a unit's spelling in lower case, without spaces, exponent marks and other signs that only decorate it."""
    text = unicodedata.normalize("NFKC", unit.replace("º", "°")).casefold().replace("\u2212", "-")
    text = re.sub(r"[_*^()]|(?<!\d)\.|\.(?!\d)", "", "".join(text.split()).replace("°", "deg"))
    return re.sub("per(?!cent)", "/", re.sub("degrees?", "deg", re.sub("ofwater(equivalent)?", "", text)))


def list_units(kind: str) -> list[str]:
    """Return the usual name of each unit of a kind of quantity, for messages."""
    return [name for row_kind, name, *_ in _UNITS if row_kind == kind]


@lru_cache(maxsize=1024)
def find_conversion(unit: str, kind: str) -> Conversion | None:
    """Look up the scale and offset that take a unit to SI.

    Angles go to degrees, and depths of water to mm, which is kg m-2.

    Args:
        unit: As a file or a user spells it, such as "°F" or "kg m**-2".
        kind: A kind of quantity in the table, or "water flux" for any depth of water over any duration.

    Returns:
        (scale, offset), or None if the unit is not known as one of that kind.
    """
    if kind == "water flux":
        return (rate[0] / rate[1], 0.0) if (rate := _parse_rate(unit)) else None
    spelling = normalise_unit(unit)
    for row_kind, _, pattern, scale, offset in _UNITS:
        if row_kind == kind and re.fullmatch(pattern, spelling):
            return float(scale), float(offset)
    return None


def find_seconds(unit: str) -> int | None:
    """Return the seconds in a unit of time that is spelled in lower case, or None if it is not one."""
    return next((SECONDS[name] for name, pattern in _DURATIONS.items() if re.fullmatch(pattern, unit)), None)


def find_mm_factor(unit: str) -> float | None:
    """Return the factor from a depth or rate of rain to mm in a day, or None if the unit is neither."""
    if depth := find_conversion(unit, "water depth"):
        return depth[0]
    return rate[0] * (SECONDS["d"] // rate[1]) if (rate := _parse_rate(unit)) else None


def _parse_rate(unit: str) -> tuple[float, int] | None:
    """The depth in mm and the duration in seconds of a unit such as inch/h, mm d-1 or kg/m2s."""
    spelling = re.sub("/m2s$", "/m2/s", normalise_unit(unit))
    for name, pattern in _DURATIONS.items():
        found = re.fullmatch(f"(.+)(/({pattern})|({pattern})-1)", spelling)
        if found and (depth := find_conversion(found[1], "water depth")):
            return depth[0], SECONDS[name]
    return None
