"""LITTLE_R, the input of WRF's OBSPROC and OBSGRID: a header, levels, an ending record and three tail integers."""

import re
from dataclasses import replace
from functools import lru_cache

import numpy as np
import pandas as pd

from cycleda.observations.readers import fixed_width
from cycleda.observations.readers.base import Source, keep_where
from cycleda.observations.readers.fixed_width import DamagedReport, Report
from cycleda.observations.readers.wrf_codes import (
    END_OF_LEVELS,
    build_wrf_rows,
    mask_missing,
    name_platforms,
    parse_fm_code,
)
from cycleda.observations.table import SURFACE_PLATFORMS, empty_table

_HEADER = fixed_width.parse_layout("(2F20.5,4A40,F20.5,5I10,3L10,2I10,A20,14(F13.5,I7))")
_POSITION = [_HEADER[0], _HEADER[1], _HEADER[6]]
_STATION, _PLATFORM, _BOGUS, _DISCARD, _TIME = (_HEADER[index] for index in (2, 4, 13, 14, 17))
_SEA_LEVEL_PRESSURE, _SURFACE_PRESSURE, _WATER = _HEADER[18:20], _HEADER[26:28], _HEADER[44:46]
_UNREAD = (
    "reference pressure", "ground temperature", "SST", "precipitation", "highest temperature", "lowest temperature",
    "night's lowest temperature", "3 h pressure change", "24 h pressure change", "cloud cover", "ceiling",
)  # fmt: skip
_LEVEL = fixed_width.parse_layout("(10(F13.5,I7))")
_LEVEL_NAMES = ("pressure", "height", "t", "dewpoint", "wind_speed", "wind_direction", "u", "v", "rh", "thickness")

_FAILED_CHECKS = 2**16  # this bit and the higher ones: the maximum-error check, the buddy check, the domain
_ARCHIVE_PLACEHOLDER = 101301.0  # what NCAR's archive gives as the pressure of a report that has none


def recognises(data: bytes) -> bool:
    """Tell whether a file's first line has the position, flags and date of a LITTLE_R header."""
    line = fixed_width.head(data).partition("\n")[0]
    return bool(re.fullmatch(r"( +-?\d*\.\d+){2}", line[:40]) and re.search(r"[TF].* \d{14}", line[270:360]))


def read(source: Source) -> pd.DataFrame:
    """Read the reports. Values that failed a check, or whose report is marked to discard, are flagged."""
    levels = fixed_width.read_levels(source, fixed_width.read_text(source).split("\n"), _is_header, _parse_report)
    if levels is None:
        return empty_table()
    levels = replace(levels, header=mask_missing(levels.header))
    code, _, _, _, discard, mslp, mslp_qc, ps, ps_qc, water, water_qc, unread = levels.header
    values = dict(zip(_LEVEL_NAMES, mask_missing(levels.data[0::2]), strict=True))
    marks = dict(zip(_LEVEL_NAMES, mask_missing(levels.data[1::2]), strict=True))
    pressure, height, thickness = (values.pop(name) for name in ("pressure", "height", "thickness"))
    platform = name_platforms(code)
    surface = np.isin(platform, SURFACE_PLATFORMS)
    first = np.diff(levels.report, prepend=-1) > 0

    pressure = np.where((pressure <= 0) | (surface & (pressure == _ARCHIVE_PLACEHOLDER)), np.nan, pressure)
    # A METAR's header may hold the altimeter setting as its surface pressure.
    from_header = np.isnan(pressure) & (platform != "metar") & (ps > 0) & (ps != _ARCHIVE_PLACEHOLDER)
    values["ps"] = keep_where(surface, np.where(from_header, ps, pressure))
    values["mslp"] = keep_where(surface & first & (mslp > 0), mslp)
    values["z"] = keep_where(platform == "sonde", height)
    values["tpw"] = keep_where(first & (water > 0), 10 * water)
    values["refractivity"] = keep_where(platform == "gpsro", values["dewpoint"])
    values["rh"] = values["rh"] / 100
    filled = {name: unread[first].astype(int) >> bit & 1 for bit, name in enumerate(_UNREAD)}
    filled |= {"thickness": ~np.isnan(thickness), "mslp aloft": first & ~surface & (mslp > 0)}
    filled |= {"ps aloft": first & ~surface & (ps > 0)}
    names = [name for name, where in filled.items() if where.any()]
    source.accounts.discard("values", "in fields that are not read", sum(map(np.count_nonzero, filled.values())), names)
    # OBSGRID turns u and v to its grid, and scatterometer reports keep their errors there.
    has_polar_wind = ~np.isnan(values["wind_speed"] + values["wind_direction"]) | (platform == "scatterometer")
    repeats = sum(np.count_nonzero(has_polar_wind & ~np.isnan(values[name])) for name in "uv")
    source.accounts.discard("values", "of u and v, where speed and direction are read", repeats)
    values["u"], values["v"] = keep_where(~has_polar_wind, values["u"]), keep_where(~has_polar_wind, values["v"])
    marks |= {"ps": np.where(from_header, ps_qc, marks["pressure"]), "mslp": mslp_qc, "z": marks["height"]}
    marks |= {"tpw": np.zeros_like(water), "refractivity": marks["dewpoint"]}

    errors = {"tpw": keep_where((platform == "gpspw") & (water_qc > 0), water_qc / 10)}  # the mark is in 0.1 mm
    rejected = {name: (marks[name] >= _FAILED_CHECKS) | (discard > 0) for name in values}
    return build_wrf_rows(source, levels, values, pressure, height, errors=errors, rejected=rejected)


def _is_header(line: str) -> bool:
    return len(line.rstrip()) >= _TIME.stop - 6


def _parse_report(lines: list[str]) -> Report:
    header = _align_header(lines[0])
    code = 135 if _is_true(header[_BOGUS]) else parse_fm_code(header[_PLATFORM])
    fields = [code, *fixed_width.parse_fields(header, _POSITION), _is_true(header[_DISCARD])]
    for pair in (_SEA_LEVEL_PRESSURE, _SURFACE_PRESSURE, _WATER):
        fields += fixed_width.parse_fields(header, pair) if header[pair[0]].strip() else [np.nan, np.nan]
    fields.append(
        _mark_unread(header[_HEADER[20].start : _HEADER[26].start], header[_HEADER[28].start : _HEADER[44].start])
    )
    levels = []
    for line in lines[1:]:
        level = fixed_width.parse_fields(line, _LEVEL)
        if END_OF_LEVELS in (level[0], level[2]):
            break
        levels.append(level)
    used = len(levels) + 3
    if len(lines) < used or not re.fullmatch(r"\s*-?\d+\s+-?\d+\s+-?\d+\s*", lines[used - 1]):
        raise DamagedReport("the report has no ending")
    station = re.split(r" {2,}", header[_STATION].strip())[0]
    return Report(fixed_width.parse_time(header[_TIME]), station, fields, levels or [[np.nan] * len(_LEVEL)], used)


@lru_cache(maxsize=64)
def _mark_unread(before_ps: str, after_ps: str) -> int:
    """A bit for each field of `_UNREAD` that has a value. Each takes 20 characters with its mark."""
    text = before_ps + after_ps
    cells = (text[start : start + 13].strip(" -") for start in range(0, 20 * len(_UNREAD), 20))
    return sum(1 << bit for bit, cell in enumerate(cells) if cell and not cell.startswith("888888"))


def _align_header(header: str) -> str:
    """Programs other than Fortran pad a UTF-8 name by characters, which moves the later fields by some bytes."""
    if header.isascii() or re.fullmatch(r" *\d{14} *", header[_TIME]):
        return header
    return fixed_width.recover_utf8(header)


def _is_true(text: str) -> bool:
    return text.strip(" .").upper().startswith("T")
