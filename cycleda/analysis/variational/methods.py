"""3D-Var, hybrid Var, E3DVar and the hybrid gain. Each analyses the ensemble mean, and then places the members."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from cycleda.analysis.base import MINIMIZATION, Observed, Priors
from cycleda.analysis.covariance.ensemble import EnsembleSqrt
from cycleda.analysis.covariance.historical_samples import joined
from cycleda.analysis.covariance.static import StaticSqrt, draws
from cycleda.analysis.letkf.filter import Letkf
from cycleda.analysis.settings import AnalysisSettings
from cycleda.analysis.state_layout import StateLayout, mean_state
from cycleda.analysis.variational.minimization import minimize
from cycleda.analysis.variational.settings import Covariance
from cycleda.analysis.variational.solver import Blend, CovarianceSqrt
from cycleda.base.threads import single_threaded_blas
from cycleda.grids.base import Floats
from cycleda.observations.operators.hofx import observe

WIDER_THAN_LETKF = 1.5  # weights on R cut an observation's reach less sharply than weights on B do
_TRACE_DRAWS = 4


@dataclass(frozen=True)
class _Variational:
    settings: AnalysisSettings
    priors: Priors

    def __call__(self, background: xr.Dataset, observed: Observed) -> xr.Dataset:
        with single_threaded_blas():
            analysis, history = self.analyse(background, observed)
        return with_history(analysis, history)

    def analyse(self, background: xr.Dataset, observed: Observed) -> tuple[xr.Dataset, pd.DataFrame]:
        raise NotImplementedError

    def static(self, mean: xr.Dataset, table: pd.DataFrame) -> CovarianceSqrt:
        """`mean` is the background's."""
        assert self.priors.statistics is not None
        layout, settings = StateLayout.of(mean), self.settings.covariance
        root = StaticSqrt(self.priors.statistics, settings, layout, layout.pack(mean))
        if not follows_departures(settings, self.priors.statistics):
            return root
        seen, error = observe(mean, table), table["error"].to_numpy()

        def response() -> Floats:
            drawn = layout.pack(mean) + root(self.priors.random.standard_normal(root.size))
            return (observe(layout.unpack(mean, drawn), table) - seen) / error

        return Blend([(needed_variance((table["value"].to_numpy() - seen) / error, response), root)])


class Var3D(_Variational):
    """It tells nothing of the flow's own errors, so any members are random draws from B around the analysis."""

    def analyse(self, background: xr.Dataset, observed: Observed) -> tuple[xr.Dataset, pd.DataFrame]:
        layout, mean = StateLayout.of(background), mean_state(background)
        root = self.static(mean, table := at_analysis_time(observed, mean))
        increment, history = minimize(mean, table, root, self.settings.minimization)
        spread = draws(root, background.sizes["member"], self.priors.random)
        return layout.unpack(background, layout.pack(mean) + increment + spread), history


class HybridVar(_Variational):
    """B = (1 - beta) B_static + beta C o P updates the mean, and the LETKF the perturbations (Zhang et al. 2013)."""

    def analyse(self, background: xr.Dataset, observed: Observed) -> tuple[xr.Dataset, pd.DataFrame]:
        layout, mean = StateLayout.of(background), mean_state(background)
        root = self.root(background, mean, table := at_analysis_time(observed, mean))
        increment, history = minimize(mean, table, root, self.settings.minimization)
        members = Letkf(self.settings)(background, observed) if background.sizes["member"] > 1 else background
        return recentred(members, layout.pack(mean) + increment), history

    def root(self, background: xr.Dataset, mean: xr.Dataset, table: pd.DataFrame) -> CovarianceSqrt:
        layout, settings, hybrid = StateLayout.of(background), self.settings, self.settings.hybrid
        scaling = settings.history.scaling if settings.history else ""
        perturbations = joined(layout.pack(background), self.priors.samples, layout, scaling)
        beta = settings.ensemble_share if len(perturbations) else 0
        parts: list[tuple[float, CovarianceSqrt]] = [(1 - beta, self.static(mean, table))] if beta < 1 else []
        if beta:
            km, ln_p = settings.localization.sigma_km, settings.localization.sigma_ln_p
            km = hybrid.sigma_km or WIDER_THAN_LETKF * (float(np.mean([*km.values()])) if isinstance(km, dict) else km)
            ln_p = hybrid.sigma_ln_p or (ln_p and WIDER_THAN_LETKF * ln_p)
            parts.append((beta, EnsembleSqrt(perturbations, layout, km, ln_p)))
        return Blend(parts)


class HybridGain(_Variational):
    """Penny (2014): x = alpha x_var + (1 - alpha) mean(x_letkf), with 3D-Var started from the LETKF's mean."""

    def analyse(self, background: xr.Dataset, observed: Observed) -> tuple[xr.Dataset, pd.DataFrame]:
        members = Letkf(self.settings)(background, observed)
        prior, mean = mean_state(background), mean_state(members)
        table = at_analysis_time(observed, prior)
        increment, history = minimize(mean, table, self.static(prior, table), self.settings.minimization)
        return recentred(members, StateLayout.of(mean).pack(mean) + self.settings.hybrid.alpha * increment), history


def at_analysis_time(observed: Observed, mean: xr.Dataset) -> pd.DataFrame:
    """The values, so shifted that their departures from this mean are those from the members' equivalents.

    Those may be from each observation's own time, which makes this "first guess at appropriate time".
    """
    table = observed.as_reported()
    shift = observe(mean, table) - observed.equivalents.mean(axis=0)
    return table.assign(value=table["value"].to_numpy() + shift)[np.isfinite(shift)]


def with_history(analysis: xr.Dataset, history: pd.DataFrame) -> xr.Dataset:
    return analysis.assign({f"{MINIMIZATION}{name}": ("iteration", row.to_numpy()) for name, row in history.items()})


def follows_departures(settings: Covariance, statistics: xr.Dataset) -> bool:
    """By default a model's own B does. At storm scale one factor would also enlarge what radars do not see."""
    if settings.follow_departures is None:
        return not settings.path and not statistics.attrs.get("storm_scale")
    return settings.follow_departures


def needed_variance(departures: Floats, response: Callable[[], Floats]) -> float:
    """The factor s >= 1 for which d' R^-1 d is within two standard errors of its expected n + s Tr(R^-1 H B H').

    `response` gives what a new draw from B does to the equivalents. Both are in units of the errors.
    """
    excess = np.sum(departures**2) - len(departures) - 2 * np.sqrt(2 * len(departures))
    if excess <= 0:
        return 1.0
    trace = np.mean([np.nansum(response() ** 2) for _ in range(_TRACE_DRAWS)])
    return float(max(excess / trace, 1)) if trace > 0 else 1.0


def recentred(ensemble: xr.Dataset, centre: Floats) -> xr.Dataset:
    layout = StateLayout.of(ensemble)
    members = layout.pack(ensemble)
    return layout.unpack(ensemble, members + (centre - members.mean(axis=0, dtype=float)))
