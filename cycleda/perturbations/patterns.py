"""Bounded random fields that are a sum of scales, each Gaussian-correlated in space and AR(1) in time."""

import math
from dataclasses import dataclass
from datetime import timedelta
from functools import cache

import numpy as np
from scipy.optimize import brentq

from cycleda.base.threads import single_threaded_blas
from cycleda.grids.base import Floats, Grid
from cycleda.grids.modes import SpectralBasis, build_spectral_basis
from cycleda.perturbations.settings import Sppt


@dataclass(frozen=True)
class Pattern:
    """A random pattern r on a grid.

    Its state is a vector of standard normal coefficients: those of each scale in turn.
    """

    settings: Sppt
    modes: list[SpectralBasis]

    @classmethod
    def on(cls, grid: Grid, settings: Sppt) -> "Pattern":
        """Build the pattern with the horizontal modes that each of its scales needs on this grid."""
        return cls(settings, [build_spectral_basis(grid, scale.length_km) for scale in settings.scales()])

    @property
    def size(self) -> int:
        """The length of its state."""
        return sum(modes.size for modes in self.modes)

    def evolve(self, state: Floats, steps: int, time_step: timedelta, random: np.random.Generator) -> Floats:
        """Advance a state [size] as an AR(1) process, and return the next states [step, size].

        c' = phi c + sqrt(1 - phi^2) noise,    phi = exp(-dt / tau)
        """
        memories = [math.exp(-time_step / scale.decorrelation) for scale in self.settings.scales()]
        phi = np.repeat(memories, [modes.size for modes in self.modes])
        series = np.sqrt(1 - phi**2) * random.standard_normal((steps, self.size))
        for step in range(steps):
            series[step] += phi * state
            state = series[step]
        return series

    def fields(self, states: Floats) -> Floats:
        """Transform states [step, size] into r [step, column], cut at `bound_stds` and scaled to keep its variance."""
        scales, bound = self.settings.scales(), self.settings.bound_stds
        parts = np.split(states, np.cumsum([modes.size for modes in self.modes])[:-1], axis=-1)
        with single_threaded_blas():
            total = sum(
                modes(part * (_gain(bound) * scale.std * modes.amplitudes(scale.length_km)))
                for scale, modes, part in zip(scales, self.modes, parts, strict=True)
            )
        limit = bound * math.hypot(*(scale.std for scale in scales))
        return np.clip(total, -limit, limit)


@cache
def _gain(bound: float) -> float:
    """The g for which g z, with z standard normal, has unit variance once it is cut at the bound."""

    def excess(gain: float) -> float:
        cut = bound / gain
        tails, density = math.erfc(cut / math.sqrt(2)), math.exp(-(cut**2) / 2) / math.sqrt(2 * math.pi)
        return gain**2 * (1 - tails - 2 * cut * density) + bound**2 * tails - 1

    return brentq(excess, 0.5, 10)
