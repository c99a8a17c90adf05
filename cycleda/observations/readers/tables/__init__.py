"""CSV and other delimited text: the native long form, wide tables, and the downloads of the usual providers."""

import re

import pandas as pd

from cycleda.base.text import detect_encoding
from cycleda.observations.readers.base import Source
from cycleda.observations.readers.tables.cells import read_cells
from cycleda.observations.readers.tables.forms import build_table, parse_reports, read_long_form
from cycleda.observations.readers.tables.headers import MEASURED
from cycleda.observations.readers.tables.providers import find_provider
from cycleda.observations.table import empty_table


def recognises(data: bytes) -> bool:
    """Tell whether a file is text other than XML, HTML or JSON."""
    head = data[:8192].decode(detect_encoding(data) or "latin-1", "replace")
    controls = len(re.findall(r"[\x00-\x08\x0e-\x19\x1c-\x1f]", head))
    markup = head.lstrip("\ufeff \r\n").startswith(("<", "{"))
    return 25 * controls <= len(head) and not markup


def read(source: Source) -> pd.DataFrame:
    """Read a table: as its provider lays it out unless a measurement is mapped, or else in the long or wide form."""
    if not source.options.columns.keys() & {*MEASURED, "value"} and (provider := find_provider(source)):
        return provider.read(source)
    if (cells := read_cells(source)) is None:
        return empty_table()
    return read_long_form(cells) if "value" in cells.fields else build_table(cells, parse_reports(cells))
