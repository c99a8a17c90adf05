"""Scores combined over cycles."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from cycleda.observations.table import SURFACE_NAMES, UNITS

_CUSTOMARY = {"q": (1e3, "g/kg"), "ps": (1e-2, "hPa"), "mslp": (1e-2, "hPa"), "rh": (1e2, "%"), "x": (1, "")}
_CUSTOMARY |= {"u": (1, "m/s"), "v": (1, "m/s")}


def customary_unit(variable: str) -> tuple[float, str]:
    """The factor from SI to the unit that people read, and that unit."""
    variable = next((plain for plain, name in SURFACE_NAMES.items() if name == variable), variable)
    return _CUSTOMARY.get(variable, (1, UNITS.get(variable, "")))


def pooled(scores: pd.DataFrame, by: Sequence[str]) -> pd.DataFrame:
    """Combine rows as if their values had been scored together. Averaging RMSEs would understate the error."""
    count = scores["count"]
    sums = scores.assign(
        rmse=count * scores["rmse"] ** 2, bias=count * scores["bias"], spread=count * scores["spread"] ** 2
    )
    sums = sums.groupby(list(by), sort=False, dropna=False)[["count", "rmse", "bias", "spread"]].sum(min_count=1)
    total = sums["count"]
    return sums.assign(
        rmse=np.sqrt(sums["rmse"] / total), bias=sums["bias"] / total, spread=np.sqrt(sums["spread"] / total)
    ).reset_index()


def later_half(scores: pd.DataFrame) -> pd.DataFrame:
    """The rows of the later half of the scored cycles, which leaves out the spin-up."""
    cycles = scores["cycle"].unique()
    return scores[scores["cycle"].isin(cycles[len(cycles) // 2 :])]


def headline(scores: pd.DataFrame) -> pd.DataFrame:
    """For each reference and variable, over all levels: each source's RMSE, and the background's spread."""
    total = pooled(
        scores[scores["level_hpa"].isna() & (scores["source"] != "forecast")], ["against", "variable", "source"]
    )
    rows = []
    for (against, variable), group in total.groupby(["against", "variable"], sort=False):
        by_source, (factor, unit) = group.set_index("source"), customary_unit(variable)
        rmse = by_source["rmse"] * factor
        rows.append(
            {"against": against, "variable": variable, "unit": unit}
            | rmse.to_dict()
            | {f"{source}/free": rmse[source] / rmse["free"] for source in ("analysis", "background")}
            | {"spread": by_source.loc["background", "spread"] * factor}
        )
    return pd.DataFrame(rows)
