"""NCEP PrepBUFR. The file's DX tables become a program, which a compiled decoder runs on each message."""

import pandas as pd

from cycleda.observations.readers.base import Source
from cycleda.observations.readers.bufr_framing import find_first_message, has_ncep_layout


def recognises(data: bytes) -> bool:
    """Tell whether a file starts with a BUFR message in NCEP's layout."""
    message = find_first_message(data)
    return message is not None and has_ncep_layout(message)


def read(source: Source) -> pd.DataFrame:
    """Read the reports with their errors and quality marks. Precipitation brings the column `period_hours`."""
    from cycleda.observations.readers.prepbufr.levels import read_levels
    from cycleda.observations.readers.prepbufr.rows import to_rows

    return to_rows(read_levels(source), source)
