"""Several tables in one file. Each has a dimension of its name, and its columns are called TABLE_COLUMN."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
import xarray as xr
from numpy.typing import NDArray


def bundle(tables: Mapping[str, pd.DataFrame]) -> xr.Dataset:
    filled = {name: table for name, table in tables.items() if len(table)}
    columns = {
        f"{name}_{column}": xr.Variable(name, values.to_numpy(), fastpath=True)
        for name, table in filled.items()
        for column, values in table.items()
    }
    return xr.Dataset(columns, attrs={name: " ".join(table.columns) for name, table in filled.items()})


def unbundle(dataset: xr.Dataset) -> dict[str, dict[str, NDArray[Any]]]:
    return {
        str(name): {column: dataset.variables[f"{name}_{column}"].values for column in dataset.attrs[name].split()}
        for name in dataset.dims
    }
