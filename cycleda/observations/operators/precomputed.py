"""Values whose model equivalents were computed elsewhere, and come in the columns hofx_001, hofx_002, ..."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from cycleda.base.errors import InputError
from cycleda.grids.base import Floats
from cycleda.observations.operators.conventional import OPERATORS
from cycleda.observations.rows import Labels, Mask
from cycleda.observations.settings import ObservationSettings
from cycleda.observations.table import BEAM, OK

_MEMBER = re.compile(r"hofx_\d+")


def member_columns(table: pd.DataFrame) -> list[str]:
    return [name for name in table.columns.tolist() if _MEMBER.fullmatch(name)]


def has_precomputed_hofx(table: pd.DataFrame) -> Mask:
    names = member_columns(table)
    return table[names].notna().to_numpy().any(axis=1) if names else np.full(len(table), False)


def match_ensemble_size(table: pd.DataFrame, size: int, settings: ObservationSettings, name: str) -> pd.DataFrame:
    """One file's table, less its equivalents if they are another ensemble's and our operators can replace them."""
    names = member_columns(table)
    if not names or set(names) == set(_names(range(1, size + 1))):
        return table
    variable = Labels.of(table.loc[has_precomputed_hofx(table) & (table["flag"] == OK), "variable"])
    ours = set(OPERATORS) - (set() if set(BEAM) <= set(table) else {"radial_velocity"})
    if stranded := [kind for kind in variable.names if kind not in ours and settings.wants(kind)]:
        raise InputError(
            f"{name}: it has equivalents of {stranded[0]} for {len(names)} members, but ensemble.size is {size}. "
            "Compute them for every member, or leave the variable out with observations.variables."
        )
    return table.drop(columns=names)


def read_precomputed_hofx(table: pd.DataFrame, members: Sequence[int]) -> Floats:
    """As [member, row], for the members with these numbers."""
    if absent := [name for name in _names(members) if name not in table]:
        raise InputError(f"observations.sources: the equivalents lack {absent[0]}. Compute them for every member.")
    return table[_names(members)].to_numpy(float).T


def _names(members: Sequence[int]) -> list[str]:
    return [f"hofx_{member:03d}" for member in members]
