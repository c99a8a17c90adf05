"""SPPT and SPDT (Lim et al. 2020): each tendency is multiplied by 1 + mu r, with its own random pattern r."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import timedelta

import numpy as np
import xarray as xr

from cycleda.grids import grid_of
from cycleda.grids.base import Floats
from cycleda.perturbations.patterns import basis, evolve
from cycleda.perturbations.settings import PerturbationSettings


@dataclass(frozen=True)
class Perturbations:
    """mu r at each model step, as [step, ...] that broadcasts against a state variable. None leaves a tendency be."""

    sppt: Floats | None = None
    spdt: Floats | None = None


def draw(
    settings: PerturbationSettings,
    member: xr.Dataset,
    steps: int,
    time_step: timedelta,
    random_for: Callable[[str], np.random.Generator],
    beyond: int = 0,
) -> tuple[Perturbations, dict[str, xr.Variable]]:
    """Continue the member's patterns. Also return their final state, for the member to carry to its next forecast.

    The factors go on for `beyond` more steps, which that next forecast does not follow.
    """
    factors, carried = {}, {}
    for name, pattern in settings.active().items():
        modes, random, key = basis(grid_of(member), pattern.length_km), random_for(name), f"{name}_pattern"
        first = member.variables[key].values if key in member.variables else random.standard_normal(modes.size)
        series = evolve(first, steps + beyond, time_step / pattern.decorrelation, random)
        factor = np.clip(pattern.std * modes.synthesise(series), -1, 1).astype(np.float32)
        if "level" in member.dims:
            sigma = member.variables["level"].values
            taper = np.exp(sigma - 1) if pattern.taper else np.ones(1)
            factor = np.einsum("z,t...->tz...", taper.astype(np.float32), factor)
        factors[name] = factor
        carried[key] = xr.Variable(
            "mode", series[steps - 1], {"long_name": f"spectral state of the {name.upper()} pattern"}
        )
    return Perturbations(**factors), carried
