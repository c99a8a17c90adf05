"""Open-Meteo's CSV: a table of locations, and then a table for each of the current, hourly and daily values."""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import ClassVar

import numpy as np
import pandas as pd

from cycleda.base.text import decode
from cycleda.observations.readers.base import Source
from cycleda.observations.readers.tables.cells import Cells, factorize_cells, read_cells
from cycleda.observations.readers.tables.forms import Reports, parse_reports
from cycleda.observations.readers.tables.headers import Field, Heading, header_key
from cycleda.observations.readers.tables.numbers import detect_decimal_mark, parse_numbers
from cycleda.observations.readers.tables.providers.base import Known, Provider, RainOnly
from cycleda.observations.readers.tables.words import NO_VALUE

_PLACE = ("latitude", "longitude", "elevation")
_OFFSET = "utc_offset_seconds"
_HEADER = re.compile(r'^"?(?:location_id\W+)?(?:current_weather_)?time\b', re.MULTILINE | re.IGNORECASE)


class OpenMeteo(Provider):
    """Times are local, with one offset for each location. Rain is the sum over the step before its time."""

    columns: ClassVar = {
        **dict.fromkeys(("time", "current_weather_time"), Known("time")),
        **dict.fromkeys(("temperature_2m", "temperature", "temperature_2m_mean"), Known("t")),
        **dict.fromkeys(("dew_point_2m", "dew_point_2m_mean"), Known("dewpoint")),
        **dict.fromkeys(("relative_humidity_2m", "relative_humidity_2m_mean"), Known("rh")),
        **dict.fromkeys(("pressure_msl", "pressure_msl_mean"), Known("mslp")),
        **dict.fromkeys(("surface_pressure", "surface_pressure_mean"), Known("ps")),
        **dict.fromkeys(("wind_speed_10m", "windspeed"), Known("wind_speed")),
        **dict.fromkeys(("wind_direction_10m", "winddirection"), Known("wind_direction")),
        **dict.fromkeys(("precipitation", "precipitation_sum", "rain", "rain_sum"), Known("precip")),
    }

    def has_header(self, words: set[str]) -> bool:
        return {"latitude", "longitude", _OFFSET, "timezone"} <= words and not words & {"time", "date"}

    def read_parts(self, source: Source, rain: RainOnly | None) -> Iterator[tuple[Cells, Reports]]:
        text = decode(source.data, source.name, source.options.encoding)
        starts = [found.start() for found in _HEADER.finditer(text)]
        options = source.options.model_copy(update={"encoding": None, "time_zone": "UTC"})
        places = _read_locations(Source(source.name, text[: starts[0] if starts else None].encode(), options))
        line = 1
        for before, start, end in zip([0, *starts], starts, [*starts[1:], len(text)], strict=False):
            line += text.count("\n", before, start)
            part = replace(
                source, data=text[start:end].encode(), options=options, cut_off=source.cut_off and end == len(text)
            )
            if cells := self.split(part, rain, line):
                yield cells, _parse_part(cells, places)
            source.damage = part.damage


def _read_locations(source: Source) -> pd.DataFrame:
    """Latitude, longitude, elevation and offset by location_id."""
    wanted = {header_key(name): name for name in (*_PLACE, _OFFSET, "location_id")}

    def match(_: Source, heading: Heading) -> dict[str, Field]:
        return {wanted[key]: Field(at, None) for at, key in enumerate(map(header_key, heading.names)) if key in wanted}

    cells = read_cells(source, match, lambda name: header_key(name) in wanted)
    if cells is None or not {*_PLACE, _OFFSET} <= cells.fields.keys():
        raise source.error("Open-Meteo's table of locations is not whole. Fetch the file again.")
    mark = detect_decimal_mark(cells, {name: cells.fields[name].index for name in _PLACE})
    places = pd.DataFrame({name: parse_numbers(cells[name], mark, NO_VALUE)[0] for name in (*_PLACE, _OFFSET)})
    places = places.set_axis(cells["location_id"].to_pylist() if "location_id" in cells.fields else [""] * len(places))
    if places.index.has_duplicates or not (places[_OFFSET].abs() <= 14 * 3600).all():
        raise source.error("Open-Meteo's table of locations is damaged. Fetch the file again.")
    return places


def _parse_part(cells: Cells, places: pd.DataFrame) -> Reports:
    if "time" not in cells.fields:
        raise cells.source.error("no column is known to hold the time. Name it as columns.time.")
    first, keys = cells["time"][0].as_py(), list(map(header_key, cells.headers))
    is_unix = bool(re.fullmatch(r"-?\d{9,10}", first))
    if is_unix:
        cells.source.options = cells.source.options.model_copy(update={"date_format": "unix"})
    summed = any(re.search(r"_(sum|mean|max|min|dominant)\b", header) for header in cells.headers)
    reports = parse_reports(cells, daily=summed or not (is_unix or ":" in first))
    names, which = [places.index[0]], np.zeros(len(cells.lines), np.int32)
    if "locationid" in keys:
        names, which = factorize_cells(cells.column(keys.index("locationid")))
    place = places.reindex(names)
    cells.leave_out(0, place[_OFFSET].isna().to_numpy()[which], "is not among the locations", "Fetch the file again")
    reports.numbers |= {name: place[name].to_numpy()[which] for name in _PLACE}
    labels = [f"{north:g}_{east:g}" for north, east in zip(place["latitude"], place["longitude"], strict=True)]
    reports.station = pd.array(labels, dtype="str").take(which)
    if not is_unix:
        reports.time = reports.time - pd.to_timedelta(place[_OFFSET].to_numpy()[which], unit="s")
    if not reports.is_daily:
        reports.period_hours = _measure_step(reports.time, which)
    return reports


def _measure_step(times: pd.DatetimeIndex, station: np.ndarray) -> float:
    steps = pd.Series(times).groupby(station).diff() / pd.Timedelta(hours=1)
    return float(steps[steps > 0].min())
