"""CSV and other delimited text: the native long form, and wide tables with a column for each quantity."""

import re

import pandas as pd

from cycleda.base.text import marked_encoding
from cycleda.observations.readers.base import Source
from cycleda.observations.readers.tables.cells import read_cells
from cycleda.observations.readers.tables.forms import long_form, wide_form
from cycleda.observations.table import empty_table


def recognises(data: bytes) -> bool:
    head = data[:8192].decode(marked_encoding(data) or "latin-1", "replace")
    controls = len(re.findall(r"[\x00-\x08\x0e-\x19\x1c-\x1f]", head))
    markup = head.lstrip("\ufeff \r\n").startswith(("<", "{"))
    return 25 * controls <= len(head) and not markup


def read(source: Source) -> pd.DataFrame:
    cells = read_cells(source)
    if cells is None:
        return empty_table()
    return long_form(cells) if "value" in cells.fields else wide_form(cells)
