"""NOAA's Integrated Surface Database: the CSV of "global hourly", the original records, and ISD-Lite."""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import ClassVar

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from cycleda.observations.readers.base import Floats, Source, keep_where
from cycleda.observations.readers.fixed_width import read_text
from cycleda.observations.readers.tables.cells import Cells, factorize_cells
from cycleda.observations.readers.tables.forms import Mask, Reports, parse_reports
from cycleda.observations.readers.tables.headers import header_key
from cycleda.observations.readers.tables.numbers import parse_numbers, read_numbers
from cycleda.observations.readers.tables.providers.base import Known, Provider, RainOnly, file_stem, rewrite_source
from cycleda.observations.readers.tables.words import NO_VALUE

_REJECTED = ["2", "3", "6", "7"]  # the quality codes for suspect and erroneous
# Conditions of rain: inaccurate; the ends of an accumulated, deleted or missing period; and incomplete. By the manual,
# 3 begins an accumulation and has no amount, but NOAA's files also give it to ordinary wet amounts.
_UNSOUND_RAIN = ["1", "4", "5", "6", "7", "8", "I", "J"]
_SCALAR = r"^(?P<value>[+-]?\d{1,5}),(?P<code>\w)$"
# A column's key, the quantity, the pattern of its cell, the factor and offset to SI, and the code for no value.
_GROUPS = (
    ("tmp", "t", _SCALAR, 0.1, 273.15, 9999),
    ("dew", "dewpoint", _SCALAR, 0.1, 273.15, 9999),
    ("slp", "mslp", _SCALAR, 10, 0, 99999),
    ("wnd", "wind_direction", r"^(?P<value>\d{3}),(?P<code>\w),\w,\d{4},\w$", 1, 0, 999),
    ("wnd", "wind_speed", r"^\d{3},\w,(?P<kind>\w),(?P<value>\d{4}),(?P<code>\w)$", 0.1, 0, 9999),
    ("ma1", "altimeter", r"^(?P<value>\d{5}),(?P<code>\w),\d{5},\w$", 10, 0, 99999),
    ("ma1", "ps", r"^\d{5},\w,(?P<value>\d{5}),(?P<code>\w)$", 10, 0, 99999),
)
_RAIN = r"^(?P<hours>\d\d),(?P<value>\d{4}),(?P<kind>\w),(?P<code>\w)$"
_PLATFORMS = {"FM-13": "ship", "FM-18": "buoy", "FM-15": "metar", "FM-16": "metar", "SAO": "metar", "SAOSP": "metar"}
_SPECIALS = ("FM-16", "SAOSP")  # their rain is only the part of the hour so far
_RECORD = re.compile(
    r"\d{4}(\w{6}\d{5})(\d{12}).([+-]\d{5})([+-]\d{6})(.{5})([+-]\d{4}).{9}"
    r"(\d{3})(\w)(\w)(\d{4})(\w).{17}([+-]\d{4})(\w)([+-]\d{4})(\w)(\d{5})(\w)(.*)"
)


class Isd(Provider):
    """Each cell packs numbers in tenths with their quality codes, as "+0128,5" does."""

    columns: ClassVar = {
        "STATION": Known("station"),
        "DATE": Known("time"),
        "LATITUDE": Known("latitude", None, (99.999,)),
        "LONGITUDE": Known("longitude", None, (999.999,)),
        "ELEVATION": Known("elevation", "m", (9999, -999.9, -999)),
    }

    def has_header(self, words: set[str]) -> bool:
        packed = bool(words & {"wnd", "tmp", "dew", "slp", "aa1", "ma1"})
        return (
            {"station", "date"} <= words and packed and bool(words & {"report_type", "quality_control", "wnd", "aa1"})
        )

    def read_parts(self, source: Source, rain: RainOnly | None) -> Iterator[tuple[Cells, Reports]]:
        if cells := self.split(source, rain):
            yield cells, self._unpack(cells, rain)

    def _unpack(self, cells: Cells, rain: RainOnly | None) -> Reports:
        reports, keys = parse_reports(cells), list(map(header_key, cells.headers))
        for key, name, pattern, scale, offset, missing in () if rain else _GROUPS:
            if key in keys:
                parts = _split_cells(cells, keys.index(key), pattern)
                values = _to_numbers(parts["value"], missing) * scale + offset
                if "kind" in parts:
                    values[_is_among(parts["kind"], ["C"]) & np.isnan(values)] = 0
                reports.numbers[name], reports.rejected[name] = values, _is_among(parts["code"], _REJECTED)
        kinds, which = [""], np.zeros(len(cells.lines), np.int32)
        if "reporttype" in keys:
            kinds, which = factorize_cells(cells.column(keys.index("reporttype")))
        reports.platform = pd.array([_PLATFORMS.get(kind, "synop") for kind in kinds], dtype="str").take(which)
        if rain and rain.unit:
            raise cells.source.error("ISD's rain has a fixed unit. Leave 'units' out.")
        for index in (index for index, key in enumerate(keys) if re.fullmatch("aa[1-4]", key)):
            parts = _split_cells(cells, index, _RAIN)
            hours = keep_where(~np.isin(kinds, _SPECIALS)[which], _to_numbers(parts["hours"], 99))
            rejected = _is_among(parts["code"], _REJECTED) | _is_among(parts["kind"], _UNSOUND_RAIN)
            reports.more_rain.append((_to_numbers(parts["value"], 9999) / 10, rejected, hours))
        return reports


def _split_cells(cells: Cells, index: int, pattern: str) -> dict[str, pa.ChunkedArray]:
    column = cells.column(index)
    found = pc.extract_regex(column, pattern)
    bad = found.is_null().to_numpy() & pc.not_equal(column, "").to_numpy()
    cells.report_bad_cells(index, bad, "is not laid out as ISD's cells are", "Fetch the file again", "value")
    return {name: pc.struct_field(found, name).fill_null("") for name in re.compile(pattern).groupindex}


def _to_numbers(column: pa.ChunkedArray, missing: int) -> Floats:
    values = parse_numbers(pc.utf8_ltrim(column, "+"), ".", NO_VALUE)[0]
    return keep_where(values != missing, values)


def _is_among(column: pa.ChunkedArray, codes: list[str]) -> Mask:
    return pc.is_in(column, pa.array(codes, column.type)).to_numpy()


class IsdRecords(Isd):
    """The original lines of fixed width, which hold the same groups as the CSV."""

    def has_header(self, words: set[str]) -> bool:
        return False

    def has_start(self, source: Source, top: str) -> bool:
        return bool(_RECORD.match(top))

    def split(self, source: Source, rain: RainOnly | None, first_line: int = 1) -> Cells | None:
        header = "STATION|DATE|LATITUDE|LONGITUDE|REPORT_TYPE|ELEVATION|WND|TMP|DEW|SLP|MA1|AA1|AA2|AA3|AA4"
        rows = [_rewrite_record(line) for line in read_text(source).split("\n")]
        return super().split(rewrite_source(source, "\n".join([header, *rows])), rain, first_line=0)


def _rewrite_record(line: str) -> str:
    """A line that is no record becomes a row of one cell, which is reported as damage."""
    found = _RECORD.match(line)
    if found is None:
        return "?" if line.strip() else ""
    station, time, north, east, kind, elevation, *parts, rest = found.groups()
    added = re.split("REM|EQD|QNN", rest)[0]
    patterns = [r"MA1(\d{5})(\w)(\d{5})(\w)", *(rf"AA{number}(\d\d)(\d{{4}})(\w)(\w)" for number in range(1, 5))]
    optional = [group.groups() if (group := re.search(pattern, added)) else () for pattern in patterns]
    groups = [",".join(group) for group in (parts[:5], parts[5:7], parts[7:9], parts[9:], *optional)]
    return "|".join([station, time, str(int(north) / 1000), str(int(east) / 1000), kind, str(int(elevation)), *groups])


class IsdLite(Provider):
    """Twelve numbers for each hour, with no header and no position. Rain of -1 is a trace."""

    columns: ClassVar = {
        **{name: Known(name) for name in ("year", "month", "day", "hour")},
        "air": Known("t", "0.1 degC", (-9999,)),
        "dew": Known("dewpoint", "0.1 degC", (-9999,)),
        "slp": Known("mslp", "0.1 hPa", (-9999,)),
        "direction": Known("wind_direction", "degree", (-9999,)),
        "speed": Known("wind_speed", "0.1 m/s", (-9999,)),
        "hour_rain": Known("precip", "0.1 mm", (-9999,)),
    }

    def has_start(self, source: Source, top: str) -> bool:
        return bool(re.match(r"\d{4}( \d\d){3}( [ \d-]{4}\d){8} *(\n|$)", top))

    def split(self, source: Source, rain: RainOnly | None, first_line: int = 1) -> Cells | None:
        header = "year month day hour air dew slp direction speed sky hour_rain longer_rain\n"
        return super().split(rewrite_source(source, header + read_text(source)), rain, first_line=0)

    def parse(self, cells: Cells) -> Reports:
        reports = super().parse(cells)
        reports.station = re.sub(r"^(\w{6})-(\d{5})-\d{4}$", r"\1\2", file_stem(cells.source))
        if hourly := cells.fields.get("precip"):
            longer = replace(hourly, index=len(cells.headers) - 1)
            amounts = {1.0: reports.numbers.pop("precip"), 6.0: read_numbers(cells, "precip", ".", longer)}
            reports.more_rain = [
                (np.maximum(rain, 0), np.zeros(len(rain), bool), hours) for hours, rain in amounts.items()
            ]
        return reports
