"""Scores combined over cycles."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from cycleda.observations.operators import variable_units
from cycleda.observations.table import SURFACE_NAMES
from cycleda.verification.measures import MEASURES

_CUSTOMARY = {"q": (1e3, "g/kg"), "ps": (1e-2, "hPa"), "mslp": (1e-2, "hPa"), "rh": (1e2, "%"), "x": (1, "")}
_CUSTOMARY |= {"u": (1, "m/s"), "v": (1, "m/s"), "w": (1, "m/s"), "omega": (1, "Pa/s")}
_CUSTOMARY |= dict.fromkeys(("precip", "monthly_precip", "tpw"), (1, "mm"))
_CUSTOMARY |= dict.fromkeys(("td2m", "tskin", "sst"), (1, "K"))
_NUMBERS = ("reference", "value", "difference", "low", "high")


def customary_unit(variable: str) -> tuple[float, str]:
    """The factor from SI to the unit that people read, and that unit."""
    variable = next((plain for plain, name in SURFACE_NAMES.items() if name == variable), variable)
    return _CUSTOMARY.get(variable) or (1, variable_units().get(variable, ""))


def in_customary_units(scores: pd.DataFrame) -> pd.DataFrame:
    """Rows of one score each, with the column `unit` after `variable`."""
    units = [customary_unit(variable) for variable in scores["variable"]]
    has_unit = [name in MEASURES and MEASURES[name].has_unit for name in scores["score"]]
    factors = np.where(has_unit, [factor for factor, _ in units], 1)
    scaled = scores.assign(**{name: scores[name] * factors for name in _NUMBERS if name in scores})
    scaled.insert(scores.columns.get_loc("variable") + 1, "unit", [unit for _, unit in units])
    return scaled


def widened(scores: pd.DataFrame, values: str = "value") -> pd.DataFrame:
    """A column for each score, for reading. The labels become text, and those that are always empty are left out."""
    labels = [name for name in scores.columns if name not in (*_NUMBERS, values, "score", "p_value", "verdict")]
    rows: dict[tuple[object, ...], dict[object, object]] = {}
    for *key, score, value in scores[[*labels, "score", values]].itertuples(index=False):
        rows.setdefault(tuple(map(as_label, labels, key)), {})[score] = value
    table = pd.DataFrame([dict(zip(labels, key, strict=True)) | row for key, row in rows.items()])
    return table.loc[:, (table.notna() & (table != "")).any()]


def as_label(name: str, value: Any) -> str | int:
    if name == "count":
        return int(value)
    if pd.isna(value):
        return ""
    return f"{value:g}" if isinstance(value, float) else f"{value:%Y-%m-%d %H:%M}" if name == "time" else str(value)


def pool_scores(scores: pd.DataFrame, by: Sequence[str]) -> pd.DataFrame:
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
    total = pool_scores(
        scores[scores["level_hpa"].isna() & (scores["source"] != "forecast")], ["against", "variable", "source"]
    )
    total = total.sort_values("against", key=lambda names: names.map({"truth": 0, "withheld": 1}), kind="stable")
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
