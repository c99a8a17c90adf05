"""The daily series of the European Climate Assessment & Dataset."""

import re
from collections.abc import Iterator
from functools import lru_cache
from pathlib import PurePath
from typing import ClassVar

import numpy as np
import pyarrow.compute as pc

from cycleda.observations.readers.base import Source
from cycleda.observations.readers.tables.cells import Cells, factorize_cells
from cycleda.observations.readers.tables.forms import Reports
from cycleda.observations.readers.tables.headers import MEASURED, header_key
from cycleda.observations.readers.tables.numbers import parse_number
from cycleda.observations.readers.tables.providers.base import Known, Provider, RainOnly, file_stem

_LISTS = ("stations.txt", "sources.txt")
_NO_SERIES = (*_LISTS, "elements.txt", "metadata.txt")
_ANGLE = r" *([+-]?\d+:\d\d:\d\d) *,"
_LISTED = re.compile(rf"^ *(\d+) *,.{{0,200}}?,{_ANGLE}{_ANGLE} *(-?\d+)?", re.MULTILINE)
_MISSING = (-9999,)


class Ecad(Provider):
    """One element of one station in tenths, with a quality code: 0 is valid, 1 suspect and 9 missing.

    Positions come from the list that the download holds beside the series.
    """

    is_daily = has_own_flags = True
    columns: ClassVar = {
        "STAID": Known("station"),
        "DATE": Known("date"),
        "RR": Known("precip", "0.1 mm", _MISSING),
        "TG": Known("t", "0.1 degC", _MISSING),
        "PP": Known("mslp", "0.1 hPa", _MISSING),
        "HU": Known("rh", "percent", _MISSING),
    }

    def has_header(self, words: set[str]) -> bool:
        return "date" in words and bool(words & {"staid", "souid"}) and any(f"q_{word}" in words for word in words)

    def has_start(self, source: Source, top: str) -> bool:
        name = PurePath(source.name).name
        return name == "date_timestamp.txt" or (
            name in _NO_SERIES and "EUROPEAN CLIMATE ASSESSMENT" in top[:200].upper()
        )

    def read_parts(self, source: Source, rain: RainOnly | None) -> Iterator[tuple[Cells, Reports]]:
        if PurePath(source.name).name not in (*_NO_SERIES, "date_timestamp.txt"):
            yield from super().read_parts(source, rain)

    def parse(self, cells: Cells) -> Reports:
        reports, keys = super().parse(cells), list(map(header_key, cells.headers))
        for name in reports.numbers.keys() & set(MEASURED):
            if (key := "q" + keys[cells.fields[name].index]) in keys:
                codes = cells.column(keys.index(key))
                reports.numbers[name][pc.equal(codes, "9").to_numpy()] = np.nan
                reports.rejected[name] = pc.not_equal(codes, "0").to_numpy()
        if "station" in cells.fields:
            names, which = factorize_cells(cells["station"])
        else:
            titled = re.search(r"STAID:? *0*(\d+)", "\n".join([*cells.heading.title, file_stem(cells.source)]))
            reports.station = titled[1] if titled else file_stem(cells.source)
            names, which = [reports.station], np.zeros(len(cells.lines), np.int32)
        beside = cells.source.read_beside
        listed = _parse_list(next(filter(None, map(beside, _LISTS)), b"") if beside else b"")
        places = np.array([listed.get(name.lstrip("0"), (np.nan,) * 3) for name in names], float)
        if not np.isnan(places).all():
            reports.numbers = (
                dict(zip(("latitude", "longitude", "elevation"), places[which].T, strict=True)) | reports.numbers
            )
        return reports


@lru_cache(maxsize=1)
def _parse_list(data: bytes) -> dict[str, tuple[float | None, ...]]:
    return {
        station.lstrip("0"): (
            parse_number(latitude, ".", "latitude"),
            parse_number(longitude, ".", "longitude"),
            float(height) if height and float(height) > -999 else None,
        )
        for station, latitude, longitude, height in _LISTED.findall(data.decode("latin-1"))
    }
