"""The netCDF tables that cycleda itself writes, such as a run's observations.nc and feedback.nc."""

import pandas as pd

from cycleda.observations.readers.base import Source
from cycleda.observations.table import COLUMNS, make_table

_ROW_DIMENSION = b"\0\0\0\x03row\0"
_COLUMNS_ATTRIBUTE = b"\0\0\0\x07columns\0"


def recognises(data: bytes) -> bool:
    """Tell whether a file is classic netCDF with the dimension `row` and the attribute `columns`."""
    start = data[:65536]
    return start.startswith(b"CDF") and _ROW_DIMENSION in start and _COLUMNS_ATTRIBUTE in start


def read(source: Source) -> pd.DataFrame:
    """Read the table with all its columns, or raise InputError if it is damaged or is not of observations."""
    from cycleda.base.netcdf import dataset_to_table, decode  # xarray is slow to import

    try:
        stored = dataset_to_table(decode(source.data))
        absent = [name for name in COLUMNS if name not in stored]
        table = None if absent else make_table(**{name: stored[name].array for name in COLUMNS})
    except Exception as error:  # scipy's reader raises whatever a bad header leads it to
        raise source.error("the netCDF table is cut off or damaged. Write or fetch it again.") from error
    if table is None:
        raise source.error(f"the table has no {', '.join(absent)}. Name a table of observations.")
    return pd.concat([table, stored.drop(columns=list(COLUMNS))], axis=1)
