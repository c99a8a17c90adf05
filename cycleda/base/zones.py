"""Time zones as files and users name them."""

import re
from datetime import timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

# Hours east of Greenwich. An abbreviation is a fixed offset: EST in July is still five hours behind.
_ABBREVIATIONS = {
    0: "utc gmt ut z zulu wet",
    1: "cet mez bst west wat",
    2: "cest mesz eet sast cat",
    3: "eest msk eat",
    5: "pkt",
    7: "ict wib",
    8: "awst hkt sgt pht wita",
    9: "jst kst wit",
    9.5: "acst",
    10: "aest",
    10.5: "acdt",
    11: "aedt",
    12: "nzst",
    13: "nzdt",
    -2.5: "ndt",
    -3: "adt brt art",
    -3.5: "nst",
    -4: "edt",
    -5: "est cdt",
    -6: "mdt",
    -7: "mst pdt",
    -8: "pst akdt",
    -9: "akst hdt",
    -10: "hst",
}
_HOURS = {name: hours for hours, names in _ABBREVIATIONS.items() for name in names.split()}
# These say that the time is not UTC, but not what it is. CST is used in Chicago, Havana and Beijing.
_UNCLEAR = frozenset(
    {"local", "localtime", "lt", "lst", "ldt", "cst", "ist", "ast", "gst", "sst", "et", "ct", "mt", "pt"}
    | {"eastern", "central", "mountain", "pacific", "standard", "daylight", "summer", "solar", "locale", "ortszeit"}
)
_SPELLED_OUT = {
    "coordinated universal": "UTC",
    "universal": "UTC",
    "greenwich mean": "GMT",
    "local standard": "LST",
    "local daylight": "LDT",
    "central european": "CET",
    "central european summer": "CEST",
    "british summer": "BST",
    "japan standard": "JST",
    "india standard": "UTC+5:30",
    "china standard": "UTC+8",
    "beijing": "UTC+8",
    **{
        f"{region} {season}": f"{region[0]}{season[0]}T".upper()
        for region in ("eastern", "central", "mountain", "pacific", "atlantic")
        for season in ("standard", "daylight")
    },
    **{f"australian {region} standard": f"A{region[0].upper()}ST" for region in ("eastern", "central", "western")},
    **{f"australian {region} daylight": f"A{region[0].upper()}DT" for region in ("eastern", "central")},
}
_SPELLED = re.compile(
    rf"(?i)(?<![a-z])({'|'.join(sorted(_SPELLED_OUT, key=len, reverse=True)).replace(' ', '[ _]')})(?![a-z])"
)
_OFFSET = r"([+\u2212-]) ?(\d\d?)(?::?([0-5]\d)|(\.\d\d?))?"
_REGION = r"\b(?:Africa|America|Antarctica|Asia|Atlantic|Australia|Canada|Etc|Europe|Indian|Pacific|US)/[\w/+-]+"


def parse_zone(name: str) -> tzinfo | None:
    """Return the zone of an offset such as UTC-5 or +05:30, an abbreviation with one usual meaning, or an IANA name.

    Returns:
        None if the name is unknown, or has several meanings as CST and "local" have.
    """
    plain = name.strip().casefold()
    if plain in _HOURS:
        return timezone(timedelta(hours=_HOURS[plain]))
    if found := re.fullmatch(f"(?:utc|gmt)? ?{_OFFSET}", plain):
        hours = int(found[2]) + int(found[3] or 0) / 60 + float(found[4] or 0)
        return timezone(timedelta(hours=hours if found[1] == "+" else -hours)) if hours <= 14 else None
    return load_zone(name.strip()) if "/" in name else None


def load_zone(name: str) -> tzinfo | None:
    """Return the IANA zone of this name, or None if there is none."""
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        return None


def find_zone(text: str) -> str | None:
    """Return the zone that a header or a unit names, such as EST in 'Time (EST)', whether or not it is clear.

    A name in full gives its abbreviation. A pair such as PST/PDT is returned whole, and is not clear.
    """
    text = _SPELLED.sub(_abbreviate, text[:200].replace("_UTC", " UTC"))
    if found := re.search(rf"{_REGION}|(?i:utc|gmt) ?{_OFFSET}|(?:^|(?<=[(\[ ])){_OFFSET}(?=[)\] ]|$)", text):
        return found[0]
    pair = re.search(r"(?i)(?<![a-z])([a-z]{3,4})(?: ?/ ?| or |\d)([a-z]{3,4})(?![a-z])", text)
    if pair and pair[2].casefold() in _HOURS and _HOURS[pair[2].casefold()] != _HOURS.get(pair[1].casefold()):
        return pair[0]
    words = [re.sub("^(?i:date|time|valid)+", "", word) for word in re.findall("[A-Za-z]+", text)]
    clear = [word for word in words if word.casefold() in _HOURS]
    unclear = [word for word in words if word.casefold() in _UNCLEAR]
    unknown = re.findall(r"(?:^|[(\[])([A-Z]{2,3}T)(?:$|[)\]])", text)
    return next(iter(clear + unclear + unknown), None)


def is_zone(text: str) -> bool:
    """Tell whether a text is wholly the name of a zone, clear or not."""
    name = re.sub(r"(?i) time$", "", text)
    return bool(_SPELLED.fullmatch(name)) or find_zone(name) == name


def _abbreviate(found: re.Match[str]) -> str:
    return _SPELLED_OUT.get(found[0].casefold().replace("_", " "), found[0])
