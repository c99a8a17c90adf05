"""Station lists, and the positions that gauge tables hold themselves."""

import re
import unicodedata
from collections.abc import Iterable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from cycleda.base.text import restore_cell
from cycleda.grids.base import Floats
from cycleda.observations.readers.archives import load_source, unpack
from cycleda.observations.readers.base import Source
from cycleda.observations.readers.tables.cells import Cells, factorize_cells, read_cells
from cycleda.observations.readers.tables.headers import Field, Heading, is_unit
from cycleda.observations.readers.tables.numbers import apply_hemisphere, detect_decimal_mark, parse_number
from cycleda.observations.readers.tables.words import NO_VALUE
from cycleda.precipitation.gauges import ghcn, headers
from cycleda.precipitation.gauges.reports import format_stations
from cycleda.precipitation.settings import GaugeSource

POSITION = ("latitude", "longitude")


class Stations:
    """A station list.

    Attributes:
        name: Its file, for messages.
        table: Latitude, longitude and the hours after 00 UTC at which a day ends, indexed by station.
    """

    def __init__(self, name: str, table: pd.DataFrame) -> None:
        self.name, self.table = name, table
        loose = pd.Series(table.index, map(_normalise_name, table.index))
        self._loose = loose[~loose.index.duplicated(keep=False)].to_dict()
        self._exact = set(table.index)

    def find(self, name: str) -> str | None:
        """Return the list's spelling of a name, or None if it is not listed.

        A spreadsheet may have put the name in another case, or made a number of it.
        """
        return name if name in self._exact else self._loose.get(_normalise_name(name))


def _normalise_name(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold().removesuffix(".0").lstrip("0")


def read_stations(path: Path, settings: GaugeSource) -> Stations:
    """Read a station list, in CSV or in GHCN-Daily's format.

    Raises:
        InputError: It is empty, lacks a column, or has differing rows for one station.
    """
    file = load_source(path, settings.read_options())
    tables = [table for source in unpack(file) if (table := _read_list(source, settings)) is not None]
    if not tables:
        raise file.error("the station list is empty. Check the file.")
    table = pd.concat(tables).drop_duplicates().set_index("station")
    if table.index.has_duplicates:
        twice = format_stations(table.index[table.index.duplicated()])
        raise file.error(f"the list has rows that differ for the same station: {twice}. Keep one of each.")
    return Stations(str(path), table)


def _read_list(source: Source, settings: GaugeSource) -> pd.DataFrame | None:
    if ghcn.is_station_list(source.data):
        table = ghcn.read_station_list(source)
    else:

        def match(source: Source, heading: Heading) -> dict[str, Field]:
            fields = headers.match_columns(source, heading.names, heading.units, settings.columns)
            headers.require_columns(
                source, heading.names, fields, ["station", "latitude", "longitude"], settings.columns
            )
            return {name: field for name, field in fields.items() if name in ("station", *POSITION, "day_ends")}

        cells = read_cells(source, match, partial(headers.is_known, mapping=settings.columns))
        if cells is None:
            return None
        mark = detect_decimal_mark(cells, {name: cells.fields[name].index for name in POSITION})
        columns = {"station": parse_names(cells), **parse_positions(cells, mark), "hours": parse_day_ends(cells)}
        table = pd.DataFrame(columns)[cells.keep]
        cells.account(len(table), {})
        source.accounts.close(source.name)
    source.report_damage()
    return table


def parse_names(cells: Cells) -> pd.api.extensions.ExtensionArray:
    """Read the station column as text [row]."""
    texts, which = factorize_cells(cells["station"])
    return pd.array([restore_cell(text) for text in texts], dtype="str").take(which)


def parse_positions(cells: Cells, mark: str) -> dict[str, Floats]:
    """Parse the latitude and longitude columns into degrees [row], leaving out the rows that are bad.

    Args:
        cells: The table. It may hold decimal degrees, or degrees, minutes and seconds as in 43°21'57"N, +43:21:57 and
            432157N.
        mark: Its decimal mark.
    """
    degrees: dict[str, Floats] = {}
    for name, limit in zip(POSITION, (90, 360), strict=True):
        texts, which = factorize_cells(cells[name])
        unit = cells.fields[name].unit if is_unit(name, cells.fields[name].unit) else None
        angles = [np.nan if text.casefold() in NO_VALUE else parse_number(text, mark, name, unit) for text in texts]
        bad = np.array([angle is None or abs(angle) > limit for angle in angles])[which]
        cells.leave_out(cells.fields[name].index, bad, f"is not a {name}", "Write it in degrees, as -8.42 or 082517W")
        degrees[name] = apply_hemisphere(cells, name, np.array(angles, float)[which])
    return degrees


def parse_day_ends(cells: Cells) -> Floats:
    """Parse the column day_ends, written as 7, 7h or 07:30, into hours [row]. They are NaN where not given."""
    if "day_ends" not in cells.fields:
        return np.full(len(cells.lines), np.nan)
    texts, which = factorize_cells(cells["day_ends"])
    hours = np.array(list(_parse_hours(texts)))[which]
    remedy = "Write the hours after 00 UTC of the date, from 0 to 48"
    cells.leave_out(cells.fields["day_ends"].index, hours > 48, "is not an hour", remedy)
    return hours


def _parse_hours(texts: Iterable[str]) -> Iterable[float]:
    for text in texts:
        if found := re.fullmatch(r"(\d\d?(?:[.,]\d+)?) *h?|(\d\d?):([0-5]\d)(?::00)?", text.casefold()):
            yield float(found[1].replace(",", ".")) if found[1] else int(found[2]) + int(found[3]) / 60
        else:
            yield np.nan if text.casefold() in NO_VALUE else np.inf
