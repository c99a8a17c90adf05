"""SPPT and SPDT (Lim et al. 2020): each tendency is multiplied by 1 + mu r, with its own random pattern r."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import timedelta
from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr

from cycleda.grids import grid_of
from cycleda.grids.base import Floats, Grid
from cycleda.grids.modes import min_length_scale_km
from cycleda.perturbations.patterns import Pattern
from cycleda.perturbations.settings import PerturbationSettings, Sppt


@dataclass(frozen=True)
class Perturbations:
    """The random factors of one forecast: a model multiplies a tendency by 1 + mu r (Lim et al. 2020).

    Attributes:
        sppt: mu r for the physics tendencies, as [step, ...] that broadcasts against a state variable. None leaves them
            unperturbed.
        spdt: The same for the dynamics tendencies.
        sppt_variables: Those of t, q, u and v whose tendencies `sppt` applies to.
        spdt_variables: The same for `spdt`.
    """

    sppt: Floats | None = None
    spdt: Floats | None = None
    sppt_variables: tuple[str, ...] = ("t", "q")
    spdt_variables: tuple[str, ...] = ("t", "q")

    def from_step(self, step: int) -> "Perturbations":
        """Return the factors of a forecast that takes over after this many time steps."""
        sppt, spdt = (None if factors is None else factors[step:] for factors in (self.sppt, self.spdt))
        return replace(self, sppt=sppt, spdt=spdt)


def draw_perturbations(
    settings: PerturbationSettings,
    member: xr.Dataset,
    steps: int,
    time_step: timedelta,
    random_for: Callable[[str], np.random.Generator],
    beyond: int = 0,
) -> tuple[Perturbations, dict[str, xr.Variable]]:
    """Continue a member's SPPT and SPDT patterns through one forecast.

    Args:
        settings: The active schemes and their patterns.
        member: The starting state. A pattern that it does not carry starts from a random draw.
        steps: The number of model steps until the member's next forecast starts.
        time_step: The length of one.
        random_for: Gives the random generator for "sppt" or "spdt".
        beyond: Further steps for which factors are wanted, and which that next forecast does not follow.

    Returns:
        The factors [steps + beyond, ...], and the patterns' state after `steps`, for the member to carry.
    """
    factors: dict[str, Any] = {}
    carried = {}
    for name, own in settings.active().items():
        grid, random, key = grid_of(member), random_for(name), f"{name}_pattern"
        pattern = _pattern(grid, own)
        first = member.variables[key].values if key in member.variables else random.standard_normal(pattern.size)
        series = pattern.evolve(first, steps + beyond, time_step, random)
        factor = pattern.fields(series).astype(np.float32).reshape(-1, *grid.shape)
        if "level" in member.dims:
            mu = vertical_taper(own, member.variables["level"].values)
            factor = mu.astype(np.float32)[:, None, None] * factor[:, None]
        factors |= {name: factor, f"{name}_variables": own.variables}
        about = {"long_name": f"spectral state of the {name.upper()} pattern"}
        carried[key] = xr.Variable(f"{name}_mode", series[steps - 1], about)
    return Perturbations(**factors), carried


def vertical_taper(settings: Sppt, sigma: Floats) -> Floats:
    """Compute the weight mu [level] of a pattern at these sigma levels.

    It is exp(sigma - 1) or 1, times a cubic step 3 s^2 - 2 s^3 across each layer in which the pattern fades.
    """
    mu = np.exp(sigma - 1) if settings.taper else np.ones(len(sigma))
    for layer, ends in ((settings.fade_at_top, (0, 1)), (settings.fade_at_surface, (1, 0))):
        if layer:
            share = np.interp(sigma, layer, ends)
            mu = mu * share**2 * (3 - 2 * share)
    return mu


def unresolved_scale_warnings(settings: PerturbationSettings, grid: Grid) -> list[str]:
    """Return a warning for each length scale that is too short for the grid."""
    finest = min_length_scale_km(grid)
    return [
        f"perturbations.{name}{f'.more_scales.{index - 1}' if index else ''}.length_km: the grid does not resolve "
        f"{scale.length_km:g} km, so the pattern will be smoother. It resolves {np.ceil(finest):g} km and more."
        for name, pattern in settings.active().items()
        for index, scale in enumerate(pattern.scales())
        if scale.std and scale.length_km < finest
    ]


_pattern = lru_cache(maxsize=4)(Pattern.on)
