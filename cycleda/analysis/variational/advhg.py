"""The advanced hybrid gain (Yang et al. 2022)."""

from dataclasses import dataclass

import xarray as xr

from cycleda.analysis.base import Observed, Priors
from cycleda.analysis.settings import AnalysisSettings
from cycleda.analysis.state_layout import StateLayout
from cycleda.analysis.variational.methods import HybridVar, recentred


@dataclass(frozen=True)
class AdvHG:
    """x = alpha x_reanalysis + (1 - alpha) mean(x_e3dvar), with x_reanalysis our own forecast from the reanalysis."""

    settings: AnalysisSettings
    priors: Priors

    def __call__(self, background: xr.Dataset, observed: Observed) -> xr.Dataset:
        members = HybridVar(self.settings, self.priors)(background, observed) if len(observed.table) else background
        if self.priors.reanalysis is None:
            return members
        layout, alpha = StateLayout.of(members), self.settings.hybrid.alpha
        mean = layout.pack(members).mean(axis=0, dtype=float)
        return recentred(members, mean + alpha * (layout.pack(self.priors.reanalysis) - mean))
