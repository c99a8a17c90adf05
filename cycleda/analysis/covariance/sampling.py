"""An ensemble from one state, by random draws from the static B."""

from collections.abc import Iterator
from copy import deepcopy

import numpy as np
import xarray as xr

from cycleda.analysis.covariance.static import StaticSqrt, draws
from cycleda.analysis.moisture import bound_moisture
from cycleda.analysis.state_layout import StateLayout
from cycleda.analysis.variational.settings import Covariance
from cycleda.base.threads import single_threaded_blas
from cycleda.grids.base import Floats
from cycleda.grids.fields import HYDROMETEORS, stack_members, with_values


def draw_members(
    state: xr.Dataset,
    statistics: xr.Dataset,
    settings: Covariance,
    factor: float,
    count: int,
    random: np.random.Generator,
) -> Iterator[xr.Dataset]:
    """Draw members around a state, one at a time. Their mean is the state, but for the bounds on humidity.

        x_k = x + factor U v_k,    v_k ~ N(0, I), less their mean

    The bounds are those that `bound_moisture` gives the whole ensemble. What a dry member is given is taken from the
    others, so a state with moisture has its members drawn twice, first to find how much that is.

    Args:
        state: The members share whatever it holds beside its state variables.
        statistics: The static B.
        settings: Changes to its sizes and lengths.
        factor: Multiplies the perturbations.
        count: The number of members.
        random: Gives the v_k.
    """
    layout = StateLayout.of(state)
    with single_threaded_blas():
        sqrt = StaticSqrt(statistics, settings, layout, layout.pack(state, float))

    def unbounded(random: np.random.Generator) -> Iterator[xr.Dataset]:
        perturbations = draws(sqrt, count, random)
        for _ in range(count):
            with single_threaded_blas():
                member = layout.add(state, factor * next(perturbations))
            yield member

    if "q" not in layout.rows:
        yield from unbounded(random)
        return
    floors = {"q": np.minimum(state.variables["q"].values, 0)} | {n: 0.0 for n in HYDROMETEORS if n in layout.rows}
    fillers = {name: _NegativeFiller(floor, state.variables[name].shape, count) for name, floor in floors.items()}
    for member in unbounded(deepcopy(random)):
        for name, filler in fillers.items():
            filler.add(member.variables[name].values)
    background = stack_members([state[["q"]]])
    for member in unbounded(random):
        member = with_values(member, {n: filler.fill(member.variables[n].values) for n, filler in fillers.items()})
        yield with_values(member, {"q": bound_moisture(stack_members([member]), background)[0].variables["q"].values})


class _NegativeFiller:
    """Raises members to a floor, and scales the others at those points to keep the mean. `add` sees all first."""

    def __init__(self, floor: Floats | float, shape: tuple[int, ...], count: int) -> None:
        self._floor, self._count = np.broadcast_to(floor, shape), count
        self._total, self._positive, self._too_dry = np.zeros(shape), np.zeros(shape), np.full(shape, False)

    def add(self, values: Floats) -> None:
        excess = values.astype(float) - self._floor
        self._total += excess
        self._positive += np.maximum(excess, 0)
        self._too_dry |= excess < 0

    def fill(self, values: Floats) -> Floats:
        points, filled = self._too_dry, values.copy()
        wanted, have = np.maximum(self._total[points] / self._count, 0), self._positive[points] / self._count
        floor, scale = self._floor[points], np.divide(wanted, have, out=np.zeros_like(have), where=have > 0)
        filled[points] = floor + np.maximum(values[points].astype(float) - floor, 0) * scale
        return filled
