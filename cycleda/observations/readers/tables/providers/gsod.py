"""NOAA's Global Surface Summary of the Day, as CSV and in its older text files."""

import re
from typing import ClassVar

import numpy as np
import pyarrow.compute as pc

from cycleda.observations.readers.base import Source
from cycleda.observations.readers.fixed_width import read_text
from cycleda.observations.readers.tables.cells import Cells
from cycleda.observations.readers.tables.forms import Reports
from cycleda.observations.readers.tables.headers import header_key
from cycleda.observations.readers.tables.providers.base import Known, Provider, RainOnly, rewrite_source

UNREPORTED = "I"  # the station sent no rain data, so its 0.00 is no measurement
INCOMPLETE = "H"  # it sent 0, but also reported rain during the day
_OLD_HEADER = "STN--- WBAN"
_OLD_COLUMNS = "STATION,DATE,TEMP,DEWP,SLP,STP,VISIB,WDSP,MXSPD,GUST,MAX,MIN,PRCP,PRCP_ATTRIBUTES,SNDP,FRSHTT"
# Each of six means is followed by its count of reports, and an extreme may be followed by a star.
_OLD_LINE = re.compile(
    r"(\w{6}) +(\d{5}) +(\d{8})"
    + r" +([-\d.]+) +\d+" * 6
    + r" +([-\d.]+)\*?" * 4
    + r" +([\d.]+)([A-I]?) +(\S+) +(\d{6})"
)


class Gsod(Provider):
    """Daily means in degrees Fahrenheit and hPa, and rain in inches."""

    is_daily = True
    columns: ClassVar = {
        "STATION": Known("station"),
        "DATE": Known("date"),
        "LATITUDE": Known("latitude"),
        "LONGITUDE": Known("longitude"),
        "ELEVATION": Known("elevation", "m", (-999.9, -999)),
        "TEMP": Known("t", "degF", (9999.9,)),
        "DEWP": Known("dewpoint", "degF", (9999.9,)),
        "SLP": Known("mslp", "hPa", (9999.9,)),
        "STP": Known("ps", "hPa", (999.9, 9999.9)),
        "PRCP": Known("precip", "inch", (99.99,)),
    }

    def has_header(self, words: set[str]) -> bool:
        own = {"frshtt", "temp_attributes", "dewp_attributes", "mxspd", "wdsp", "sndp"}
        return {"station", "date"} <= words and bool(words & own)

    def parse(self, cells: Cells) -> Reports:
        reports = super().parse(cells)
        numbers, keys = reports.numbers, list(map(header_key, cells.headers))
        if "ps" in numbers:  # NOAA's files drop the thousand of 1011.5 hPa
            numbers["ps"] = np.where(numbers["ps"] < 200e2, numbers["ps"] + 1000e2, numbers["ps"])
        if "precip" in numbers and "prcpattributes" in keys:
            letters = pc.utf8_upper(cells.column(keys.index("prcpattributes")))
            numbers["precip"][pc.equal(letters, UNREPORTED).to_numpy() & (numbers["precip"] == 0)] = np.nan
            reports.rejected["precip"] = pc.equal(letters, INCOMPLETE).to_numpy()
        return reports


class GsodText(Gsod):
    """The older .op files, which hold the same numbers and no position."""

    def has_header(self, words: set[str]) -> bool:
        return False

    def has_start(self, source: Source, top: str) -> bool:
        return top.startswith(_OLD_HEADER)

    def split(self, source: Source, rain: RainOnly | None, first_line: int = 1) -> Cells | None:
        rows = [_rewrite_line(line.strip()) for line in read_text(source).split("\n")[1:]]
        return super().split(rewrite_source(source, "\n".join([_OLD_COLUMNS, *rows])), rain)


def _rewrite_line(line: str) -> str:
    """A line that is no day becomes a row of one cell, which is reported as damage."""
    if found := _OLD_LINE.fullmatch(line):
        return found[1] + ",".join(found.groups()[1:])
    return "?" if line and not line.startswith(_OLD_HEADER) else ""
