"""Every score, as a function of the sums in `sums`. A score that is undefined is NaN."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cycleda.grids.base import Floats
from cycleda.verification.sums import Pairs

Totals = Mapping[str, Any]  # numbers, or arrays of one shape


@dataclass(frozen=True)
class Metric:
    """A score as a function of sums.

    Attributes:
        formula: Computes the score from totals.
        needs: The names of the sums that it reads.
        bounds: The range to which its confidence interval is clipped.
        has_unit: Whether it has the variable's unit.
    """

    formula: Callable[[Totals], Any]
    needs: tuple[str, ...]
    perfect: float | None
    """The score of a perfect forecast, or None if neither more nor less is better."""
    bounds: tuple[float, float] = (0, np.inf)
    has_unit: bool = False

    def __call__(self, totals: Totals) -> Floats:
        """Evaluate the score on totals of any one shape. It is NaN where it is undefined."""
        with np.errstate(all="ignore"):
            value = np.asarray(self.formula({name: np.asarray(totals[name], float) for name in self.needs}), float)
        return np.where(np.isfinite(value), value, np.nan)


def _mean_metric(
    name: str, perfect: float | None = 0, power: float = 1, lowest: float = 0, has_unit: bool = True
) -> Metric:
    return Metric(lambda s: (s[name] / s["weight"]) ** power, (name, "weight"), perfect, (lowest, np.inf), has_unit)


def _correlation(s: Totals) -> Floats:
    """Pearson's, which over a map is the pattern correlation. What rounding leaves of a constant's variance is none."""
    variances = [s[f"{name}_square"] - s[name] ** 2 / s["weight"] for name in ("forecast", "observed")]
    varied = (variances[0] > 1e-13 * s["forecast_square"]) & (variances[1] > 1e-13 * s["observed_square"])
    covariance = s["product"] - s["forecast"] * s["observed"] / s["weight"]
    return np.where(varied, covariance / np.sqrt(variances[0] * variances[1]), np.nan)


def _contingency_metric(method: str, perfect: float, bounds: tuple[float, float] = (0, 1)) -> Metric:
    cells = {"tp_count": "hits", "fp_count": "false_alarms", "fn_count": "misses", "tn_count": "rejections"}

    def formula(s: Totals) -> Floats:
        from scores.categorical import BasicContingencyManager

        counts = {theirs: s[ours] for theirs, ours in cells.items()}
        counts["total_count"] = sum(counts.values())
        table = BasicContingencyManager({name: xr.DataArray(count) for name, count in counts.items()})
        value = getattr(table, method)().values
        # With hits alone the ETS is 0 / 0, which rounding can turn into 1.
        return np.where((method == "equitable_threat_score") & (s["hits"] == counts["total_count"]), np.nan, value)

    return Metric(formula, tuple(cells.values()), perfect, bounds)


_MOMENTS = ("weight", "forecast", "observed", "forecast_square", "observed_square", "product")

METRICS = {
    "forecast_mean": _mean_metric("forecast", None, lowest=-np.inf),
    "observed_mean": _mean_metric("observed", None, lowest=-np.inf),
    "bias": Metric(lambda s: (s["forecast"] - s["observed"]) / s["weight"], _MOMENTS[:3], 0, (-np.inf, np.inf), True),
    "rmse": _mean_metric("square", power=0.5),
    "robust_rmse": Metric(
        lambda s: np.sqrt(s["robust_square"] / s["robust_weight"]), ("robust_square", "robust_weight"), 0, has_unit=True
    ),
    "mad": _mean_metric("absolute"),
    "correlation": Metric(_correlation, _MOMENTS, 1, (-1, 1)),
    "spread": _mean_metric("variance", None, power=0.5),
    "spread_over_rmse": Metric(lambda s: np.sqrt(s["variance"] / s["square"]), ("variance", "square"), 1),
    "crps": _mean_metric("crps"),
    "crps_fair": _mean_metric("crps_fair"),
    "ets": _contingency_metric("equitable_threat_score", 1, (-1 / 3, 1)),
    "frequency_bias": _contingency_metric("frequency_bias", 1, (0, np.inf)),
    "pod": _contingency_metric("probability_of_detection", 1),
    "far": _contingency_metric("false_alarm_ratio", 0),
    "csi": _contingency_metric("critical_success_index", 1),
    "pofd": _contingency_metric("probability_of_false_detection", 0),
    "brier": _mean_metric("brier", has_unit=False),
    "fss": Metric(
        lambda s: 1 - s["fraction_error"] / s["fraction_worst"], ("fraction_error", "fraction_worst"), 1, (0, 1)
    ),
}


def available_metrics(sums: pd.DataFrame) -> list[str]:
    """List the scores that the columns of a table of sums can give."""
    return [name for name, measure in METRICS.items() if set(measure.needs) <= set(sums.columns)]


def scores_to_sums(scores: pd.DataFrame) -> pd.DataFrame:
    """Turn a cycle's rows of scores back into sums, such as count * rmse^2, so that they add up over cycles."""
    count = scores["count"]
    undone = {"rmse": ("square", 2), "spread": ("variance", 2), "mad": ("absolute", 1), "bias": ("forecast", 1)}
    undone |= {name: (name, 1) for name in ("crps", "crps_fair")}
    sums = {total: count * scores[name] ** power for name, (total, power) in undone.items() if name in scores}
    if "gross" in scores:
        kept = count - scores["gross"]
        sums |= {"robust_weight": kept, "robust_square": (kept * scores["robust_rmse"] ** 2).mask(kept == 0, 0)}
    origin = {"observed": 0.0} if "bias" in scores else {}  # only the difference of the two is known
    return scores.drop(columns=list(undone), errors="ignore").assign(weight=count.astype(float), **sums, **origin)


def kendall_tau(pairs: Pairs) -> float:
    """Compute Kendall's tau-b of the valid pairs, without weights, or NaN if there are fewer than two.

    It compares each pair with every other, so it cannot be pooled from sums.
    """
    from scipy.stats import kendalltau

    forecast, observed, _ = pairs.flat
    return float(kendalltau(forecast, observed).statistic) if len(forecast) > 1 else np.nan
