"""The point format of the Model Evaluation Tools: one value a line, in eleven columns (ten without the QC string)."""

import re
from collections import Counter
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from cycleda.observations.readers.base import Source, build_counted_rows, pluralise
from cycleda.observations.readers.fixed_width import DamagedReport, head, parse_time, read_text, recover_utf8
from cycleda.observations.table import SURFACE_PLATFORMS, empty_table

_LINE = re.compile(r"[ \t]*[A-Za-z]\w*[ \t]+\S+[ \t]+\d{8}_\d{2,6}([ \t]+[^\s,;]+){7,8}[ \t]*$", re.ASCII)
_MISSING = -9999.0
_PLATFORMS = {
    "ADPSFC": "synop", "MSONET": "synop", "SFCSHP": "ship", "ADPUPA": "sonde", "AIRCAR": "aircraft",
    "AIRCFT": "aircraft", "SATWND": "amv", "PROFLR": "profiler", "VADWND": "profiler", "ASCATW": "scatterometer",
    "QKSWND": "scatterometer", "GPSIPW": "gpspw",
}  # fmt: skip
# A variable is given by its GRIB 1 code or its abbreviation, and is in GRIB's unit.
_GRIB = {
    "ps": ("1", "PRES"), "mslp": ("2", "PRMSL"), "z": ("7", "HGT"), "t": ("11", "TMP"), "dewpoint": ("17", "DPT"),
    "wind_direction": ("31", "WDIR"), "wind_speed": ("32", "WIND"), "u": ("33", "UGRD"), "v": ("34", "VGRD"),
    "q": ("51", "SPFH"), "rh": ("52", "RH"), "tpw": ("54", "PWAT"), "precip": ("61", "APCP"),
}  # fmt: skip
_QUANTITIES = {spelling: quantity for quantity, spellings in _GRIB.items() for spelling in spellings}
_PLACE = ["platform", "station", "time", "latitude", "longitude", "pressure", "height", "period_hours"]


def recognises(data: bytes) -> bool:
    """Tell whether one of a file's first two lines of data has MET's columns."""
    lines = [line for line in head(data).split("\n") if line.strip() and not line.startswith("#")]
    return any(_LINE.match(line) for line in lines[:2])


def read(source: Source) -> pd.DataFrame:
    """Read the values. Precipitation brings the column `period_hours`."""
    rows = pd.DataFrame(_parse_lines(source), columns=[*_PLACE, "quantity", "value"])
    if rows.empty:
        return empty_table()
    source.accounts.discard("values", "that are missing", rows["value"].isna().sum())
    # Lines of one place make a level, so that speed meets direction. A repeated quantity starts another.
    rows["repeat"] = rows.groupby([*_PLACE, "quantity"], sort=False, dropna=False).cumcount()
    level = rows.groupby([*_PLACE, "repeat"], sort=False, dropna=False).ngroup().to_numpy()
    places = rows.iloc[np.unique(level, return_index=True)[1]]
    values = {}
    for quantity, where in rows.groupby("quantity").indices.items():
        values[quantity] = np.full(len(places), np.nan)
        values[quantity][level[where]] = rows["value"].to_numpy()[where] / (100 if quantity == "rh" else 1)
    return build_counted_rows(
        source,
        values,
        **{name: places[name].array for name in _PLACE[:-1]},
        extra={"period_hours": places["period_hours"]} if "precip" in values else None,
    )


def _parse_lines(source: Source) -> Iterator[tuple[Any, ...]]:
    unused: Counter[str] = Counter()
    lines = recover_utf8(read_text(source)).split("\n")
    width = 11 if any(len(line.split()) == 11 for line in lines[:100]) else 10
    for number, line in enumerate(lines, 1):
        cells = line.split()
        if not cells or cells[0].startswith("#") or cells[0].lower() == "message_type":
            continue
        try:
            if len(cells) != width:
                raise DamagedReport(f"the line has {len(cells)} of {width} columns")
            quantity = _QUANTITIES.get(re.sub(r"(?<=APCP)_\d+$", "", cells[6].upper()))
            if quantity is None:
                unused[cells[6][:20]] += 1
            elif row := _parse_row(cells, quantity):
                yield row
            else:
                source.accounts.discard("values", "heights at the surface, or pressures above it", 1)
        except DamagedReport as fault:
            source.damaged(f"line {number}", str(fault), unit="line")
    if unused:
        names = ", ".join(name for name, _ in unused.most_common(10))
        source.warn(f"left out {pluralise(unused.total(), 'line')} of variables that are not read: {names}.")
        source.accounts.discard("values", "of variables that are not read", unused.total())


def _parse_row(cells: list[str], quantity: str) -> tuple[Any, ...] | None:
    platform = _PLATFORMS.get(cells[0].upper(), "unknown")
    latitude, longitude, elevation, level, height, value = (
        _parse_number(cells[index]) for index in (3, 4, 5, 7, 8, -1)
    )
    pressure, period = 100 * level if level > 0 else np.nan, np.nan
    if quantity == "precip":
        platform, pressure, height, period = "gauge", np.nan, elevation, _parse_hours(level, cells[7])
    elif platform in (*SURFACE_PLATFORMS, "gpspw"):
        # At the surface, people also put the sensor's height or an accumulation time in the level column.
        pressure, height = pressure if 400 <= level <= 1100 else np.nan, elevation
        if quantity == "z":
            return None
    elif quantity == "ps":
        return None
    return platform, cells[1], _parse_met_time(cells[2]), latitude, longitude, pressure, height, period, quantity, value


def _parse_hours(level: float, text: str) -> float:
    """An accumulation time is written as HH or HHMMSS."""
    if len(text.partition(".")[0]) < 5:
        return level
    return level // 10_000 + level // 100 % 100 / 60 + level % 100 / 3600


def _parse_number(text: str) -> float:
    try:
        value = np.nan if text.upper() == "NA" else float(text)
    except ValueError:
        raise DamagedReport(f"{text[:40]!r} is not a number") from None
    return np.nan if value == _MISSING else value


@lru_cache(maxsize=1024)
def _parse_met_time(text: str) -> np.datetime64:
    return np.datetime64(parse_time(text.ljust(15, "0") if len(text) in (11, 13) else text), "us")
