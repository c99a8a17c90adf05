"""The zone of a table's times, wherever it is written."""

import re
from datetime import datetime, timedelta, timezone, tzinfo

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cycleda.base.zones import find_zone, load_zone, parse_zone
from cycleda.observations.readers.tables.cells import Cells, factorize_cells
from cycleda.observations.readers.tables.headers import TIME_PARTS, header_key
from cycleda.observations.readers.tables.words import NO_VALUE

_ZONE_COLUMN = re.compile(r"tz(cd|name|id)?|(time)?zone(name|abbreviation)?|(utc|gmt|tz|timezone)offset(.*)")
_TRAILING = re.compile(r"(.*\d(?: ?[AaPp]\.?[Mm]\.?)?)[ (\[]*([A-Za-z][A-Za-z_/-]+)[)\]]?")
_TITLE = re.compile(
    r"(?i)\b(?:time[ _]?zone|tz|times? (?:are |is )?(?:given )?in|times are)\b[\s:=,;|\"]*([^,;|\"\t]+)"
)


def split_zone(text: str) -> tuple[str, str]:
    """Split a cell such as '2024-05-06 07:00 EST' into its time and its zone, which is empty if it names none."""
    found = _TRAILING.fullmatch(text) if len(text) < 100 and not text[-1:].isdigit() else None
    return (found[1], found[2]) if found and find_zone(found[2]) == found[2] else (text, "")


def convert_to_utc(
    cells: Cells, index: int, times: NDArray[np.datetime64], is_local: NDArray[np.bool_], own: pd.Categorical | None
) -> NDArray[np.datetime64]:
    """Convert times by the first zone that is stated: in the cell, the header or its unit, a column, or the title.

    The option `time_zone` is for times with none, and decides a name that is not clear.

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
    heading = cells.heading
    columns = [cells.fields[name].index for name in ("time", *reversed(TIME_PARTS)) if name in cells.fields]
    named = [zone for at in columns for text in (heading.units[at], heading.names[at]) if (zone := find_zone(text))]
    clear = [zone for zone in named if parse_zone(zone)]
    titled = [zone for line in heading.title if (said := _TITLE.search(line[:500])) and (zone := find_zone(said[1]))]
    usual = next(iter(clear + [zone for zone in titled if parse_zone(zone)] + named + titled), "")
    times, left = times.copy(), is_local.copy()
    for zones in (own, None if clear else _read_zone_column(cells)):
        for code, name in enumerate(() if zones is None else zones.categories):
            if zones is not None and name and (rows := left & (zones.codes == code)).any():
                times[rows], left = _localize(cells, index, times, rows, name), left & ~rows
    if left.any() and (usual or cells.source.options.time_zone != "UTC"):
        times[left] = _localize(cells, index, times, left, usual)
    return times


def _read_zone_column(cells: Cells) -> pd.Categorical | None:
    found = [
        (index, key) for index, name in enumerate(cells.headers) if (key := _ZONE_COLUMN.fullmatch(header_key(name)))
    ]
    for index, key in sorted(found, key=lambda entry: not entry[1][4]):  # an offset says more than a name
        texts, which = factorize_cells(cells.columns[index])
        if key[0] == "zone" and not any(find_zone(text) == text for text in texts[:20]):
            continue  # of climate, say
        cells.used.add(index)
        per_hour = {"s": 3600, "m": 60}.get((key[5] or "")[:1], 1)
        return pd.Categorical([_spell_zone(text, per_hour) for text in texts]).take(which)
    return None


def _spell_zone(text: str, per_hour: int) -> str:
    if re.fullmatch(r"[+-]?\d{1,5}([.,]\d+)?", text) and not re.fullmatch(r"[+-]0\d{3}|[+-]1[0-4][034][05]", text):
        minutes = round(60 * float(text.replace(",", ".")) / per_hour)
        return f"{'-' if minutes < 0 else '+'}{abs(minutes) // 60:02}:{abs(minutes) % 60:02}"
    return "" if text.casefold() in NO_VALUE else text


def _localize(
    cells: Cells, index: int, times: NDArray[np.datetime64], rows: NDArray[np.bool_], name: str
) -> NDArray[np.datetime64]:
    option, where = cells.source.options.time_zone, np.flatnonzero(rows)
    zone = parse_zone(name)
    if zone is None and option == "UTC":
        problem = f"is not a date and time in a clear zone, since '{name[:40]}' does not fix one"
        raise cells.refuse(index, where[0], f"{problem}. Set 'time_zone', as to America/Chicago or UTC-6.")
    zone = zone or _resolve_zone(name, load_zone(option) or parse_zone(option), pd.Timestamp(times[where[0]]).year)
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
