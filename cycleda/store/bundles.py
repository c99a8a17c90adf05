"""Several tables in one file. Each has a dimension of its name, and its columns are called TABLE_COLUMN."""

from collections.abc import Mapping

import pandas as pd
import xarray as xr


def bundle_tables(tables: Mapping[str, pd.DataFrame]) -> xr.Dataset:
    """Pack the tables that are not empty into one Dataset. An attribute of each table's name lists its columns."""
    filled = {name: table for name, table in tables.items() if len(table)}
    columns = {
        f"{name}_{column}": xr.Variable(name, values.to_numpy(), fastpath=True)
        for name, table in filled.items()
        for column, values in table.items()
    }
    return xr.Dataset(columns, attrs={name: " ".join(table.columns) for name, table in filled.items()})
