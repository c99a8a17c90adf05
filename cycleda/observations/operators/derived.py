"""Observations that an operator derives from its own, to be assimilated in their place."""

import pandas as pd
import xarray as xr

from cycleda.observations.operators import load_operators
from cycleda.observations.operators.base import ObservationOperator
from cycleda.observations.settings import ObservationSettings


def add_placeholders(table: pd.DataFrame, settings: ObservationSettings) -> pd.DataFrame:
    """Append to a screened table a row without a value for everything that might be derived from it."""
    for operator in _operators_in(table):
        table = operator.add_placeholders(table, settings)
    return table


def derive_observations(table: pd.DataFrame, state: xr.Dataset, settings: ObservationSettings) -> pd.DataFrame:
    """Fill the placeholders of a screened table with the help of one background state, and drop those left empty.

    Rows keep their index. A second call leaves the result as it is, whatever the state.
    """
    for operator in _operators_in(table):
        table = operator.derive(table, state, settings)
    return table


def _operators_in(table: pd.DataFrame) -> list[ObservationOperator]:
    present = set(table["variable"].unique())
    return [operator for name, operator in load_operators().items() if name in present]
