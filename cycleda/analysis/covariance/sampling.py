"""An ensemble from one state, by random draws from the static B."""

import numpy as np
import xarray as xr

from cycleda.analysis.covariance.static import StaticSqrt, draws
from cycleda.analysis.moisture import bound_moisture
from cycleda.analysis.state_layout import StateLayout
from cycleda.analysis.variational.settings import Covariance
from cycleda.base.threads import single_threaded_blas
from cycleda.grids.fields import stack_members, state_names, with_values


def draw_members(
    state: xr.Dataset,
    statistics: xr.Dataset,
    settings: Covariance,
    factor: float,
    count: int,
    random: np.random.Generator,
) -> list[xr.Dataset]:
    """Their mean is the state, but for the bounds on humidity."""
    layout, copies = StateLayout.of(state), stack_members([state] * count)
    with single_threaded_blas():
        drawn = np.array([*draws(StaticSqrt(statistics, settings, layout, layout.pack(state, float)), count, random)])
    ensemble, _ = bound_moisture(layout.unpack(copies, layout.pack(state) + factor * drawn), copies)
    names = state_names(state)
    return [with_values(state, {name: ensemble.variables[name].values[i] for name in names}) for i in range(count)]
