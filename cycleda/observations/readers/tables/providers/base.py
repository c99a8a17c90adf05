"""What the providers' layouts share."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import PurePath
from typing import ClassVar

import pandas as pd

from cycleda.observations.columns import HEMISPHERES, QUANTITIES
from cycleda.observations.readers.base import Source, join_tables
from cycleda.observations.readers.tables.cells import Cells, read_cells
from cycleda.observations.readers.tables.forms import Reports, build_table, parse_reports
from cycleda.observations.readers.tables.headers import (
    MEASURED,
    SITE_REMEDY,
    Field,
    Heading,
    add_clear_fields,
    add_quality_columns,
    header_key,
    is_unit,
    match_mapped_fields,
)


@dataclass(frozen=True)
class Known:
    """What a provider's column holds: the quantity, its unit unless the file states one, and the codes for no value."""

    quantity: str
    unit: str | None = None
    missing: tuple[float, ...] = ()


@dataclass(frozen=True)
class RainOnly:
    """A request for the rain alone, whose positions a station list may give. `unit` replaces the provider's."""

    unit: str | None = None


class Provider:
    """One provider's layout. A subclass names its columns, and overrides what else differs.

    Attributes:
        columns: What each header holds. Of two for one quantity, the earlier is read.
        platform: The platform of its reports.
        is_daily: Each row is a day, whose hours the file does not state.
        has_own_flags: `parse` reads its columns of quality, so the usual rules for flags do not apply.
    """

    columns: ClassVar[dict[str, Known]] = {}
    platform = "synop"
    is_daily = False
    has_own_flags = False

    def has_header(self, words: set[str]) -> bool:
        """Tell whether the words of a line, in lower case, are this provider's header."""
        return False

    def has_start(self, source: Source, top: str) -> bool:
        """Tell whether a file that has no such header is this provider's, by its first lines."""
        return False

    def read(self, source: Source, rain: RainOnly | None = None) -> pd.DataFrame:
        """Read a file into the observation table, in which rain has `period_hours`.

        Raises:
            InputError: The table is unreadable, or has no position and the option `site` gives none.
        """
        tables = []
        for cells, reports in self.read_parts(source, rain):
            site = source.options.site
            if not (rain or HEMISPHERES.keys() <= reports.numbers.keys() or (site and site.latitude is not None)):
                raise source.error(f"it holds no position. {SITE_REMEDY}")
            reports.platform = self.platform if reports.platform is None else reports.platform
            tables.append(build_table(cells, reports))
        return join_tables(tables)

    def read_parts(self, source: Source, rain: RainOnly | None) -> Iterator[tuple[Cells, Reports]]:
        """Yield the cells and the reports of each table in a file."""
        if cells := self.split(source, rain):
            yield cells, self.parse(cells)

    def split(self, source: Source, rain: RainOnly | None, first_line: int = 1) -> Cells | None:
        """Split a table into cells, as `read_cells` does."""
        known = set(map(header_key, self.columns))
        return read_cells(
            source, partial(self._match, rain=rain), lambda name: self.name_column(name) in known, first_line
        )

    def parse(self, cells: Cells) -> Reports:
        """Parse the cells."""
        return parse_reports(cells, self.is_daily)

    def name_column(self, header: str) -> str:
        """Return the part of a header by which it is found in `columns`, as `header_key` gives it."""
        return header_key(header.partition("(")[0])

    def _match(self, source: Source, heading: Heading, rain: RainOnly | None) -> dict[str, Field]:
        fields, keys = match_mapped_fields(source, heading), list(map(self.name_column, heading.names))
        for name, known in self.columns.items():
            # NDBC's month and minute differ only in their letter case.
            found = [index for index, header in enumerate(heading.names) if header == name]
            found += [index for index, key in enumerate(keys) if key == header_key(name)]
            free = [index for index in found if index not in {field.index for field in fields.values()}]
            if free and known.quantity not in fields:
                stated = heading.units[free[0]] or heading.names[free[0]].partition("(")[2].rstrip(")")
                unit = (stated or known.unit) if QUANTITIES[known.quantity] else None
                fields[known.quantity] = Field(free[0], unit, missing=known.missing)
        if rain:
            fields = {name: field for name, field in fields.items() if name == "precip" or name not in MEASURED}
            if rain.unit and "precip" in fields:
                fields["precip"] = replace(fields["precip"], unit=rain.unit)
        else:
            add_clear_fields(heading, fields)
        for quantity, field in fields.items():
            if not is_unit(quantity, field.unit) and field.unit_column is None and not field.unit_in_cells:
                name = heading.names[field.index]
                raise source.error(f"the unit of '{name}' is not clear. Map the columns, as in columns.{quantity}.")
        if not fields.keys() & {"time", "date"} and not {"year", "month", "day"} <= fields.keys():
            raise source.error("no column is known to hold the time. Name it as columns.time.")
        return fields if self.has_own_flags else add_quality_columns(heading, fields, fields.keys() & set(MEASURED))


def rewrite_source(source: Source, text: str) -> Source:
    """Replace a source's content with an equivalent table, and return it."""
    source.data = text.encode()
    source.options = source.options.model_copy(update={"encoding": None})
    return source


def file_stem(source: Source) -> str:
    """Return a file's name without its folder and endings."""
    return PurePath(source.name).name.partition(".")[0]
