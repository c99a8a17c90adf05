"""Rows of scores for each group of a reference.

Bias is the estimate minus the reference. Spread is the root of the mean ensemble variance, with k - 1 as divisor.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cycleda.grids.base import Floats
from cycleda.observations.qc.gross_check import GROSS
from cycleda.observations.qc.screening import WITHHELD
from cycleda.verification.references import Group, Reference

COLUMNS = ("source", "lead_hours", "against", "variable", "level_hpa", "count", "rmse", "bias", "spread")
ROBUST_COLUMNS = ("robust_rmse", "gross")
ALL_COLUMNS = (*COLUMNS, "mad", "platform", "region", *ROBUST_COLUMNS)
TEXT_COLUMNS = ("source", "against", "variable", "platform", "region", "station")

Rows = dict[str, NDArray[Any]]


def error_scores(source: str, lead_hours: float, reference: Reference, estimate: Floats, spread: Floats) -> Rows:
    """Compute the RMSE, bias, spread and mean absolute difference of an estimate in each group.

    Args:
        source: The estimate's label, such as "background".
        lead_hours: Its forecast lead.
        reference: What it is verified against.
        estimate: Its equivalent of each verifying value [value].
        spread: The ensemble's standard deviation there [value], or NaN.

    Returns:
        Column -> values [group], labels included. Scores are in the variable's SI unit. Against withheld values
        `gross` counts the gross errors and `robust_rmse` is the RMSE without them. Otherwise both are NaN.
    """
    means, error, table = reference.grouping.means, estimate - reference.values, reference.table
    robust, gross = np.full((2, len(reference.grouping.groups)), np.nan)
    if reference.against == WITHHELD and table is not None:
        share = means(table[GROSS].to_numpy())
        square = means(np.where(table[GROSS] > 0, 0, error**2))
        robust, gross = (
            np.sqrt(square / np.where(share < 1, 1 - share, np.nan)),
            np.rint(share * reference.grouping.counts),
        )
    return label_columns(source, lead_hours, reference) | {
        "rmse": np.sqrt(means(error**2)),
        "bias": means(error),
        "spread": np.sqrt(means(spread**2)),
        "mad": means(np.abs(error)),
        "robust_rmse": robust,
        "gross": gross,
    }


def label_columns(source: str, lead_hours: float, reference: Reference) -> Rows:
    """Make the columns [group] that label a reference's rows of scores, and their counts."""
    groups = reference.grouping.groups
    shared = {"source": source, "lead_hours": float(lead_hours), "against": reference.against}
    return (
        {name: np.full(len(groups), value) for name, value in shared.items()}
        | {name: np.array(values) for name, values in zip(Group._fields, zip(*groups, strict=True), strict=True)}
        | {"count": reference.grouping.counts}
    )


def join_rows(parts: Iterable[Mapping[str, Any]], names: Iterable[str] | None = None) -> pd.DataFrame:
    """Join blocks of rows, or single rows, into a table of the columns `names`, by default those of the first."""
    listed = list(parts)
    columns = {}
    for name in names or (listed[0] if listed else ()):
        columns[name] = np.concatenate([np.atleast_1d(part[name]) for part in listed] or [empty_column(name)])
    return pd.DataFrame(columns)


def empty_column(name: str) -> NDArray[Any]:
    """Make an empty array of the type that this column of scores has."""
    return np.empty(0, str if name in TEXT_COLUMNS else int if name == "count" else float)
