"""The LETKF on fields."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from cycleda.analysis import kernel
from cycleda.analysis.base import Observed
from cycleda.analysis.settings import AnalysisSettings
from cycleda.base.threads import usable_cores
from cycleda.grids import grid_of
from cycleda.grids.base import Floats
from cycleda.grids.fields import columns, level_pressure, state_names, with_values


@dataclass(frozen=True)
class Letkf:
    """Hunt et al. (2007), localized in distance and log pressure. Surface fields share the lowest level's weights."""

    settings: AnalysisSettings

    def __call__(self, background: xr.Dataset, observed: Observed) -> xr.Dataset:
        grid, names, table = grid_of(background), state_names(background), observed.table
        localization, members = self.settings.localization, background.sizes["member"]
        positions = grid.positions(*grid.locations())
        priors = [columns(background, name, grid).reshape(members, -1, len(positions)) for name in names]

        state = np.zeros((len(positions), background.sizes.get("level", 1), len(names), members))
        for index, prior in enumerate(priors):
            state[:, -prior.shape[1] :, index] = prior.T
        if "level" in background.dims:
            heights = np.log(level_pressure(background, grid).mean(axis=0)).T
        else:
            heights = np.full(state.shape[:2], np.nan)
        seen = kernel.innovations(
            observed.equivalents,
            table["value"].to_numpy(),
            table["error"].to_numpy(),
            grid.positions(table["latitude"].to_numpy(), table["longitude"].to_numpy()),
            _log_pressure(table),
        )
        reach = kernel.Reach(
            localization.sigma_km,
            localization.sigma_ln_p or np.inf,
            grid.radius_km,
            localization.taper == "gaspari_cohn",
        )
        kernel.update(state, positions, heights, seen, reach, usable_cores())

        posteriors = {
            name: inflate(prior, state[:, -prior.shape[1] :, index].T, self.settings.rtps, self.settings.inflation)
            for index, (name, prior) in enumerate(zip(names, priors, strict=True))
        }
        return with_values(background, posteriors)


def inflate(prior: Floats, posterior: Floats, rtps: float, factor: float) -> Floats:
    """Scale the perturbations [member, ...] by factor (1 + rtps (prior spread / posterior spread - 1))."""
    mean, before, after = posterior.mean(axis=0), prior.std(axis=0, dtype=float), posterior.std(axis=0)
    ratio = np.divide(before, after, out=np.ones_like(after), where=after > 0)
    return mean + (posterior - mean) * factor * (1 + rtps * (ratio - 1))


def _log_pressure(table: pd.DataFrame) -> Floats:
    return np.log(np.where(table["variable"] == "ps", table["value"], table["pressure"]))
