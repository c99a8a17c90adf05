"""WRFDA's ob.radar: for each radar a heading, and then columns of radial velocity and reflectivity."""

import re

import numpy as np
import pandas as pd

from cycleda.observations.radar import beam
from cycleda.observations.radar.rows import make_radar_rows
from cycleda.observations.readers import fixed_width
from cycleda.observations.readers.base import Source, join_tables, pluralise
from cycleda.observations.readers.fixed_width import DamagedReport, Levels, Report
from cycleda.observations.table import NO_ECHO_DBZ, OK, PROVIDER, empty_table

MISSING, NO_RAIN = -888888.0, -999.99
_MIN_LIKELY_ERROR = 0.1

_START = re.compile(r"\s*TOTAL\s+(?:NUMBER|RADAR)\s*=\s*([0-9]{1,6})\s", re.IGNORECASE)
_DATE = re.compile(r"\d{4}\D\d\d\D\d\d\D\d\d\D\d\d\D\d\d")
_SITE = fixed_width.parse_layout("(19X,F8.3,2X,F8.3,2X,F8.1,21X,I6,I6)")
_COLUMN = fixed_width.parse_layout("(36X,2(F12.3,2X),F8.1,2X,I6)")
_LEVEL = fixed_width.parse_layout("(3X,F12.1,2(F12.3,I4,F12.3,2X))")


def recognises(data: bytes) -> bool:
    """Tell whether a file starts with a count of radars."""
    return _START.match(fixed_width.head(data)) is not None


def read(source: Source) -> pd.DataFrame:
    """Read every radar's radial velocities and reflectivities, with a warning if errors are implausibly small."""
    text = fixed_width.read_text(source)
    if (start := _START.match(text)) is None:
        raise source.error("it does not start with 'TOTAL NUMBER =', as an ob.radar does. Check 'format'.")
    lines = ["" if line.lstrip().startswith("#") else line for line in text.split("\n")]
    headings = [number for number, line in enumerate(lines) if line.lstrip()[:5].upper() == "RADAR"]
    if len(headings) < int(start[1]):
        cause = f"the file ends after {len(headings)} of the {start[1]} radars that it promises"
        source.damaged(f"line {len(lines)}", cause, count=0)
    ends = [*headings[1:], len(lines)]
    table = join_tables([_read_radar(source, lines[:end], first) for first, end in zip(headings, ends, strict=False)])
    if small := int((table["error"] < _MIN_LIKELY_ERROR).sum()):
        source.warn(
            f"it gives {pluralise(small, 'value')} an error under {_MIN_LIKELY_ERROR:g}, which an analysis would "
            "fit almost exactly. Set observations.errors.radar to replace the file's errors."
        )
    return table


def _read_radar(source: Source, lines: list[str], first: int) -> pd.DataFrame:
    present = sum(map(_is_column, lines[first:]))
    try:
        name, site, promised = _parse_heading(lines[first])
    except DamagedReport as fault:
        source.damaged(f"line {first + 1}", str(fault), present)
        return empty_table()
    levels = fixed_width.read_levels(source, lines, _is_column, _parse_column, first + 1)
    if present < promised:
        cause = f"radar {name} has {present} of the {promised} columns that it promises"
        source.damaged(f"line {len(lines)}", cause, promised - present)
    return empty_table() if levels is None else _build_table(source, levels, name, site)


def _parse_heading(line: str) -> tuple[str, tuple[float, float, float], int]:
    words = _DATE.sub(" ", line).split()[1:]
    try:
        values, name = _parse_free_format(words[-5:], 5), " ".join(words[:-5])
    except ValueError:  # neighbouring fields touch
        values, name = fixed_width.parse_fields(line, _SITE), line[7:19].strip()
    longitude, latitude, height, count, _ = values
    if not (abs(latitude) <= 90 and abs(longitude) <= 360 and abs(height) < 1e4 and count >= 0):
        raise DamagedReport("the radar's position or count is impossible")
    return name, (latitude, longitude, height), int(count)


def _is_column(line: str) -> bool:
    return line.lstrip()[:3].upper() == "FM-"


def _parse_column(lines: list[str]) -> Report:
    if (date := _DATE.search(lines[0])) is None:
        raise DamagedReport("the report has no date and time")
    latitude, longitude, _, count = _parse_numbers(lines[0], _COLUMN, date.end())
    if not 0 <= count < len(lines):
        raise DamagedReport("the report is cut off")
    levels = [_parse_numbers(line, _LEVEL) for line in lines[1 : 1 + int(count)]]
    return Report(fixed_width.parse_time(date[0]), "", [latitude, longitude], levels, 1 + len(levels))


def _parse_numbers(line: str, fields: list[slice], start: int = 0) -> list[float]:
    """Between blanks, which survives a shifted line, or else in Fortran's columns."""
    try:
        return _parse_free_format(line[start:].split(), len(fields))
    except ValueError:
        return fixed_width.parse_fields(line, fields)


def _parse_free_format(words: list[str], count: int) -> list[float]:
    if len(words) != count:
        raise ValueError(words)
    return [float(word) for word in words]


def _build_table(source: Source, levels: Levels, name: str, site: tuple[float, float, float]) -> pd.DataFrame:
    """The code for no rain means something only for reflectivity. A negative mark is the provider's rejection."""
    latitude, longitude, height, *fields = (
        np.where(np.abs(values - MISSING) < 1, np.nan, values) for values in (*levels.header, *levels.data)
    )
    with np.errstate(invalid="ignore"):
        pointing = beam.direction(site, latitude, longitude, height)
    tables = []
    for variable, (value, mark, error), no_rain, direction in (
        ("radial_velocity", fields[:3], np.nan, pointing),
        ("reflectivity", fields[3:], NO_ECHO_DBZ, None),
    ):
        read, is_dry = np.count_nonzero(~np.isnan(value)), np.abs(value - NO_RAIN) < 0.1
        value = np.where(is_dry, no_rain, value)
        where = {"time": levels.time, "latitude": latitude, "longitude": longitude, "height": height, "station": name}
        quality = {"error": np.where(error > 0, error, np.nan), "flag": np.where(mark >= 0, OK, PROVIDER)}
        tables.append(make_radar_rows(variable, direction, value=value, **where, **quality)[~np.isnan(value)])
        source.accounts.count("values", read, len(tables[-1]))
        source.accounts.explain("values", "velocities with the code for no rain", (is_dry & np.isnan(no_rain)).sum())
    return join_tables(tables)
