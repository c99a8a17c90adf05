"""Values whose model equivalents were computed elsewhere, and come in the columns hofx_001, hofx_002, ..."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from cycleda.base.errors import InputError
from cycleda.grids.base import Floats
from cycleda.observations.operators import load_operators
from cycleda.observations.rows import Labels, Mask
from cycleda.observations.settings import ObservationSettings
from cycleda.observations.table import OK

_MEMBER = re.compile(r"hofx_\d+")


def member_columns(table: pd.DataFrame) -> list[str]:
    """Return the names of the table's columns of precomputed equivalents."""
    return [name for name in table.columns.tolist() if _MEMBER.fullmatch(name)]


def has_precomputed_hofx(table: pd.DataFrame) -> Mask:
    """Tell which rows come with an equivalent for some member."""
    names = member_columns(table)
    return table[names].notna().to_numpy().any(axis=1) if names else np.full(len(table), False)


def match_ensemble_size(table: pd.DataFrame, size: int, settings: ObservationSettings, name: str) -> pd.DataFrame:
    """Drop one file's equivalents if they are for another number of members, so that our operators replace them.

    Args:
        table: The file's rows.
        size: The number of members.
        settings: They say which variables are wanted.
        name: The file, for messages.

    Raises:
        InputError: A wanted variable has no operator to replace them.
    """
    names = member_columns(table)
    if not names or set(names) == set(_column_names(range(1, size + 1))):
        return table
    variable = Labels.of(table.loc[has_precomputed_hofx(table) & (table["flag"] == OK), "variable"])
    ours = {kind for kind, operator in load_operators().items() if set(operator.table_columns) <= set(table)}
    if stranded := [kind for kind in variable.names if kind not in ours and settings.wants(kind)]:
        raise InputError(
            f"{name}: it has equivalents of {stranded[0]} for {len(names)} members, but ensemble.size is {size}. "
            "Compute them for every member, or leave the variable out with observations.variables."
        )
    return table.drop(columns=names)


def read_precomputed_hofx(table: pd.DataFrame, members: Sequence[int]) -> Floats:
    """Return the equivalents as [member, row], for the members with these numbers, counted from 1.

    Raises:
        InputError: A member has no column.
    """
    if absent := [name for name in _column_names(members) if name not in table]:
        raise InputError(f"observations.sources: the equivalents lack {absent[0]}. Compute them for every member.")
    return table[_column_names(members)].to_numpy(float).T


def _column_names(members: Sequence[int]) -> list[str]:
    return [f"hofx_{member:03d}" for member in members]
