"""The University of Wyoming's soundings as CSV, in which each level has its own time and position."""

from typing import ClassVar

from cycleda.observations.readers.tables.providers.base import Known, Provider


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
