"""JEDI's IODA files: netCDF-4 groups (versions 2 and 3), and the flat name@group layout of version 1."""

import pandas as pd

from cycleda.observations.readers.base import Source
from cycleda.observations.readers.ioda.groups import read_groups, split_path
from cycleda.observations.readers.ioda.rows import to_rows
from cycleda.observations.readers.netcdf_file import is_netcdf


def recognises(data: bytes) -> bool:
    """Tell whether a file is netCDF with IODA's layout attribute or groups."""
    return is_netcdf(data) and (b"_ioda_layout" in data or (b"ObsValue" in data and b"MetaData" in data))


def read(source: Source) -> pd.DataFrame:
    """Read the ObsValue group, with its errors, quality marks and any model equivalents."""
    groups = read_groups(source)
    table = to_rows(groups)
    # The root group's own variables only number the dimensions.
    listed = [path for path in groups.listed if split_path(path)[0] or path in groups.used]
    listed.sort(key=lambda path: split_path(path)[0] != "ObsValue")
    source.accounts.count_names("variables", listed, groups.used, "that cycleda does not read")
    return table
