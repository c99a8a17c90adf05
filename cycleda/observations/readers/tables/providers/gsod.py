"""NOAA's Global Surface Summary of the Day, as CSV."""

from typing import ClassVar

import numpy as np
import pyarrow.compute as pc

from cycleda.observations.readers.tables.cells import Cells
from cycleda.observations.readers.tables.forms import Reports
from cycleda.observations.readers.tables.headers import header_key
from cycleda.observations.readers.tables.providers.base import Known, Provider

UNREPORTED = "I"  # the station sent no rain data, so its 0.00 is no measurement
INCOMPLETE = "H"  # it sent 0, but also reported rain during the day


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
