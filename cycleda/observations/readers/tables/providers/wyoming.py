"""The University of Wyoming's soundings as CSV, in which each level has its own time and position."""

from typing import ClassVar

from cycleda.observations.readers.base import keep_where
from cycleda.observations.readers.tables.cells import Cells
from cycleda.observations.readers.tables.forms import Reports
from cycleda.observations.readers.tables.providers.base import Known, Provider

_UNKNOWN = -99.99  # in both latitude and longitude


class WyomingCsv(Provider):
    """The headers state the units. The file does not name its station."""

    platform = "sonde"
    columns: ClassVar = {
        "time": Known("time"),
        "pressure_hPa": Known("pressure", "hPa"),
        "geopotential height_m": Known("z", "m"),
        "temperature_C": Known("t", "degC"),
    }

    def has_header(self, words: set[str]) -> bool:
        return {"time", "pressure_hpa", "geopotential", "height_m", "temperature_c"} <= words

    def parse(self, cells: Cells) -> Reports:
        reports = super().parse(cells)
        if {"latitude", "longitude"} <= reports.numbers.keys():
            is_known = reports.numbers["latitude"] != _UNKNOWN
            position = {name: keep_where(is_known, reports.numbers.pop(name)) for name in ("latitude", "longitude")}
            reports.numbers |= position if is_known.any() else {}
        return reports
