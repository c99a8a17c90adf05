"""3D-Var and the hybrids. Each solves for the mean over the whole domain, and then places the members around it."""

from dataclasses import replace
from functools import partial
from typing import ClassVar

import numpy as np
import pandas as pd
import xarray as xr

from cycleda.analysis.covariance.ensemble import EnsembleSqrt
from cycleda.analysis.covariance.following import follow_departures
from cycleda.analysis.covariance.localization import LocalizationSqrt, localization_widths
from cycleda.analysis.covariance.perturbations import EnsemblePerturbations
from cycleda.analysis.covariance.sqrt import Blend, CovarianceSqrt
from cycleda.analysis.covariance.static import StaticSqrt, draws
from cycleda.analysis.ensemble_source import EnsembleSource
from cycleda.analysis.letkf.method import Letkf
from cycleda.analysis.method import Method, Needs, Observed, Solution, Tile
from cycleda.analysis.settings import AnalysisSettings
from cycleda.analysis.state_layout import StateLayout
from cycleda.analysis.time_slots import slot_weights
from cycleda.analysis.variational.adaptive import InflatedSqrt, estimate_inflation
from cycleda.analysis.variational.minimization import TimeSlot, minimize
from cycleda.grids.base import Floats
from cycleda.observations.operators.hofx import observe


class _Variational(Method):
    def _innovations(self, mean: xr.Dataset, observed: Observed) -> tuple[pd.DataFrame, Floats]:
        """The rows that the mean has an equivalent for, and their departures from the members' equivalents.

        Those may be from each observation's own time, which makes this "first guess at appropriate time".
        """
        table = observed.as_reported()
        usable = np.isfinite(observe(mean, table))
        return table[usable], (table["value"].to_numpy() - observed.equivalents.mean(axis=0))[usable]

    def _static_sqrt(self, mean: xr.Dataset, table: pd.DataFrame, innovations: Floats) -> StaticSqrt:
        """The static B's square root at the background's mean, enlarged if the innovations call for it."""
        statistics, layout, error = self.inputs.statistics, StateLayout.of(mean), table["error"].to_numpy()
        assert statistics is not None
        sqrt = StaticSqrt(statistics, self.settings.covariance, layout, layout.pack(mean), self.inputs.threads)
        response = partial(self._response, sqrt, mean, table)
        return sqrt.scaled(follow_departures(self.settings.covariance, statistics, innovations / error, response))

    def _response(self, sqrt: CovarianceSqrt, mean: xr.Dataset, table: pd.DataFrame) -> Floats:
        """What a new draw from the covariance does to the equivalents, in units of their errors."""
        drawn = StateLayout.of(mean).add(mean, sqrt(self.inputs.random.standard_normal(sqrt.size)))
        return (observe(drawn, table) - observe(mean, table)) / table["error"].to_numpy()

    def _inflate(
        self, sqrt: CovarianceSqrt, mean: xr.Dataset, observed: Observed
    ) -> tuple[CovarianceSqrt, Floats | None]:
        """Apply any adaptive inflation to a covariance that no LETKF stands behind, and estimate the next factors."""
        if (factors := self.inputs.inflation) is None:
            return sqrt, None
        table = observed.table
        departures = (table["value"].to_numpy() - observed.equivalents.mean(axis=0)) / table["error"].to_numpy()
        response = partial(self._response, sqrt, mean, observed.as_reported())
        following = estimate_inflation(self.settings, self.inputs, mean, table, departures, response)
        return InflatedSqrt(sqrt, StateLayout.of(mean), factors), following


class Var3D(_Variational):
    """3D-Var with the static B. It tells nothing of the flow's own errors, so any members are random draws from B."""

    @classmethod
    def needs(cls, settings: AnalysisSettings) -> Needs:
        return Needs(ensemble=False, min_members=1, operators=True, static_covariance=True, own_inflation=True)

    def solve(self, background: EnsembleSource, observed: Observed) -> Solution:
        mean, inputs = background.mean(), self.inputs
        layout, (table, innovations) = StateLayout.of(mean), self._innovations(mean, observed)
        sqrt, inflation = self._inflate(self._static_sqrt(mean, table, innovations), mean, observed)
        increment, history = minimize(mean, table, innovations, sqrt, self.settings.minimization, (), inputs.threads)
        members = map(partial(layout.add, layout.add(mean, increment)), draws(sqrt, background.size, inputs.random))
        return Solution(members=members, history=history, inflation=inflation)


class HybridVar(_Variational, Letkf):
    """Var updates the mean, and the LETKF the perturbations (Zhang et al. 2013; Chen et al. 2020).

        B = (1 - beta) B_static + beta C o P

    P is the covariance of the members and of any historical samples, so one member with samples is enough. Adaptive
    inflation multiplies the members' part of P, or with one member the whole of B.
    """

    default_beta: ClassVar[float] = 0.75

    @classmethod
    def needs(cls, settings: AnalysisSettings) -> Needs:
        lone = settings.history is not None
        return Needs(min_members=1 if lone else 2, operators=True, static_covariance=True, historical_samples=True)

    def solve(self, background: EnsembleSource, observed: Observed) -> Solution:
        mean = background.mean()
        table, innovations = self._innovations(mean, observed)
        sqrt = self.covariance_sqrt(background, mean, table, innovations)
        sqrt, inflation = self._inflate(sqrt, mean, observed) if background.size == 1 else (sqrt, None)
        slots = [
            TimeSlot(slot, partial(background.mean, slot), rows, weights)
            for slot, rows, weights in slot_weights(background.slots, table)
        ]
        increment, history = minimize(
            mean, table, innovations, sqrt, self.settings.minimization, slots, self.inputs.threads
        )
        return Solution(StateLayout.of(mean).add(mean, increment), history=history, inflation=inflation)

    def update(self, tile: Tile, observed: Observed) -> Tile:
        return super().update(tile, observed) if tile.ensemble.sizes["member"] > 1 else tile

    def covariance_sqrt(
        self, background: EnsembleSource, mean: xr.Dataset, table: pd.DataFrame, innovations: Floats
    ) -> CovarianceSqrt:
        """Return the square root of the blended B. The observations serve only to size the static part."""
        layout, settings, inputs = StateLayout.of(mean), self.settings, self.inputs
        scaling = settings.history.scaling if settings.history else "paper"
        perturbations = EnsemblePerturbations(background, layout, inputs.samples, scaling, inputs.inflation)
        beta = self.default_beta if settings.hybrid.beta is None else settings.hybrid.beta
        beta = beta if len(perturbations) else 0
        parts: list[tuple[float, CovarianceSqrt]] = []
        if beta < 1:
            parts.append((1 - beta, self._static_sqrt(mean, table, innovations)))
        if beta:
            surface = float(mean.variables["ps"].values.mean()) if "ps" in mean.variables else np.inf
            localization = LocalizationSqrt(layout, localization_widths(settings, layout, surface))
            parts.append((beta, EnsembleSqrt(perturbations, localization, inputs.threads)))
        return Blend(parts)


class E3DVar(HybridVar):
    """The hybrid with the weights of Yang et al. (2022)."""

    default_beta = 0.8

    @classmethod
    def needs(cls, settings: AnalysisSettings) -> Needs:
        return replace(super().needs(settings), min_members=2)


class EnVar4D(HybridVar):
    """4DEnVar (Liu et al. 2008): the hybrid, with each observation seeing the members at its own time.

        dx(t) = sqrt(1 - beta) U v + sqrt(beta) sum_k alpha_k x'_k(t)

    The members' own evolution stands in for the model's tangent and adjoint. The static part does not evolve.
    """

    @classmethod
    def needs(cls, settings: AnalysisSettings) -> Needs:
        return replace(super().needs(settings), min_members=2, time_slots=True)


class AdvHG(E3DVar):
    """The advanced hybrid gain (Yang et al. 2022), which leans on the model's own forecast from a global reanalysis.

    x = alpha x_reanalysis + (1 - alpha) mean(x_e3dvar)
    """

    @classmethod
    def needs(cls, settings: AnalysisSettings) -> Needs:
        return replace(super().needs(settings), guiding_forecast=True)

    def solve(self, background: EnsembleSource, observed: Observed) -> Solution:
        solution = super().solve(background, observed) if len(observed.table) else Solution(background.mean())
        if (guide := self.inputs.reanalysis) is None or solution.mean is None:
            return solution
        means = {name: np.asarray(solution.mean[name]) for name in solution.mean}
        blend = {name: x + self.settings.hybrid.alpha * (guide.variables[name].values - x) for name, x in means.items()}
        return replace(solution, mean=blend)


class HybridGain(_Variational, Letkf):
    """The hybrid gain (Penny 2014), with 3D-Var started from the LETKF's mean.

    x = alpha x_var + (1 - alpha) mean(x_letkf)
    """

    @classmethod
    def needs(cls, settings: AnalysisSettings) -> Needs:
        return Needs(static_covariance=True, updated_mean=True)

    def solve(self, background: EnsembleSource, observed: Observed) -> Solution:
        prior, mean, settings = background.mean(), self.inputs.updated_mean, self.settings
        assert mean is not None
        table, innovations = self._innovations(prior, observed)
        sqrt = self._static_sqrt(prior, table, innovations)
        left = innovations - (observe(mean, table) - observe(prior, table))
        increment, history = minimize(mean, table, left, sqrt, settings.minimization, (), self.inputs.threads)
        increment *= settings.hybrid.alpha
        return Solution(StateLayout.of(mean).add(mean, increment), history=history)
