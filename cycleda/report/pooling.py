"""A run's tables pooled over its cycles."""

import numpy as np
import pandas as pd

from cycleda.verification.bootstrap import brier_skill, summarise_scores
from cycleda.verification.metrics import scores_to_sums

# The scores that each stored table gives.
METRICS_BY_TABLE = {
    "scores": ("rmse", "bias", "mad", "spread", "spread_over_rmse"),
    "crps": ("crps", "crps_fair"),
    "amounts": ("rmse", "bias", "mad", "correlation"),
    "events": ("ets", "frequency_bias", "pod", "far", "csi", "pofd"),
    "fractions": ("fss", "brier"),
}
METRICS_BY_SUMS = METRICS_BY_TABLE | {"robust": ("robust_rmse",)}
LABELS = ("source", "lead_hours", "against", "variable", "level_hpa", "platform", "region", "threshold", "width")


def tables_to_sums(tables: dict[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    """Turn a run's stored tables into sums that add up over cycles, with the same label columns in all.

    The free run's lead grows with every cycle, so it is left empty. The scores that have a robust RMSE also make the
    table `robust`.
    """
    rain = {"variable": "precip", "level_hpa": np.nan, "platform": "", "region": ""}
    sums = {
        kind: (scores_to_sums(table) if kind in ("scores", "crps") else table.assign(**rain)).assign(
            lead_hours=table["lead_hours"].mask(table["source"] == "free")
        )
        for kind, table in tables.items()
        if kind in METRICS_BY_TABLE and len(table)
    }
    if "gross" in sums.get("scores", ()) and len(robust := sums["scores"].dropna(subset="gross")):
        sums["robust"] = robust
    return sums


def present_labels(table: pd.DataFrame) -> list[str]:
    """List the label columns that a table has, which together define its groups."""
    return [name for name in LABELS if name in table]


def pool_tables(tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """Pool a run's stored tables into a row for each group and score, with its bootstrap interval.

    Scores are in SI units. The Brier skill is against the free run.
    """
    parts = []
    for kind, sums in tables_to_sums(tables).items():
        parts.append(summarise_scores(sums, by := present_labels(sums), METRICS_BY_SUMS[kind]))
        if kind == "fractions" and len(free := sums[sums["source"] == "free"]):
            for (source, lead), own in sums[sums["source"] != "free"].groupby(["source", "lead_hours"]):
                parts.append(brier_skill(own, free.assign(source=source, lead_hours=lead), by))
    filled = [part.sort_values("lead_hours", kind="stable") for part in parts if len(part)] or [pd.DataFrame()]
    return pd.concat(filled, ignore_index=True).reindex(columns=[*LABELS, "score", "count", "value", "low", "high"])


def pool_ranks(ranks: pd.DataFrame) -> pd.DataFrame:
    """Sum the rank histograms over cycles. Cycles that lost members have fewer ranks, and are left out."""
    complete = ranks[ranks["members"] == ranks["members"].max()]
    by = ["source", "lead_hours", "against", "variable", "rank"]
    return complete.groupby(by, sort=False, as_index=False)["cases"].sum()


def monthly_totals(amounts: pd.DataFrame, interval: pd.Timedelta) -> pd.DataFrame:
    """Sum the mean forecast and observed precipitation over each month's verified intervals.

    Returns:
        Rows of source, lead_hours, against, month, the two totals in mm, and `coverage`, the intervals' share of the
        month.
    """
    month = (amounts["cycle"] - interval / 2).dt.tz_convert(None).dt.to_period("M")
    means = {name: amounts[name] / amounts["weight"] for name in ("forecast", "observed")}
    table = tables_to_sums({"amounts": amounts})["amounts"].assign(
        month=month.astype(str), coverage=interval / pd.Timedelta(days=1) / month.dt.days_in_month, **means
    )
    groups = table.groupby(["source", "lead_hours", "against", "month"], sort=False, dropna=False, as_index=False)
    return groups[["coverage", "forecast", "observed"]].sum()


def pool_impact(stations: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    """Average the observation impact over the cycles that have it, from the most helpful to the most harmful.

    Args:
        stations: Each cycle's impacts by platform, station and variable.
        by: The columns to group by. With "station", the rows keep its last position.
    """
    table = stations.groupby(by, as_index=False).agg(
        count=("count", "sum"),
        helped=("helped", "sum"),
        impact=("impact", "sum"),
        **({name: (name, "last") for name in ("latitude", "longitude")} if "station" in by else {}),
    )
    return table.assign(impact=table["impact"] / stations["cycle"].nunique()).sort_values("impact", ignore_index=True)
