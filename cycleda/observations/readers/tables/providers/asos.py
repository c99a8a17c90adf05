"""The Iowa Environmental Mesonet's archive of ASOS, AWOS and METAR reports."""

from typing import ClassVar

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from cycleda.observations.readers.base import Floats
from cycleda.observations.readers.tables.cells import Cells, factorize_cells
from cycleda.observations.readers.tables.forms import Reports
from cycleda.observations.readers.tables.providers.base import Known, Provider

_MAX_TRACE_MM = 0.003  # the archive offers to write a trace as 0.0001


class IowaAsos(Provider):
    """GEMPAK's names in American units. Rain is the amount since the last routine hourly report."""

    platform = "metar"
    columns: ClassVar = {
        "station": Known("station"),
        "valid": Known("time"),
        "lat": Known("latitude"),
        "lon": Known("longitude"),
        "elevation": Known("elevation", "m"),
        "tmpf": Known("t", "degF"),
        "tmpc": Known("t", "degC"),
        "dwpf": Known("dewpoint", "degF"),
        "dwpc": Known("dewpoint", "degC"),
        "relh": Known("rh", "percent"),
        "drct": Known("wind_direction"),
        "sknt": Known("wind_speed", "knot"),
        "sped": Known("wind_speed", "mph"),
        "alti": Known("altimeter", "inHg"),
        "mslp": Known("mslp", "hPa"),
        "p01i": Known("precip", "inch"),
        "p01m": Known("precip", "mm"),
    }

    def has_header(self, words: set[str]) -> bool:
        has_levels = (
            any(word.startswith(("pressure", "height", "hght", "altitude")) for word in words) or "pres" in words
        )
        own = {"tmpf", "tmpc", "dwpf", "dwpc", "relh", "sknt", "sped", "alti", "p01i", "p01m", "metar"}
        is_own = bool(words & own) or words <= {"", "station", "valid", "lon", "lat", "elevation", "mslp"}
        return {"station", "valid"} <= words and is_own and not has_levels and "value" not in words

    def parse(self, cells: Cells) -> Reports:
        reports = super().parse(cells)
        if "metar" in cells.headers:
            _require_metar_times(cells, reports.time)
        if (rain := reports.numbers.get("precip")) is not None:
            rain[(rain > 0) & (rain < _MAX_TRACE_MM)] = 0
            reports.period_hours = _measure_periods(cells, reports) if "station" in cells.fields else None
        return reports


def _require_metar_times(cells: Cells, times: pd.DatetimeIndex) -> None:
    """The archive writes times in whatever zone was asked for and does not name it, but a METAR's own time is UTC."""
    index = cells.headers.index("metar")
    found = pc.extract_regex(cells.columns[index].slice(0, 1000), r"\b\d\d(?P<clock>\d{4})Z\b").to_pylist()
    rows = [row for row, groups in enumerate(found) if groups and cells.keep[row]]
    differing = [row for row in rows if found[row]["clock"] != f"{times[row].hour:02}{times[row].minute:02}"]
    cells.used.add(index)
    if 2 * len(differing) > len(rows):
        remedy = "Set 'time_zone' to the zone in which the file was asked for."
        raise cells.refuse(
            index, differing[0], f"has another time than its row, {times[differing[0]]:%H:%M} UTC. {remedy}"
        )


def _measure_periods(cells: Cells, reports: Reports) -> Floats:
    """Hours since the gauge was reset, which is at the minute at which the station most often reports rain."""
    names, station = factorize_cells(cells["station"])
    minute = np.nan_to_num(reports.time.minute.to_numpy(float)).astype(int)
    counts = np.zeros((len(names), 60))
    np.add.at(counts, (station, minute), cells.keep & ~np.isnan(reports.numbers["precip"]))
    routine = 59 - counts[:, ::-1].argmax(axis=1)
    return ((minute - routine[station] - 1) % 60 + 1) / 60
