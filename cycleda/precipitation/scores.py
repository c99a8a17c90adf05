"""Muto and Kotsuki's scores, from rows of day, station, position, value and each method's estimate of it."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.stats import kendalltau

from cycleda.grids.base import Floats

WET_MM = 0.5  # gauges do not measure less precisely
_RESAMPLES = 2000
_FEWEST_MONTHS = 6


def score_table(rows: pd.DataFrame, methods: Sequence[str]) -> pd.DataFrame:
    """A row for each method, and one for the first guess."""
    lines, months, observed = [], monthly_totals(rows, [*methods, "background"]), rows["value"].to_numpy()
    wet = observed >= WET_MM
    for name in (*methods, "background"):
        estimate = rows[name].to_numpy(float)
        lower, upper = (rows.get(f"{name}_{end}", np.nan) for end in ("lower", "upper"))
        inside = np.where(np.isnan(lower), np.nan, (lower <= rows["value"]) & (rows["value"] <= upper))
        lines.append(
            {"method": name, "count": len(rows)}
            | {
                "rmsd": np.sqrt(np.mean((estimate - observed) ** 2)),
                "mad": np.abs(estimate - observed).mean(),
                "bias": (estimate - observed).mean(),
                "tau": _tau(estimate, observed),
                "inside": inside.mean(),
                "inside_wet": inside[wet].mean() if wet.any() else np.nan,
            }
            | spatial_scores(months, name).mean().add_prefix("monthly_").to_dict()
        )
    return pd.DataFrame(lines)


def monthly_totals(rows: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """Of the stations that have every day of a month."""
    groups = rows.groupby([_month(rows), "station", "latitude"])[["value", *names]]
    totals = groups.sum()
    whole = groups.size() == totals.index.get_level_values("month").days_in_month
    return totals[whole].reset_index()


def spatial_scores(months: pd.DataFrame, name: str) -> pd.DataFrame:
    """Their equations 13 to 15, for each month: RMSD and MAD weighted by the cosine of latitude, and Pearson's r."""
    weight, error = np.cos(np.radians(months["latitude"])), months[name] - months["value"]
    x, y = (months[column] - months.groupby("month")[column].transform("mean") for column in (name, "value"))
    terms = {"weight": weight, "square": weight * error**2, "size": weight * error.abs(), "xy": x * y}
    sums = pd.DataFrame(terms | {"xx": x * x, "yy": y * y}).groupby(months["month"]).sum()
    return pd.DataFrame(
        {
            "rmsd": np.sqrt(sums["square"] / sums["weight"]),
            "mad": sums["size"] / sums["weight"],
            "r": sums["xy"] / np.sqrt(sums["xx"] * sums["yy"]),
        }
    )


def gains(rows: pd.DataFrame, method: str, baseline: str) -> pd.DataFrame:
    """How much better a method is, with a 95 % interval from resampling whole months. Empty with too few of them."""
    month, months = _month(rows), monthly_totals(rows, [method, baseline])
    if month.nunique() < _FEWEST_MONTHS:
        return pd.DataFrame()

    def by_month(name: str) -> pd.DataFrame:
        error = rows[name] - rows["value"]
        sums = pd.DataFrame({"square": error**2, "size": error.abs()}).groupby(month).sum()
        taus = rows.groupby(month)[[name, "value"]].apply(lambda part: _tau(*part.to_numpy().T))
        return sums.join(spatial_scores(months, name)).assign(tau=taus)

    ours, theirs = by_month(method), by_month(baseline)
    draws = np.random.default_rng(0).multinomial(len(ours), np.full(len(ours), 1 / len(ours)), _RESAMPLES)
    repeats = np.vstack([np.ones(len(ours)), draws])
    lines = []
    with np.errstate(all="ignore"):
        for label, column, power in (
            ("daily RMSD, % lower", "square", 0.5),
            ("daily MAD, % lower", "size", 1),
            ("monthly RMSD, % lower", "rmsd", 1),
            ("monthly MAD, % lower", "mad", 1),
        ):
            ratio = (repeats @ ours[column].fillna(0)) / (repeats @ theirs[column].fillna(0))
            lines.append((label, 100 * (1 - ratio**power)))
        step = ours["tau"] - theirs["tau"]
        lines.append(
            ("Kendall's tau in a month, hundredths higher", 100 * (repeats @ step.fillna(0)) / (repeats @ step.notna()))
        )
    rows_out = [
        (label, gain[0], *np.nanquantile(gain[1:], [0.025, 0.975])) for label, gain in lines if np.isfinite(gain[0])
    ]
    return pd.DataFrame(rows_out, columns=["score", "gain", "low", "high"])


def by_station(rows: pd.DataFrame, method: str, baseline: str) -> pd.DataFrame:
    """Each station's position, and the gain there in MAD and in Kendall's tau."""
    lines = []
    for (_, north, east), part in rows.groupby(["station", "latitude", "longitude"]):
        ours, theirs, observed = (part[name].to_numpy(float) for name in (method, baseline, "value"))
        mad = np.abs(theirs - observed).mean() - np.abs(ours - observed).mean()
        lines.append((north, east, mad, _tau(ours, observed) - _tau(theirs, observed)))
    return pd.DataFrame(lines, columns=["latitude", "longitude", "mad", "tau"])


def _month(rows: pd.DataFrame) -> pd.Series:
    return rows["day"].dt.to_period("M").rename("month")


def _tau(estimate: Floats, observed: Floats) -> float:
    wet = observed >= WET_MM
    return float(kendalltau(estimate[wet], observed[wet]).statistic) if wet.sum() > 2 else np.nan
