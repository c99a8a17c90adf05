"""Zonal-mean sections of an ensemble's spread and of its mean's error (Lim et al. 2020, figures 1 and 4)."""

import numpy as np
import pandas as pd
import xarray as xr

from cycleda.grids.base import Floats
from cycleda.grids.fields import state_names


class ZonalMeans:
    """Accumulates root-mean-square error and spread along each latitude circle, over cycles.

    It is false until a cycle has been added.
    """

    def __init__(self) -> None:
        self._squares: dict[str, Floats] = {}
        self._count = 0

    def __bool__(self) -> bool:
        return self._count > 0

    @staticmethod
    def supports(fields: xr.Dataset) -> bool:
        """Say whether fields have the level, latitude and longitude axes that a zonal mean needs."""
        return {"level", "latitude", "longitude"} <= set(fields.dims)

    def add(self, mean: xr.Dataset, truth: xr.Dataset) -> None:
        """Add one cycle's ensemble mean, with any NAME_spread, and the truth on the same grid."""
        for name in (name for name in state_names(truth) if "level" in truth[name].dims):
            error = mean[name].values.astype(float) - truth[name].values
            spread = mean[f"{name}_spread"].values if f"{name}_spread" in mean else np.full_like(error, np.nan)
            self._squares[name] = self._squares.get(name, 0) + np.square([error, spread]).mean(axis=-1)
        self._axes = np.round(1000 * truth["level"].values.astype(float), 1), truth["latitude"].values
        self._count += 1

    def table(self) -> pd.DataFrame:
        """Return rows of variable, level_hpa, latitude, rmse and spread, in SI units."""
        level, latitude = (axis.ravel() for axis in np.meshgrid(*self._axes, indexing="ij"))
        return pd.concat(
            pd.DataFrame({"variable": name, "level_hpa": level, "latitude": latitude, "rmse": rmse, "spread": spread})
            for name, squares in self._squares.items()
            for rmse, spread in [np.sqrt(squares / self._count).reshape(2, -1)]
        )
