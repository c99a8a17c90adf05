"""CSV and other delimited text: the native long form, and wide tables with a column for each quantity."""

import re

import pandas as pd

from cycleda.base.text import detect_encoding
from cycleda.observations.readers.base import Source
from cycleda.observations.readers.tables.cells import read_cells
from cycleda.observations.readers.tables.forms import read_long_form, read_wide_form
from cycleda.observations.table import empty_table


def recognises(data: bytes) -> bool:
    """Tell whether a file is text other than XML, HTML or JSON."""
    head = data[:8192].decode(detect_encoding(data) or "latin-1", "replace")
    controls = len(re.findall(r"[\x00-\x08\x0e-\x19\x1c-\x1f]", head))
    markup = head.lstrip("\ufeff \r\n").startswith(("<", "{"))
    return 25 * controls <= len(head) and not markup


def read(source: Source) -> pd.DataFrame:
    """Read a table, in the long form if it has a `value` column and otherwise in the wide form."""
    cells = read_cells(source)
    if cells is None:
        return empty_table()
    return read_long_form(cells) if "value" in cells.fields else read_wide_form(cells)
