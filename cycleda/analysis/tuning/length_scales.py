"""Hollingsworth and Lonnberg (1986): the background error's length scale, from how O-B covaries with distance.

Observation errors are taken to be uncorrelated, so all covariance between two places is the background's.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.optimize import minimize_scalar
from scipy.spatial.distance import pdist

from cycleda.grids.base import Floats, Grid
from cycleda.observations.table import BEAM

MIN_PAIRS = 300
_MAX_SITES = 1500  # of one time and level
_BINS = 400
_LAYER = 0.1  # in ln p, or 800 m
_REACH = 3.0  # lengths, over which the curve is fitted


class CannotFit(ValueError):
    """The departures are too few, or too little correlated, to give a length."""


@dataclass(frozen=True)
class Fit:
    """The correlation of O-B in bins of distance, and the curve through it."""

    distance_km: Floats
    correlation: Floats
    pairs: Floats
    length_km: float
    share: float
    """The background's share of the variance of O-B."""
    rotational: bool
    """Whether the curve is that of wind, and the length that of its stream function."""

    def curve(self, distance_km: Floats) -> Floats:
        """Return the fitted correlation at these distances."""
        return self.share * _correlation_shape(distance_km / self.length_km, self.rotational)


def fit_length(tables: Iterable[pd.DataFrame], grid: Grid, rotational: bool = False) -> Fit:
    """Fit share * exp(-d^2 / 2 L^2) to the correlation of O-B against distance.

    Each variable and layer has its mean removed and its variance made 1. Two radial velocities covary as the wind does,
    times the cosine between their beams, so such a pair counts as the square of that cosine.

    Args:
        tables: Feedback, with one table for each time. Only values of one table and layer are paired.
        grid: Gives the distances.
        rotational: The tables hold wind, and the length is that of its stream function.

    Raises:
        CannotFit: There are too few pairs, or no correlation that falls with distance.
    """
    edges = np.geomspace(1e-5, np.pi, _BINS + 1) * grid.radius_km
    count, distance, product = np.zeros((3, _BINS))
    for table in tables:
        for sites, departures, beams in _split_layers(table, grid):
            arc = 2 * grid.radius_km * np.arcsin(np.minimum(pdist(sites) / (2 * grid.radius_km), 1))
            first, second = np.triu_indices(len(sites), 1)
            cosine = (beams @ beams.T)[first, second]
            terms = cosine**2, cosine**2 * arc, cosine * departures[first] * departures[second]
            for total, weights in zip((count, distance, product), terms, strict=True):
                total += np.histogram(np.log(arc + 1e-9), _BINS, tuple(np.log(edges[[0, -1]])), weights=weights)[0]
    if count.sum() < MIN_PAIRS:
        raise CannotFit(f"there are {count.sum():.0f} pairs of one time and level, and a fit needs {MIN_PAIRS}")
    count, distance, product = (values[count > 0] for values in (count, distance, product))
    km, correlation = distance / count, product / count

    def share_and_gain(log_length: float) -> tuple[float, float]:
        shape = _correlation_shape(km / np.exp(log_length), rotational)
        along, square = max(float(count @ (shape * correlation)), 0), float(count @ shape**2) + 1e-300
        share = min(along / square, 1)
        return share, 2 * share * along - share**2 * square  # by which the sum of squared misfits falls

    trials = np.linspace(np.log(km[0] / 2), np.log(km[-1] / 2), 60)
    best = int(np.argmax([share_and_gain(trial)[1] for trial in trials]))
    bounds = trials[max(best - 1, 0)], trials[min(best + 1, len(trials) - 1)]
    log_length = minimize_scalar(lambda trial: -share_and_gain(trial)[1], bounds=bounds, method="bounded").x
    (share, gain), length = share_and_gain(log_length), float(np.exp(log_length))
    if (near := count[km < 2 * length].sum()) < MIN_PAIRS:
        raise CannotFit(f"only {near:.0f} pairs lie within the errors' reach, and a fit needs {MIN_PAIRS}")
    if gain < 16 or best == len(trials) - 1:  # four standard errors
        raise CannotFit("O-B has no correlation that falls with distance. Use more cycles")
    group = np.minimum(km / length / _REACH * 12, 18).astype(int)
    pairs, arcs, products = (np.bincount(group, values, 19)[:18].astype(float) for values in (count, distance, product))
    seen = pairs > 0
    return Fit(arcs[seen] / pairs[seen], products[seen] / pairs[seen], pairs[seen], length, share, rotational)


def _correlation_shape(r: Floats, rotational: bool) -> Floats:
    """A Gaussian or, for the mean of u and v from a Gaussian stream function, minus half of its Laplacian."""
    return np.exp(-(r**2) / 2) * (1 - r**2 / 2 if rotational else 1)


def _split_layers(table: pd.DataFrame, grid: Grid) -> Iterable[tuple[Floats, Floats, Floats]]:
    """Positions, departures and directions. A scalar has one direction, and a radial velocity's mean is a wind."""
    height = np.log(table["pressure"].where(table["variable"] != "ps")).fillna(table["height"] / 8000 - 99)
    layer = (height / _LAYER).round().where(~table["variable"].isin(("ps", "mslp")))
    for (variable, _), rows in table.groupby([table["variable"], layer], dropna=False):
        rows = rows.sample(_MAX_SITES, random_state=0) if len(rows) > _MAX_SITES else rows
        departures = rows["o_minus_b"].to_numpy()
        if len(rows) >= 10 and departures.std() > 0:
            sites = grid.positions(rows["latitude"].to_numpy(), rows["longitude"].to_numpy())
            beams = rows[list(BEAM[:2])].to_numpy() if variable == "radial_velocity" else np.ones((len(rows), 1))
            anomalies = departures - beams @ np.linalg.lstsq(beams, departures)[0]
            yield sites, anomalies / np.sqrt(np.mean(anomalies**2)), beams
