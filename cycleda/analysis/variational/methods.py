"""3D-Var, hybrid Var, E3DVar and the hybrid gain. Each analyses the ensemble mean, and then places the members."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from cycleda.analysis.base import MINIMIZATION, Observed, Priors
from cycleda.analysis.ensemble_filter import Letkf
from cycleda.analysis.settings import AnalysisSettings
from cycleda.analysis.variational.extended import EnsembleRoot
from cycleda.analysis.variational.history import joined
from cycleda.analysis.variational.minimization import minimize
from cycleda.analysis.variational.solver import Blend, Root
from cycleda.analysis.variational.states import Layout, mean_state
from cycleda.analysis.variational.static import StaticRoot, draws
from cycleda.base.threads import single_threaded_blas
from cycleda.grids.base import Floats
from cycleda.observations.operators import observe

WIDER_THAN_LETKF = 1.5  # weights on R cut an observation's reach less sharply than weights on B do
_TRACE_DRAWS = 4


@dataclass(frozen=True)
class _Variational:
    settings: AnalysisSettings
    priors: Priors

    def __call__(self, background: xr.Dataset, observed: Observed) -> xr.Dataset:
        with single_threaded_blas():
            analysis, history = self.analyse(background, observed)
        return analysis.assign(
            {f"{MINIMIZATION}{name}": ("iteration", row.to_numpy()) for name, row in history.items()}
        )

    def analyse(self, background: xr.Dataset, observed: Observed) -> tuple[xr.Dataset, pd.DataFrame]:
        raise NotImplementedError

    def static(self, mean: xr.Dataset, table: pd.DataFrame) -> Root:
        """`mean` is the background's."""
        assert self.priors.statistics is not None
        layout, settings = Layout.of(mean), self.settings.covariance
        root = StaticRoot(self.priors.statistics, settings, layout, layout.pack(mean))
        follows = not settings.path if settings.follow_departures is None else settings.follow_departures
        return Blend([(_needed_variance(root, mean, table, self.priors.random), root)]) if follows else root


class Var3D(_Variational):
    """It tells nothing of the flow's own errors, so any members are random draws from B around the analysis."""

    def analyse(self, background: xr.Dataset, observed: Observed) -> tuple[xr.Dataset, pd.DataFrame]:
        layout, mean = Layout.of(background), mean_state(background)
        root = self.static(mean, table := at_analysis_time(observed, mean))
        increment, history = minimize(mean, table, root, self.settings.minimization)
        spread = draws(root, background.sizes["member"], self.priors.random)
        return layout.unpack(background, layout.pack(mean) + increment + spread), history


class HybridVar(_Variational):
    """B = (1 - beta) B_static + beta C o P updates the mean, and the LETKF the perturbations (Zhang et al. 2013)."""

    def analyse(self, background: xr.Dataset, observed: Observed) -> tuple[xr.Dataset, pd.DataFrame]:
        layout, mean = Layout.of(background), mean_state(background)
        root = self.root(background, mean, table := at_analysis_time(observed, mean))
        increment, history = minimize(mean, table, root, self.settings.minimization)
        members = Letkf(self.settings)(background, observed) if background.sizes["member"] > 1 else background
        return recentred(members, layout.pack(mean) + increment), history

    def root(self, background: xr.Dataset, mean: xr.Dataset, table: pd.DataFrame) -> Root:
        layout, settings, hybrid = Layout.of(background), self.settings, self.settings.hybrid
        scaling = settings.history.scaling if settings.history else ""
        perturbations = joined(layout.pack(background), self.priors.samples, layout, scaling)
        beta = settings.ensemble_share if len(perturbations) else 0
        parts: list[tuple[float, Root]] = [(1 - beta, self.static(mean, table))] if beta < 1 else []
        if beta:
            km, ln_p = settings.localization.sigma_km, settings.localization.sigma_ln_p
            km = hybrid.sigma_km or WIDER_THAN_LETKF * (float(np.mean([*km.values()])) if isinstance(km, dict) else km)
            ln_p = hybrid.sigma_ln_p or (ln_p and WIDER_THAN_LETKF * ln_p)
            parts.append((beta, EnsembleRoot(perturbations, layout, km, ln_p)))
        return Blend(parts)


class HybridGain(_Variational):
    """Penny (2014): x = alpha x_var + (1 - alpha) mean(x_letkf), with 3D-Var started from the LETKF's mean."""

    def analyse(self, background: xr.Dataset, observed: Observed) -> tuple[xr.Dataset, pd.DataFrame]:
        members = Letkf(self.settings)(background, observed)
        prior, mean = mean_state(background), mean_state(members)
        table = at_analysis_time(observed, prior)
        increment, history = minimize(mean, table, self.static(prior, table), self.settings.minimization)
        return recentred(members, Layout.of(mean).pack(mean) + self.settings.hybrid.alpha * increment), history


def at_analysis_time(observed: Observed, mean: xr.Dataset) -> pd.DataFrame:
    """The values, so shifted that their departures from this mean are those from the members' equivalents.

    Those may be from each observation's own time, which makes this "first guess at appropriate time".
    """
    table = observed.as_reported()
    shift = observe(mean, table) - observed.equivalents.mean(axis=0)
    return table.assign(value=table["value"].to_numpy() + shift)[np.isfinite(shift)]


def _needed_variance(root: Root, mean: xr.Dataset, table: pd.DataFrame, random: np.random.Generator) -> float:
    """The factor s >= 1 for which d' R^-1 d is within two standard errors of its expected n + s Tr(R^-1 H B H')."""
    layout, error, count = Layout.of(mean), table["error"].to_numpy(), len(table)
    seen = observe(mean, table)
    excess = np.sum(((table["value"].to_numpy() - seen) / error) ** 2) - count - 2 * np.sqrt(2 * count)
    if excess <= 0:
        return 1.0
    drawn = [layout.pack(mean) + root(random.standard_normal(root.size)) for _ in range(_TRACE_DRAWS)]
    trace = np.mean([np.nansum(((observe(layout.unpack(mean, x), table) - seen) / error) ** 2) for x in drawn])
    return float(max(excess / trace, 1)) if trace > 0 else 1.0


def recentred(ensemble: xr.Dataset, centre: Floats) -> xr.Dataset:
    layout = Layout.of(ensemble)
    members = layout.pack(ensemble)
    return layout.unpack(ensemble, members + (centre - members.mean(axis=0, dtype=float)))
