"""The zone of a table's times, wherever it is written."""

import re
from datetime import datetime, timedelta, timezone, tzinfo

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cycleda.base.zones import find_zone, is_zone, load_zone, parse_zone
from cycleda.observations.readers.tables.cells import Cells, factorize_cells
from cycleda.observations.readers.tables.headers import TIME_PARTS, header_key
from cycleda.observations.readers.tables.words import NO_VALUE

_ZONE_COLUMN = re.compile(r"tz(?:cd|name|id)?|timezone|(?:time)?zone(?:name|abbreviation)")
_OFFSET_COLUMN = re.compile(r"(?:utc|gmt|tz|timezone)offset(.*)")
_DOUBTFUL_COLUMN = re.compile(r"|zone|(time)?offset|time(standard|system|scale|basis|type|ref|reference|units?)")
_TRAILING = re.compile(r"(.*\d(?: ?[AaPp]\.?[Mm]\.?)?)[ (\[]*([A-Za-z][A-Za-z_/ -]*[A-Za-z])[)\]]?")
_TITLE = re.compile(
    r"(?i)\b(?:time[ _]?zone|tz|(?:utc|gmt)[ _]offset|times? (?:are |is )?(?:given )?in|times are|all times|times(?=:))"
    r"\b[\s:=,;|\"]*([^,;|\"\t]+)"
)
# What may stand beside a time's header without naming a zone.
_HARMLESS = re.compile(
    r"(?i)[ymdhstz]+|mon|min|sec|am|pm|iso|yr|mo|dy|hr|mn|(year|month|day|hour|minute|second)s?|date|time|datetime"
    r"|timestamp|text|string|str|start|end|ending|of|obs|observation|valid|unix|excel|none|na"
)


def split_zone(text: str) -> tuple[str, str]:
    """Split a cell such as '2024-05-06 07:00 EST' into its time and its zone, which is empty if it names none."""
    found = _TRAILING.fullmatch(text) if len(text) < 100 and not text[-1:].isdigit() else None
    return (found[1], find_zone(found[2]) or "") if found and is_zone(found[2]) else (text, "")


def convert_to_utc(
    cells: Cells, index: int, times: NDArray[np.datetime64], is_local: NDArray[np.bool_], own: pd.Categorical | None
) -> NDArray[np.datetime64]:
    """Convert times by the first zone that is stated: in the cell, the header or its unit, a column, or the title.

    The option `time_zone` is for times with none, decides a name that is not clear, and comes before the title.
    A warning says if the option is overruled, or if times are taken for UTC beside words that may name a zone.

    Args:
        cells: The table.
        index: The column to cite in errors.
        times: As written [row].
        is_local: Which of them are still to be converted.
        own: The zone that each cell names, if any does.

    Raises:
        InputError: A zone is not clear, or a time falls in a change of the clocks.
    """
    if not is_local.any():
        return times
    heading, option = cells.heading, cells.source.options.time_zone
    columns = [cells.fields[name].index for name in ("time", *reversed(TIME_PARTS)) if name in cells.fields]
    named = [zone for at in columns for text in (heading.units[at], heading.names[at]) if (zone := find_zone(text))]
    clear = [zone for zone in named if parse_zone(zone)]
    titled = [zone for line in heading.title if (said := _TITLE.search(line[:500])) and (zone := find_zone(said[1]))]
    clear_title = [zone for zone in titled if parse_zone(zone)] if option == "UTC" else []
    usual = next(iter(clear + clear_title + named + [zone for zone in titled if not parse_zone(zone)]), "")
    local, times, left = times, times.copy(), is_local.copy()
    for zones in (own, None if clear else _read_zone_column(cells)):
        for code, name in enumerate(() if zones is None else zones.categories):
            if zones is not None and name and (rows := left & (zones.codes == code)).any():
                times[rows], left = _localize(cells, index, times, rows, name), left & ~rows
    if not left.any():
        return times
    if usual or option != "UTC":
        times[left] = _localize(cells, index, local, left, usual)
    elif doubt := _find_doubt(cells, columns):
        cells.source.warn(f"its times were taken as UTC, though it says {doubt[:80]!r}. Set 'time_zone', as to GMT.")
    if clear and option != "UTC":
        by_option = pd.DatetimeIndex(local[left]).tz_localize(_load_option(cells), ambiguous="NaT", nonexistent="NaT")
        if (by_option.tz_convert(None).to_numpy() != times[left]).any():
            cells.source.warn(f"its header says {usual}, so 'time_zone' was not used. To use it, change the header.")
    return times


def _find_doubt(cells: Cells, columns: list[int]) -> str | None:
    """Words beside a time's header that are not understood, or a title that mentions a zone in passing."""
    heading = cells.heading
    for at in columns:
        for text in (heading.units[at], *re.findall(r"[(\[](.*)", heading.names[at].replace("unit=", ""))):
            if not all(map(_HARMLESS.fullmatch, re.findall(r"[^\W\d_]+", text))):
                return text.rstrip(")]")
    for line in heading.title:
        for mention in re.findall(r"(?<=[(\[])[A-Z]{3,4}(?=[)\]])|\b(?:UTC|GMT) ?[+-] ?\d[\d:]*|(?i:local time)", line):
            zone = parse_zone(mention)
            if is_zone(mention) and (zone is None or zone.utcoffset(None)):
                return mention
    return None


def _read_zone_column(cells: Cells) -> pd.Categorical | None:
    keys = list(map(header_key, cells.headers))
    for pattern in (_OFFSET_COLUMN, _ZONE_COLUMN, _DOUBTFUL_COLUMN):  # an offset says more than a name
        for index, key in enumerate(keys):
            if not (found := pattern.fullmatch(key)):
                continue
            if pattern is _DOUBTFUL_COLUMN and not _holds_zones(cells, index):
                continue  # of climate, say
            texts, which = factorize_cells(cells.columns[index])
            cells.used.add(index)
            per_hour = {"s": 3600, "m": 60}.get(found[1][:1], 1) if pattern is _OFFSET_COLUMN else 1
            return pd.Categorical([_spell_zone(text, per_hour) for text in texts]).take(which)
    return None


def _holds_zones(cells: Cells, index: int) -> bool:
    """Only spellings that can hardly be anything else count, so 'west', 'Pacific' and -5 do not."""
    texts = set(cells.columns[index].slice(0, 50).to_pylist()) - {""}
    is_typical = re.compile(r"(?!WEST$)[A-Z]{3,4}|.*/.*|(UTC|GMT).*|[+-]\d\d:\d\d").fullmatch
    return bool(texts) and all(is_typical(text) and is_zone(text) for text in texts)


def _load_option(cells: Cells) -> tzinfo | None:
    option = cells.source.options.time_zone
    return load_zone(option) or parse_zone(option)


def _spell_zone(text: str, per_hour: int) -> str:
    if re.fullmatch(r"[+-]?\d{1,5}([.,]\d+)?", text) and not re.fullmatch(r"[+-]0\d{3}|[+-]1[0-4][034][05]", text):
        minutes = round(60 * float(text.replace(",", ".")) / per_hour)
        return f"{'-' if minutes < 0 else '+'}{abs(minutes) // 60:02}:{abs(minutes) % 60:02}"
    return "" if text.casefold() in NO_VALUE else (is_zone(text) and find_zone(text)) or text


def _localize(
    cells: Cells, index: int, times: NDArray[np.datetime64], rows: NDArray[np.bool_], name: str
) -> NDArray[np.datetime64]:
    option, where = cells.source.options.time_zone, np.flatnonzero(rows)
    zone = parse_zone(name)
    if zone is None and option == "UTC":
        problem = f"is not a date and time in a clear zone, since '{name[:40]}' does not fix one"
        raise cells.refuse(index, where[0], f"{problem}. Set 'time_zone', as to America/Chicago or UTC-6.")
    zone = zone or _resolve_zone(name, _load_option(cells), pd.Timestamp(times[where[0]]).year)
    local = pd.DatetimeIndex(times[rows]).tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    if local.hasnans:
        problem = f"falls in a change of the clocks in {zone}. Add its offset, such as +01:00."
        raise cells.refuse(index, where[np.argmax(local.isna())], problem)
    return local.tz_convert(None).to_numpy()


def _resolve_zone(name: str, zone: tzinfo | None, year: int) -> tzinfo | None:
    """CST and LST are standard time all year, also in a zone that changes its clocks."""
    seasons = [datetime(year, month, 15, tzinfo=zone) for month in (1, 7)]
    offsets = [season.utcoffset() or timedelta(0) for season in seasons]
    if name.casefold() in ("lst", "ldt"):
        return timezone(min(offsets) if name.casefold() == "lst" else max(offsets))
    return next(
        (timezone(offset) for at, offset in zip(seasons, offsets, strict=True) if at.tzname() == name.upper()), zone
    )
