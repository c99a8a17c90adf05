"""Sounding files of the Integrated Global Radiosonde Archive, version 2."""

import re
from datetime import datetime, timedelta

import numpy as np
import pandas as pd

from cycleda.base.units import ZERO_CELSIUS
from cycleda.observations.readers import fixed_width
from cycleda.observations.readers.base import Source, build_counted_rows, count_reports, pluralise
from cycleda.observations.readers.fixed_width import DamagedReport, Report
from cycleda.observations.table import empty_table

_HEADER = re.compile(
    r"#(.{11}) (\d{4}) (\d\d) (\d\d) (\d\d) (\d\d)(\d\d) ([ \d]{3}\d) .{8} .{8} ([- \d]{6}\d) ([- \d]{7}\d)", re.ASCII
)
_POSITION = [slice(55, 62), slice(63, 71)]
_LEVEL = fixed_width.parse_layout("(1X,I1,7X,I6,1X,I5,1X,I5,1X,I5,1X,I5,1X,I5,1X,I5)")
_NO_VALUE = (-9999, -8888)  # missing, and removed by the archive's checks
_NO_HOUR = 99
_SURFACE = 1


def recognises(data: bytes) -> bool:
    """Tell whether a file starts with the header of an IGRA sounding."""
    return _HEADER.match(fixed_width.head(data)) is not None


def read(source: Source) -> pd.DataFrame:
    """Read the soundings. One without any temperature is taken for a pilot balloon."""
    lines = fixed_width.read_text(source).split("\n")
    levels = fixed_width.read_levels(
        source, lines, _is_header, lambda block: _parse_report(block, source.options.reference_time)
    )
    if levels is None:
        return empty_table()
    latitude, longitude = levels.header / 10_000
    nowhere = (latitude < -90) | (longitude < -360)  # the archive's placeholders
    data = np.where(np.isin(levels.data, _NO_VALUE), np.nan, levels.data)
    kind, pressure, height, t, rh, depression, direction, speed = data
    has_t = np.bincount(levels.report, weights=~np.isnan(t))[levels.report] > 0
    values = {
        "t": t / 10 + ZERO_CELSIUS,
        "dewpoint": (t - depression) / 10 + ZERO_CELSIUS,
        "rh": rh / 1000,
        "wind_direction": direction,
        "wind_speed": speed / 10,
        "z": np.where(has_t & (kind != _SURFACE), height, np.nan),
        "ps": np.where(kind == _SURFACE, pressure, np.nan),
    }
    untimed = levels.time.isna()
    if untimed.any():
        count = pluralise(np.unique(levels.report[untimed]).size, "sounding")
        source.warn(f"left out {count} with no hour. Set 'reference_time' to give them one.")
    table = build_counted_rows(
        source,
        {name: np.where(untimed, np.nan, value) for name, value in values.items()},
        time=levels.time,
        latitude=np.where(nowhere, np.nan, latitude),
        longitude=np.where(nowhere, np.nan, longitude),
        station=levels.station,
        platform=np.where(has_t, "sonde", "pilot"),
        pressure=pressure,
        height=height,
        extra={"report": levels.report},
    )
    return count_reports(source, table, levels.reports)


def _is_header(line: str) -> bool:
    return line.startswith("#")


def _parse_report(lines: list[str], reference: datetime | None) -> Report:
    """The time is the nominal hour or, failing that, the time of release."""
    found = _HEADER.match(lines[0])
    if found is None:
        raise DamagedReport("the sounding's header is damaged")
    try:
        year, month, day, hour, release_hour, release_minute, count = map(int, found.groups()[1:8])
        date = datetime(year, month, day)
        time: datetime | None = None
        if hour != _NO_HOUR:
            time = date.replace(hour=hour)
        elif release_hour != _NO_HOUR:
            time = date.replace(hour=release_hour, minute=release_minute % _NO_HOUR)
        elif reference:
            time = date + timedelta(hours=reference.hour, minutes=reference.minute)
    except ValueError:
        raise DamagedReport("the sounding's header has an impossible date or count") from None
    if len(lines) <= count:
        raise DamagedReport(f"the sounding has {len(lines) - 1} of its {count} levels")
    levels = [fixed_width.parse_fields(line, _LEVEL) for line in lines[1 : 1 + count]]
    return Report(time, found[1].strip(), fixed_width.parse_fields(lines[0], _POSITION), levels, 1 + count)
