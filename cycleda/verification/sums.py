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
    """A pair counts if its values are finite and its weight is positive.

    Either `forecast` and `observed` have one shape, or the observations lie at the flat indices `at` of the forecast.
    Neighbourhoods need the forecast as [row, column].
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
        return field if self.at is None else field.ravel()[self.at]

    @cached_property
    def valid(self) -> Mask:
        valid = np.isfinite(self.picked(self.forecast)) & np.isfinite(self.observed)
        valid &= self.members is None or np.isfinite(self.members).all(axis=0)
        return valid if self.weights is None else valid & (self.weights > 0)

    @cached_property
    def flat(self) -> tuple[Floats, Floats, Floats]:
        """The forecasts, observations and weights that count."""
        weights = np.ones(self.valid.shape) if self.weights is None else self.weights
        forecast, observed = self.picked(self.forecast)[self.valid], self.observed[self.valid]
        return np.asarray(forecast, float), np.asarray(observed, float), np.asarray(weights[self.valid], float)


def amounts(pairs: Pairs) -> Sums:
    """For the errors, the correlation, and the spread and CRPS of an ensemble."""
    f, o, weights = pairs.flat
    terms = {"forecast": f, "observed": o, "absolute": np.abs(f - o), "square": (f - o) ** 2}
    terms |= {"forecast_square": f * f, "observed_square": o * o, "product": f * o}
    if pairs.members is not None and len(pairs.members) > 1:
        members = np.asarray(pairs.members[:, pairs.valid], float)
        terms |= {"variance": members.var(axis=0, ddof=1), **crps(members, o)}
    return _summed(terms, weights)


def events(pairs: Pairs, threshold: float) -> Sums:
    """The contingency table of reaching a threshold."""
    f, o, weights = pairs.flat
    said, seen = reaches(f, threshold), reaches(o, threshold)
    terms = {"hits": said & seen, "false_alarms": said & ~seen, "misses": ~said & seen, "rejections": ~said & ~seen}
    return _summed({name: cases.astype(float) for name, cases in terms.items()}, weights)


def fractions(pairs: Pairs, threshold: float, width: int) -> Sums:
    """For the Brier score and, if the observations are a grid too, the FSS, in squares of `width` points.

    A fraction is taken over the points of its square that exist, which for the FSS means in both fields.
    """
    _, o, weights = pairs.flat

    def share(field: Floats, exists: Mask) -> Floats:
        modes = ["constant"] * (field.ndim - 1) + ["wrap" if pairs.periodic else "constant"]
        reached, total = (
            np.rint(uniform_filter(points.astype(float), width, mode=modes) * width**field.ndim)
            for points in (reaches(field, threshold) & exists, exists)
        )
        return pairs.picked(reached)[pairs.valid] / pairs.picked(total)[pairs.valid]

    terms = {"brier": (share(pairs.forecast, np.isfinite(pairs.forecast)) - reaches(o, threshold)) ** 2}
    if pairs.at is not None:
        return _summed(terms, weights) | {"fraction_error": np.nan, "fraction_worst": np.nan}
    both = np.isfinite(pairs.forecast) & np.isfinite(pairs.observed)
    said, seen = share(pairs.forecast, both), share(pairs.observed, both)
    return _summed(terms | {"fraction_error": (said - seen) ** 2, "fraction_worst": said**2 + seen**2}, weights)


def threshold_sums(pairs: Pairs, settings: VerificationSettings) -> Iterator[tuple[str, Sums]]:
    for threshold in settings.thresholds_mm:
        yield "events", {"threshold": threshold} | events(pairs, threshold)
        for width in settings.neighbourhoods:
            yield "fractions", {"threshold": threshold, "width": width} | fractions(pairs, threshold, width)


def reaches(values: Floats, threshold: float) -> Mask:
    return values >= threshold - _ROUNDING * abs(threshold)


def crps(members: Floats, observed: Floats) -> dict[str, Floats]:
    """For each value: that of the ensemble as it is, and Ferro's (2014) fair one, which does not depend on its size."""
    from scores.probability import crps_for_ensemble

    def by(method: str) -> Floats:
        parts = [
            crps_for_ensemble(ensemble, seen, "member", method=method, preserve_dims="all").values
            for ensemble, seen, _ in _chunks(members, observed)
        ]
        return np.concatenate(parts or [np.empty(0)])

    return {"crps": by("ecdf"), "crps_fair": by("fair")}


def ranks(pairs: Pairs) -> Floats:
    """How many observations lie below all members, between each two, and above all. Ties are shared out evenly."""
    from scores.probability import rank_histogram

    assert pairs.members is not None
    _, observed, weights = pairs.flat
    counts = np.zeros(len(pairs.members) + 1)
    for ensemble, seen, part in _chunks(pairs.members[:, pairs.valid], observed):
        shares = rank_histogram(ensemble, seen, "member", weights=xr.DataArray(weights[part], dims="value"))
        counts += shares.values * weights[part].sum() / weights.mean()
    return counts


def _chunks(members: Floats, observed: Floats) -> list[tuple[xr.DataArray, xr.DataArray, slice]]:
    size = max(_CHUNK // len(members), 1)
    return [
        (xr.DataArray(members[:, part], dims=("member", "value")), xr.DataArray(observed[part], dims="value"), part)
        for part in (slice(first, first + size) for first in range(0, len(observed), size))
    ]


def _summed(terms: dict[str, Floats], weights: Floats) -> Sums:
    totals = {name: float((values * weights).sum()) for name, values in terms.items()}
    return {"count": len(weights), "weight": float(weights.sum())} | totals
