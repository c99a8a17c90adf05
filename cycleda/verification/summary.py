"""Scores combined over cycles."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from cycleda.observations.operators import variable_units
from cycleda.observations.table import SURFACE_NAMES
from cycleda.verification.metrics import METRICS, scores_to_sums

_CUSTOMARY = {"q": (1e3, "g/kg"), "ps": (1e-2, "hPa"), "mslp": (1e-2, "hPa"), "rh": (1e2, "%"), "x": (1, "")}
_CUSTOMARY |= {"u": (1, "m/s"), "v": (1, "m/s"), "w": (1, "m/s"), "omega": (1, "Pa/s")}
_CUSTOMARY |= dict.fromkeys(("precip", "monthly_precip", "tpw"), (1, "mm"))
_CUSTOMARY |= dict.fromkeys(("td2m", "tskin", "sst"), (1, "K"))
_NUMBERS = ("reference", "value", "difference", "low", "high")


def customary_unit(variable: str) -> tuple[float, str]:
    """Return the factor from a variable's SI unit to the one that people read, and that unit's name."""
    variable = next((plain for plain, name in SURFACE_NAMES.items() if name == variable), variable)
    return _CUSTOMARY.get(variable) or (1, variable_units().get(variable, ""))


def to_customary_units(scores: pd.DataFrame) -> pd.DataFrame:
    """Convert rows of one score each from SI to customary units, adding `unit` after `variable`."""
    units = [customary_unit(variable) for variable in scores["variable"]]
    has_unit = [name in METRICS and METRICS[name].has_unit for name in scores["score"]]
    factors = np.where(has_unit, [factor for factor, _ in units], 1)
    scaled = scores.assign(**{name: scores[name] * factors for name in _NUMBERS if name in scores})
    scaled.insert(scores.columns.get_loc("variable") + 1, "unit", [unit for _, unit in units])
    return scaled


def pivot_scores(scores: pd.DataFrame, values: str = "value") -> pd.DataFrame:
    """Pivot rows of one score each into a column for each score, filled from the column `values`.

    The result is for reading: the labels become text, and those that are always empty are left out.
    """
    labels = [name for name in scores.columns if name not in (*_NUMBERS, values, "score", "p_value", "verdict")]
    rows: dict[tuple[object, ...], dict[object, object]] = {}
    for *key, score, value in scores[[*labels, "score", values]].itertuples(index=False):
        rows.setdefault(tuple(map(format_label, labels, key)), {})[score] = value
    table = pd.DataFrame([dict(zip(labels, key, strict=True)) | row for key, row in rows.items()])
    return table.loc[:, (table.notna() & (table != "")).any()]


def format_label(name: str, value: Any) -> str | int:
    """Format the value of a label column for display. A missing one is empty."""
    if name == "count":
        return int(value)
    if pd.isna(value):
        return ""
    return f"{value:g}" if isinstance(value, float) else f"{value:%Y-%m-%d %H:%M}" if name == "time" else str(value)


def pool_scores(scores: pd.DataFrame, by: Sequence[str]) -> pd.DataFrame:
    """Combine rows of count, rmse, bias and spread as if their values had been scored together.

      rmse = sqrt(sum(n_i rmse_i^2) / sum(n_i))

    Averaging the RMSEs would understate the error. Spread is pooled in the same way, and bias linearly.

    Args:
        scores: Rows of a run's scores.
        by: The columns whose values define a row of the result.
    """
    count = scores["count"]
    sums = scores.assign(
        rmse=count * scores["rmse"] ** 2, bias=count * scores["bias"], spread=count * scores["spread"] ** 2
    )
    sums = sums.groupby(list(by), sort=False, dropna=False)[["count", "rmse", "bias", "spread"]].sum(min_count=1)
    total = sums["count"]
    return sums.assign(
        rmse=np.sqrt(sums["rmse"] / total), bias=sums["bias"] / total, spread=np.sqrt(sums["spread"] / total)
    ).reset_index()


def drop_spin_up(scores: pd.DataFrame) -> pd.DataFrame:
    """Select the rows of the later half of the scored cycles, which leaves out the spin-up."""
    cycles = scores["cycle"].unique()
    return scores[scores["cycle"].isin(cycles[len(cycles) // 2 :])]


def headline_scores(scores: pd.DataFrame) -> pd.DataFrame:
    """Summarise a run's scores over all levels, in customary units.

    Returns:
        A row for each reference and variable, with each source's RMSE, the ratios analysis/free and background/free,
        and the background's spread.
    """
    all_levels = scores[scores["level_hpa"].isna() & (scores["source"] != "forecast")]
    total = pool_scores(all_levels, ["against", "variable", "source"])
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


def robust_scores(scores: pd.DataFrame) -> pd.DataFrame:
    """Set the RMSE without gross errors beside the plain one, over all levels and in customary units.

    Args:
        scores: Rows of a run's stored scores, with all their columns. Those that an earlier release wrote, which did
            not look for gross errors, are left out.

    Returns:
        A row for each withheld variable, with the numbers of its values and of the gross ones, and with both RMSEs of
        each source.
    """
    overall = scores["level_hpa"].isna() & (scores["platform"] == "") & (scores["region"] == "")
    sums = scores_to_sums(scores[overall & scores["gross"].notna() & (scores["source"] != "forecast")])
    rows = []
    for variable, own in sums.groupby("variable", sort=False):
        totals, (factor, unit) = own.groupby("source", sort=False).sum(numeric_only=True), customary_unit(variable)
        counts = {"values": int(totals["count"].max()), "gross": int(totals["gross"].max())}
        rmse = {
            label: factor * float(METRICS[name](total))
            for source, total in totals.iterrows()
            for label, name in ((source, "rmse"), (f"{source} robust", "robust_rmse"))
        }
        rows.append({"variable": variable, "unit": unit} | counts | rmse)
    return pd.DataFrame(rows)
