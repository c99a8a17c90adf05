"""The National Data Buoy Center's standard meteorological files: historical, real-time, drifting and latest."""

import re
from typing import ClassVar

import pyarrow.compute as pc

from cycleda.observations.readers.tables.cells import Cells
from cycleda.observations.readers.tables.forms import Reports
from cycleda.observations.readers.tables.providers.base import Known, Provider, file_stem


class Ndbc(Provider):
    """No value is MM, or nines that fill the column: so a direction of 99 and a pressure of 999.0 are real."""

    platform = "buoy"
    columns: ClassVar = {
        "STN": Known("station"),
        "LAT": Known("latitude"),
        "LON": Known("longitude"),
        **dict.fromkeys(("YYYY", "YY"), Known("year")),
        "MM": Known("month"),
        "DD": Known("day"),
        **dict.fromkeys(("hh", "hhmm"), Known("hour")),
        "mm": Known("minute"),
        **dict.fromkeys(("WDIR", "WD"), Known("wind_direction", "degree", (999,))),
        "WSPD": Known("wind_speed", "m/s", (99,)),
        **dict.fromkeys(("PRES", "BAR"), Known("mslp", "hPa", (9999,))),
        "ATMP": Known("t", "degC", (99, 999)),
        "DEWP": Known("dewpoint", "degC", (99, 999)),
    }

    def has_header(self, words: set[str]) -> bool:
        return all(words & choices for choices in ({"yy", "yyyy"}, {"mm"}, {"dd"}, {"hh", "hhmm"}, {"wspd", "atmp"}))

    def parse(self, cells: Cells) -> Reports:
        if "PTIME" in cells.headers:
            raise cells.source.error("it holds each hour's extremes. Use NDBC's standard meteorological file.")
        if year := cells.fields.get("year"):  # two digits were used until 1998
            cells.columns[year.index] = pc.replace_substring_regex(cells["year"], r"^([7-9]\d)$", r"19\1")
        reports = super().parse(cells)
        named = re.fullmatch(r"(\w{5})(?:[a-z\d]\d{4})?", stem := file_stem(cells.source))  # 41001h2023
        reports.station = named[1].upper() if named else stem
        return reports
