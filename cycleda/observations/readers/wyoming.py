"""The University of Wyoming's soundings as a text list, saved as text or as the web page."""

import re
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

import numpy as np
import pandas as pd

from cycleda.observations.columns import column_conversion
from cycleda.observations.readers.base import Source, build_counted_rows, join_tables, make_elevation_column
from cycleda.observations.readers.fixed_width import head, read_text
from cycleda.observations.readers.tables.headers import SITE_REMEDY, is_unit

_WIDTH = 7
_MIN_ELEVATION_M, _MAX_ELEVATION_M = -500, 9000  # beyond these it is a code for none
_HEADER = re.compile(r"^   PRES   HGHT   TEMP   DWPT(?: .*)?$", re.MULTILINE)
_LEVEL = re.compile(r"[ \d]{4}\d\.\d")  # a level starts with its pressure
_TITLE = re.compile(
    r"(?:^ *(\w+) .{0,80}?)?Observations (?:for Station (\w+) )?at (\d\d) ?(?:Z|UTC) (\d\d?) (\w{3}) (\d{4})",
    re.MULTILINE,
)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_COLUMNS = {
    "PRES": "pressure",
    "HGHT": "z",
    "TEMP": "t",
    "DWPT": "dewpoint",
    "DRCT": "wind_direction",
    "SKNT": "wind_speed",
    "SPED": "wind_speed",
}


def recognises(data: bytes) -> bool:
    """Tell whether the list's header stands near the start of a file."""
    return bool(_HEADER.search(head(data, 16384)))


def read(source: Source) -> pd.DataFrame:
    """Read every sounding of a page, at its nominal hour.

    Raises:
        InputError: A sounding has no time or no position, and the options `reference_time` and `site` give none.
    """
    text = re.sub(r"<[^<>\n]{0,200}>", "", read_text(source))
    headers, tables, line = list(_HEADER.finditer(text)), [], 1
    starts = [0, *(header.start() for header in headers), len(text)]
    for before, start, end in zip(starts, starts[1:], starts[2:], strict=False):
        above, below = text[before:start], text[start:end]
        line += above.count("\n")
        titles = list(_TITLE.finditer(above))
        title = titles[-1] if titles else None
        # The position follows the title in the newer pages, and the levels in the older ones.
        described = (above[title.end() :] if title else above * (before == 0)) + _TITLE.split(below, 1)[0]
        place = _read_place(source, described, title)
        tables.append(_read_levels(source, below.split("\n"), line, place))
    table = join_tables(tables)
    if source.options.site and len({found[1] or found[2] for found in _TITLE.finditer(text)}) > 1:
        raise source.error("it holds several stations, and 'site' describes one. Leave 'site' out.")
    return table


def _read_place(source: Source, text: str, title: re.Match[str] | None) -> dict[str, Any]:
    time, site = source.options.reference_time, source.options.site
    with suppress(ValueError):
        if title:
            time = datetime(
                int(title[6]), _MONTHS.index(title[5].lower()) + 1, int(title[4]), int(title[3]), tzinfo=UTC
            )
        elif stated := re.search(r"Observation time: *(\d{6}/\d{4})", text):
            time = datetime.strptime(stated[1], "%y%m%d/%H%M").replace(tzinfo=UTC)
    if time is None:
        raise source.error("the sounding has no title that gives its time. Set 'reference_time'.")
    north, east = (re.search(rf"(?i){name}: *(-?\d+\.?\d*)", text) for name in ("latitude", "longitude"))
    if site and site.latitude is not None:
        position = site.latitude, site.longitude
    elif north and east and abs(float(north[1])) <= 90:
        position = float(north[1]), float(east[1])
    else:
        raise source.error(f"it holds no position. {SITE_REMEDY}")
    number = re.search(r"Station number: *(\w+)", text)
    station = (site and site.name) or (title and (title[1] or title[2])) or (number and number[1]) or ""
    ground = re.search(r"(?i)elevation: *(-?\d+\.?\d*)", text)
    elevation = site.height_m if site and site.height_m is not None else float(ground[1]) if ground else np.nan
    extra = make_elevation_column(_MIN_ELEVATION_M <= elevation <= _MAX_ELEVATION_M, elevation)
    return {"time": time, "latitude": position[0], "longitude": position[1], "station": station, "extra": extra}


def _split_line(line: str, count: int) -> list[str]:
    return [line[start : start + _WIDTH].strip() for start in range(0, count * _WIDTH, _WIDTH)]


def _read_levels(source: Source, lines: list[str], first_line: int, place: dict[str, Any]) -> pd.DataFrame:
    """The levels are in columns of fixed width, since a value that is missing is blank."""
    names = list(dict.fromkeys(lines[0].split()[:50]))
    units, rows, damaged = (lines[1].split() if len(lines) > 1 else []), [], 0
    wanted = {_COLUMNS[name]: index for index, name in enumerate(names) if name in _COLUMNS}
    if len(units) != len(names) or not all(is_unit(name, units[index]) for name, index in wanted.items()):
        raise source.error(f"line {first_line + 1}: the row of units does not fit the header. Fetch the file again.")
    end = max((at for at, line in enumerate(lines, 1) if _LEVEL.match(line)), default=0)
    for number, line in enumerate(lines[2:end], first_line + 2):
        cells = _split_line(line, len(names))
        if not line.strip(" -"):
            continue
        is_aligned = len(line.rstrip()) % _WIDTH == 0 and cells[0].strip("*")
        if not is_aligned or not all(re.fullmatch(r"(-?\d+\.?\d*|\*+)?", cell) for cell in cells):
            source.damaged(f"line {number}", "it is not a level in columns of 7 characters", unit="level")
            damaged += 1
        else:
            rows.append([float(cell.strip("*") or "nan") for cell in cells])
    levels, values = np.array(rows, float).reshape(-1, len(names)), {}
    for name, index in wanted.items():
        scale, offset = column_conversion(name, units[index])
        values[name] = levels[:, index] * scale + offset
    # Standard levels below the ground are listed with an extrapolated height and nothing else.
    is_empty = np.isnan([column for name, column in values.items() if name not in ("pressure", "z")]).all(axis=0)
    is_buried = np.logical_and.accumulate(is_empty)
    values = {name: column[~is_buried] for name, column in values.items()}
    pressure, platform = values.pop("pressure"), source.options.platform or "sonde"
    place = place | {"extra": place["extra"] | {"level": np.arange(len(pressure))}}
    table = build_counted_rows(source, values, pressure=pressure, platform=platform, **place)
    used = table.pop("level").nunique()
    speed, direction = (values.get(name, np.nan) for name in ("wind_speed", "wind_direction"))
    has_wind = (speed == 0) | ~np.isnan(speed + direction)
    is_idle = np.isnan(values["t"]) & np.isnan(values["z"]) & np.isnan(values["dewpoint"]) & ~has_wind
    reasons = {"damaged": damaged, "below the ground": is_buried.sum(), "with no value": is_idle.sum()}
    source.accounts.tally("levels", len(rows) + damaged, used, reasons)
    taken = [names[index] for index in wanted.values()]
    source.accounts.count_names("columns", names, taken, "derived from the others")
    return table
