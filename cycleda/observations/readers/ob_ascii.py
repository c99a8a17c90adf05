"""WRFDA's ob.ascii (obs_gts), which OBSPROC writes. The file's header gives the layout of its lines."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from cycleda.observations.readers import fixed_width
from cycleda.observations.readers.base import Source
from cycleda.observations.readers.fixed_width import DamagedReport, Report
from cycleda.observations.readers.wrf_codes import build_wrf_rows, mask_missing, name_platforms, parse_fm_code
from cycleda.observations.table import SURFACE_PLATFORMS, empty_table

_START = re.compile(r"\s*TOTAL *= *([0-9]{1,12}), *MISS\. *= *(-?[0-9]{1,12})")
_LEVEL_NAMES = ("pressure", "wind_speed", "wind_direction", "height", "t", "dewpoint", "rh")
_FIELD_COUNTS = {"INFO": 8, "SRFC": 6, "EACH": 3 * len(_LEVEL_NAMES)}


@dataclass(frozen=True)
class _Layouts:
    info: list[slice]
    surface: list[slice]
    level: list[slice]

    def parse(self, lines: list[str]) -> Report:
        platform, time, _, *position, station = self.info
        count, *place = fixed_width.parse_fields(lines[0], position)
        if not 0 <= count <= len(lines) - 2:
            raise DamagedReport("the report is cut off")
        levels = [fixed_width.parse_fields(line, self.level) for line in lines[2 : 2 + int(count)]]
        header = [parse_fm_code(lines[0][platform]), *place, *fixed_width.parse_fields(lines[1], self.surface)]
        blank = [[np.nan] * len(self.level)]
        return Report(
            fixed_width.parse_time(lines[0][time]), lines[0][station].strip(), header, levels or blank, 2 + len(levels)
        )


def recognises(data: bytes) -> bool:
    """Tell whether a file starts with OBSPROC's count of reports and missing value."""
    return _START.match(fixed_width.head(data)) is not None


def read(source: Source) -> pd.DataFrame:
    """Read the reports with their errors. Values with a negative quality mark are flagged."""
    text = fixed_width.read_text(source)
    start = _START.match(text)
    lines = text.split("\n")
    body = next((number + 1 for number, line in enumerate(lines[:200]) if line.startswith("#-")), 0)
    if start is None or not body:
        raise source.error("its ob.ascii header is cut off or damaged. Write it again with OBSPROC.")
    promised, missing = int(start[1]), float(start[2])
    parse = _read_layouts(source, "\n".join(lines[:body])).parse
    levels = fixed_width.read_levels(source, lines, _is_header, parse, body)
    present = sum(map(_is_header, lines[body:]))
    if present < promised:
        cause = f"the file ends after {present} of the {promised} reports that its header promises"
        source.damaged(f"line {len(lines)}", cause, promised - present)
    if levels is None:
        return empty_table()

    levels = replace(levels, header=mask_missing(levels.header, missing))
    fields = [*levels.header[4:], *mask_missing(levels.data, missing)]
    names = ("mslp", "tpw", *_LEVEL_NAMES)
    values, marks, errors = (dict(zip(names, fields[part::3], strict=True)) for part in range(3))
    platform = name_platforms(levels.header[0])
    surface = np.isin(platform, SURFACE_PLATFORMS)
    first = np.diff(levels.report, prepend=-1) > 0

    # A negative mark on one vertical coordinate means that OBSPROC made it up from the other.
    no_pressure, no_height = marks["pressure"] < 0, marks["height"] < 0
    pressure = np.where(no_pressure & (surface | ~no_height), np.nan, values.pop("pressure"))
    height = np.where(no_height & ~no_pressure, np.nan, values.pop("height"))
    for name, like in (("ps", "pressure"), ("z", "height"), ("refractivity", "dewpoint")):
        marks[name], errors[name] = marks[like], errors[like]
    values["ps"] = np.where(surface, pressure, np.nan)
    values["z"] = np.where((platform == "sonde") & (marks["height"] == 0), height, np.nan)
    values["refractivity"] = np.where(platform == "gpsro", values["dewpoint"], np.nan)
    aloft = np.count_nonzero(~surface & first & ~np.isnan(values["mslp"]))
    source.accounts.discard("values", "sea-level pressures of reports that are not at the surface", aloft)
    values["mslp"] = np.where(surface & first, values["mslp"], np.nan)
    values["tpw"], errors["tpw"] = np.where(first, 10 * values["tpw"], np.nan), 10 * errors["tpw"]
    values["rh"], errors["rh"] = values["rh"] / 100, errors["rh"] / 100

    errors = {name: np.where(error > 0, error, np.nan) for name, error in errors.items()}
    rejected = {name: mark < 0 for name, mark in marks.items()}
    return build_wrf_rows(source, levels, values, pressure, height, errors=errors, rejected=rejected)


def _is_header(line: str) -> bool:
    return line.startswith("FM-")


def _read_layouts(source: Source, header: str) -> _Layouts:
    found = []
    for name, count in _FIELD_COUNTS.items():
        line = re.search(rf"^ *{name}_FMT *=(.*)", header, re.MULTILINE)
        try:
            fields = fixed_width.parse_layout(line[1]) if line else []
        except ValueError:
            fields = []
        if len(fields) < count:
            raise source.error(f"its header has no {name}_FMT of {count} fields. Write it again with OBSPROC.")
        found.append(fields[:count])
    return _Layouts(*found)
