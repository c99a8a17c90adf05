"""Units of rain, as depths or as rates."""

import re
import unicodedata

_DEPTHS = {
    r"mm|millimet(?:er|re)s?|(?:kg|l)(?:m-2|/m2)": 1.0,
    r"0\.1mm|mm/10|1/10mm|tenths?(?:of)?a?mm": 0.1,
    r"cm": 10.0,
    r"m|met(?:er|re)s?": 1000.0,
    r"in|inch|inches": 25.4,
}
_PER_DAY = {r"d|day|24h": 1, r"h|hr|hour": 24, r"s|sec|second": 86400}


def millimetres(units: str) -> float | None:
    """The factor to mm in a day, or None for what is not a unit of rain."""
    spelled = unicodedata.normalize("NFKC", units[:100]).casefold().replace("\u2212", "-")
    plain = re.sub(r"[\s_*^]|(?<!\d)\.|\.(?!\d)|ofwater(equivalent)?", "", spelled.replace(" ", "")).replace("per", "/")
    for depth, size in _DEPTHS.items():
        if re.fullmatch(depth, plain):
            return size
        for period, count in _PER_DAY.items():
            if re.fullmatch(f"(?:{depth})(?:/(?:{period})|(?:{period})-1)", plain):
                return size * count
    return None
