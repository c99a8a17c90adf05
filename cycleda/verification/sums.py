"""Sums over pairs of forecast and observed values. They add up over cycles, and every score is a function of them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr
from scipy.ndimage import uniform_filter

from cycleda.grids.base import Floats
from cycleda.observations.rows import Index, Mask
from cycleda.verification.settings import VerificationSettings

Sums = dict[str, float]

_CHUNK = 2_000_000  # values of an ensemble that the scores library gets at once
_ROUNDING = 1e-6  # 1 mm that was stored in single precision still reaches the threshold of 1 mm


@dataclass(frozen=True)
class Pairs:
    """Matched forecast and observed values. A pair is valid if its values are finite and its weight positive.

    Either `forecast` and `observed` have one shape, or the observations lie at the flat indices `at` of the forecast.
    Neighbourhoods need the forecast as [row, column]. `weights` have the shape of `observed`, and are 1 by default.
    """

    forecast: Floats
    observed: Floats
    weights: Floats | None = None
    members: Floats | None = None
    """As [member, *observed.shape]."""
    at: Index | None = None
    periodic: bool = False
    """Whether the last column of the grid adjoins the first."""

    def picked(self, field: Floats) -> Floats:
        """Select the values at the observations from a field of the forecast's shape."""
        return field if self.at is None else field.ravel()[self.at]

    @cached_property
    def valid(self) -> Mask:
        """Which pairs count, in the shape of `observed`."""
        valid = np.isfinite(self.picked(self.forecast)) & np.isfinite(self.observed)
        valid &= self.members is None or np.isfinite(self.members).all(axis=0)
        return valid if self.weights is None else valid & (self.weights > 0)

    @cached_property
    def flat(self) -> tuple[Floats, Floats, Floats]:
        """The forecasts, observations and weights of the valid pairs, each [pair]."""
        weights = np.ones(self.valid.shape) if self.weights is None else self.weights
        forecast, observed = self.picked(self.forecast)[self.valid], self.observed[self.valid]
        return np.asarray(forecast, float), np.asarray(observed, float), np.asarray(weights[self.valid], float)


def continuous_sums(pairs: Pairs) -> Sums:
    """Sum the weighted terms of the continuous scores: bias, RMSE, MAD and correlation.

    Returns:
        count, weight, and the weighted sums of f, o, |f - o|, (f - o)^2, f^2, o^2 and f o. An ensemble adds those of
        its variance and its CRPS.
    """
    f, o, weights = pairs.flat
    terms = {"forecast": f, "observed": o, "absolute": np.abs(f - o), "square": (f - o) ** 2}
    terms |= {"forecast_square": f * f, "observed_square": o * o, "product": f * o}
    if pairs.members is not None and len(pairs.members) > 1:
        members = np.asarray(pairs.members[:, pairs.valid], float)
        terms |= {"variance": members.var(axis=0, ddof=1), **crps(members, o)}
    return _weighted_sums(terms, weights)


def contingency_sums(pairs: Pairs, threshold: float) -> Sums:
    """Sum the weighted contingency table for reaching a threshold, given in the unit of the values.

    Returns:
        count, weight, hits, false_alarms, misses and rejections (correct negatives).
    """
    f, o, weights = pairs.flat
    forecast_yes, observed_yes = reaches(f, threshold), reaches(o, threshold)
    terms = {
        "hits": forecast_yes & observed_yes,
        "false_alarms": forecast_yes & ~observed_yes,
        "misses": ~forecast_yes & observed_yes,
        "rejections": ~forecast_yes & ~observed_yes,
    }
    return _weighted_sums({name: cases.astype(float) for name, cases in terms.items()}, weights)


def neighbourhood_sums(pairs: Pairs, threshold: float, width: int) -> Sums:
    """Sum the terms of the neighbourhood Brier score (Yang et al. 2022) and the fractions skill score.

    With P_f and P_o the forecast and observed fractions of a square that reach the threshold, and I_o the observed
    event at its centre,

      BS = mean((P_f - I_o)^2),    FSS = 1 - sum((P_f - P_o)^2) / sum(P_f^2 + P_o^2).

    A fraction is taken over the points of its square that exist, which for the FSS means in both fields.

    Args:
        pairs: The forecast is [row, column].
        threshold: In the unit of the values.
        width: The side of the square, in grid points.

    Returns:
        count, weight, brier, and the FSS's two sums, fraction_error and fraction_worst. Those two are NaN unless the
        observations are a grid too.
    """
    _, o, weights = pairs.flat

    def fraction(field: Floats, exists: Mask) -> Floats:
        modes = ["constant"] * (field.ndim - 1) + ["wrap" if pairs.periodic else "constant"]
        reached, total = (
            np.rint(uniform_filter(points.astype(float), width, mode=modes) * width**field.ndim)
            for points in (reaches(field, threshold) & exists, exists)
        )
        return pairs.picked(reached)[pairs.valid] / pairs.picked(total)[pairs.valid]

    terms = {"brier": (fraction(pairs.forecast, np.isfinite(pairs.forecast)) - reaches(o, threshold)) ** 2}
    if pairs.at is not None:
        return _weighted_sums(terms, weights) | {"fraction_error": np.nan, "fraction_worst": np.nan}
    both = np.isfinite(pairs.forecast) & np.isfinite(pairs.observed)
    p_f, p_o = fraction(pairs.forecast, both), fraction(pairs.observed, both)
    return _weighted_sums(terms | {"fraction_error": (p_f - p_o) ** 2, "fraction_worst": p_f**2 + p_o**2}, weights)


def threshold_sums(pairs: Pairs, settings: VerificationSettings) -> Iterator[tuple[str, Sums]]:
    """Yield ("events", sums) for each threshold, and ("fractions", sums) for each neighbourhood of it.

    The sums carry their `threshold` in mm, and those of a neighbourhood their `width`.
    """
    for threshold in settings.thresholds_mm:
        yield "events", {"threshold": threshold} | contingency_sums(pairs, threshold)
        for width in settings.neighbourhoods:
            yield "fractions", {"threshold": threshold, "width": width} | neighbourhood_sums(pairs, threshold, width)


def reaches(values: Floats, threshold: float) -> Mask:
    """Say which values are at or above a threshold, allowing for single-precision rounding."""
    return values >= threshold - _ROUNDING * abs(threshold)


def crps(members: Floats, observed: Floats) -> dict[str, Floats]:
    """Compute the continuous ranked probability score of an ensemble of k members at each value.

      CRPS = mean_i |x_i - y| - sum_ij |x_i - x_j| / (2 k^2)

    The fair CRPS (Ferro 2014) has 2 k (k - 1) as that divisor, so that its expectation does not depend on k.

    Args:
        members: x, as [member, value].
        observed: y, as [value].

    Returns:
        "crps" and "crps_fair", each [value] in the unit of the values.
    """
    from scores.probability import crps_for_ensemble

    def by(method: str) -> Floats:
        parts = [
            crps_for_ensemble(ensemble, truth, "member", method=method, preserve_dims="all").values
            for ensemble, truth, _ in _chunks(members, observed)
        ]
        return np.concatenate(parts or [np.empty(0)])

    return {"crps": by("ecdf"), "crps_fair": by("fair")}


def rank_counts(pairs: Pairs) -> Floats:
    """Compute the rank histogram [members + 1] of pairs that have members.

    It counts the observations below all members, between each two, and above all. Ties are shared out evenly, and the
    weights are scaled to a mean of 1.
    """
    from scores.probability import rank_histogram

    assert pairs.members is not None
    _, observed, weights = pairs.flat
    counts = np.zeros(len(pairs.members) + 1)
    for ensemble, truth, part in _chunks(pairs.members[:, pairs.valid], observed):
        shares = rank_histogram(ensemble, truth, "member", weights=xr.DataArray(weights[part], dims="value"))
        counts += shares.values * weights[part].sum() / weights.mean()
    return counts


def _chunks(members: Floats, observed: Floats) -> list[tuple[xr.DataArray, xr.DataArray, slice]]:
    size = max(_CHUNK // len(members), 1)
    return [
        (xr.DataArray(members[:, part], dims=("member", "value")), xr.DataArray(observed[part], dims="value"), part)
        for part in (slice(first, first + size) for first in range(0, len(observed), size))
    ]


def _weighted_sums(terms: dict[str, Floats], weights: Floats) -> Sums:
    totals = {name: float((values * weights).sum()) for name, values in terms.items()}
    return {"count": len(weights), "weight": float(weights.sum())} | totals
