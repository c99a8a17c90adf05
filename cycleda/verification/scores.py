"""RMSE, bias and spread against a nature run and against observations.

Bias is the estimate minus the reference. Spread is the root of the mean ensemble variance, with k - 1 as divisor.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from cycleda.grids import grid_of
from cycleda.grids.base import Floats
from cycleda.grids.fields import columns, state_names

STANDARD_LEVELS_HPA = np.array([10.0, 30, 50, 70, 100, 150, 200, 250, 300, 400, 500, 700, 850, 925, 1000])


class Score(NamedTuple):
    source: str
    lead_hours: float
    against: str
    variable: str
    level_hpa: float  # NaN for all levels together
    values: int
    rmse: float
    bias: float
    spread: float


COLUMNS = tuple("count" if name == "values" else name for name in Score._fields)


def against_truth(source: str, lead_hours: float, estimate: xr.Dataset, truth: xr.Dataset) -> Iterator[Score]:
    """Weighted by area, on every model level. A level is named by its pressure over ground at 1,000 hPa."""
    grid = grid_of(truth)
    area = grid.area_weights()
    for name in state_names(truth):
        error = columns(estimate, name, grid).astype(float) - columns(truth, name, grid)
        has_spread = f"{name}_spread" in estimate.variables
        spread = columns(estimate, f"{name}_spread", grid) if has_spread else np.full_like(error, np.nan)
        yield Score(source, lead_hours, "truth", name, np.nan, *_moments(error, spread, area))
        if error.ndim == 2:
            for level, sigma in enumerate(truth.variables["level"].values):
                moments = _moments(error[level], spread[level], area)
                yield Score(source, lead_hours, "truth", name, round(1000 * sigma, 1), *moments)


def against_observations(
    source: str, lead_hours: float, against: str, table: pd.DataFrame, estimate: Floats, spread: Floats
) -> Iterator[Score]:
    """Every value counts alike. It belongs to the standard level nearest in log pressure."""
    error = estimate - table["value"].to_numpy()
    edges = np.sqrt(STANDARD_LEVELS_HPA[1:] * STANDARD_LEVELS_HPA[:-1])
    hpa = table["pressure"].to_numpy() / 100
    levels = np.where(np.isnan(hpa), np.nan, STANDARD_LEVELS_HPA[np.searchsorted(edges, hpa)])
    codes, variables = pd.factorize(table["variable"], sort=True)
    for code, variable in enumerate(variables):
        rows = codes == code
        yield Score(source, lead_hours, against, variable, np.nan, *_moments(error[rows], spread[rows]))
        for level in np.unique(levels[rows & ~np.isnan(levels)]) if variable != "ps" else ():
            near = rows & (levels == level)
            yield Score(source, lead_hours, against, variable, level, *_moments(error[near], spread[near]))


def as_table(scores: Sequence[Score]) -> pd.DataFrame:
    kinds = Score.__annotations__.values()
    return pd.DataFrame(
        {
            name: np.array([score[index] for score in scores], dtype=kind)
            for index, (name, kind) in enumerate(zip(COLUMNS, kinds, strict=True))
        }
    )


def _moments(error: Floats, spread: Floats, area: Floats | None = None) -> tuple[int, float, float, float]:
    def mean(values: Floats) -> float:
        return float(values.mean() if area is None else (values * area).sum(axis=-1).mean())

    return error.size, mean(error**2) ** 0.5, mean(error), mean(spread**2) ** 0.5
