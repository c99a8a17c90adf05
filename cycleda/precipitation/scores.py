"""Muto and Kotsuki's scores, from rows of day, station, position, value and each method's estimate of it."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from cycleda.grids.base import Floats
from cycleda.verification.bootstrap import MIN_CYCLES, bootstrap_interval
from cycleda.verification.metrics import METRICS, kendall_tau
from cycleda.verification.sums import Pairs, continuous_sums

WET_MM = 0.5  # gauges do not measure less precisely


def score_table(rows: pd.DataFrame, methods: Sequence[str]) -> pd.DataFrame:
    """Score each method's cross-validated estimates, and the first guess.

    Args:
        rows: Usable gauge totals, with the columns `background`, and NAME, NAME_lower and NAME_upper for each method.
        methods: Those names.

    Returns:
        A row for each: rmsd, mad and bias in mm; Kendall's tau of the wet totals; the shares of all and of wet totals
        that lie inside the interval; and the mean of each monthly spatial score.
    """
    lines, months, observed = [], monthly_totals(rows, [*methods, "background"]), rows["value"]
    for name in (*methods, "background"):
        lower, upper = (rows.get(f"{name}_{end}", observed * np.nan) for end in ("lower", "upper"))
        # Bounds are stored in single precision.
        inside = observed.astype(lower.dtype).between(lower, upper).astype(float).where(lower.notna())
        lines.append(
            {"method": name, "count": len(rows)}
            | _evaluate(_pairs(rows, name), rmsd="rmse", mad="mad", bias="bias")
            | {"tau": _tau(rows, name), "inside": inside.mean(), "inside_wet": inside[observed >= WET_MM].mean()}
            | spatial_scores(months, name).mean().add_prefix("monthly_").to_dict()
        )
    return pd.DataFrame(lines)


def monthly_totals(rows: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """Sum `value` and the named estimates by month, for the stations that have every day of it."""
    groups = rows.groupby([_month(rows), "station", "latitude"])[["value", *names]]
    totals = groups.sum()
    return totals[groups.size() == totals.index.get_level_values("month").days_in_month].reset_index()


def spatial_scores(months: pd.DataFrame, name: str) -> pd.DataFrame:
    """Score an estimate's monthly totals across stations (Muto and Kotsuki, equations 13 to 15).

    Returns:
        A row for each month: RMSD and MAD in mm, weighted by the cosine of latitude, and Pearson's r.
    """
    scores = {
        month: _evaluate(_pairs(part, name, np.cos(np.radians(part["latitude"].to_numpy()))), rmsd="rmse", mad="mad")
        | _evaluate(_pairs(part, name), r="correlation")
        for month, part in months.groupby("month")
    }
    return pd.DataFrame(list(scores.values()), list(scores), ["rmsd", "mad", "r"], float)


def compute_gains(rows: pd.DataFrame, method: str, baseline: str) -> pd.DataFrame:
    """Measure how much better a method is than a baseline, with 95 % intervals from a block bootstrap of months.

    Returns:
        Rows of score, gain, low and high, in which positive is better. A score with too few months has no row.
    """
    months, parts = monthly_totals(rows, [method, baseline]), dict(list(rows.groupby(_month(rows))))

    def by_month(name: str) -> pd.DataFrame:
        sums = [continuous_sums(_pairs(part, name)) | {"tau": _tau(part, name)} for part in parts.values()]
        return pd.DataFrame(sums, list(parts)).join(spatial_scores(months, name))

    def lower_by(power: float) -> Callable[[Floats], Floats]:
        return lambda sums: 100 * (1 - (sums[0] / sums[1]) ** power)

    ours, theirs, lines = by_month(method), by_month(baseline), []
    for label, column, statistic in (
        ("daily RMSD, % lower", "square", lower_by(0.5)),
        ("daily MAD, % lower", "absolute", lower_by(1)),
        ("monthly RMSD, % lower", "rmsd", lower_by(1)),
        ("monthly MAD, % lower", "mad", lower_by(1)),
        ("tau within a month, hundredths higher", "tau", lambda sums: 100 * (sums[0] - sums[1]) / sums[2]),
    ):
        sums = pd.concat([ours[column], theirs[column]], axis=1).dropna().assign(months=1.0).to_numpy()
        if len(sums) >= MIN_CYCLES:
            with np.errstate(all="ignore"):
                interval = bootstrap_interval(statistic, sums.T[:, None], (len(sums),))
            lines.append((label, interval.value[0], interval.low[0], interval.high[0]))
    return pd.DataFrame(lines, columns=["score", "gain", "low", "high"])


def station_gains(rows: pd.DataFrame, method: str, baseline: str) -> pd.DataFrame:
    """Compare a method with a baseline at each station.

    Returns:
        Each station's position, its number of wet days, and the gain in MAD (mm) and, from 10 wet days on, in Kendall's
        tau. Positive is better.
    """
    gain = (rows[baseline] - rows["value"]).abs() - (rows[method] - rows["value"]).abs()
    stations = rows.assign(mad=gain, wet=rows["value"] >= WET_MM).groupby(["station", "latitude", "longitude"])
    table = stations.agg({"mad": "mean", "wet": "sum"}).assign(tau=np.nan)
    for station in table.index[table["wet"] >= 10]:
        part = stations.get_group(station)
        table.loc[station, "tau"] = _tau(part, method) - _tau(part, baseline)
    return table.reset_index()


def _month(rows: pd.DataFrame) -> pd.Series:
    return rows["day"].dt.to_period("M").rename("month")


def _pairs(rows: pd.DataFrame, name: str, weights: Floats | None = None) -> Pairs:
    return Pairs(rows[name].to_numpy(), rows["value"].to_numpy(), weights)


def _evaluate(pairs: Pairs, **measures: str) -> dict[str, float]:
    sums = continuous_sums(pairs)
    return {label: float(METRICS[name](sums)) for label, name in measures.items()}


def _tau(rows: pd.DataFrame, name: str) -> float:
    return kendall_tau(_pairs(rows, name, (rows["value"].to_numpy() >= WET_MM).astype(float)))
