"""WMO BUFR, editions 3 and 4. ecCodes unpacks the messages, and reports of the same layout are interpreted together."""

import pandas as pd

from cycleda.observations.readers.base import Source, join_tables
from cycleda.observations.readers.bufr_framing import find_first_message, has_ncep_layout
from cycleda.observations.readers.wmo_bufr.radiances import take_radiance_rows
from cycleda.observations.readers.wmo_bufr.rows import to_rows
from cycleda.observations.readers.wmo_bufr.unpacking import unpack_reports


def recognises(data: bytes) -> bool:
    """Tell whether a file starts with a BUFR message that is not in NCEP's layout."""
    message = find_first_message(data)
    return message is not None and not has_ncep_layout(message)


def read(source: Source) -> pd.DataFrame:
    """Read the reports of the kinds that are known, with a warning for the others."""
    groups = unpack_reports(source)
    radiances = take_radiance_rows(groups, source)
    return join_tables([to_rows(groups, source), radiances]) if len(radiances) else to_rows(groups, source)
