"""Historical forecast differences as extra members (Chen et al. 2020)."""

import numpy as np
import xarray as xr

from cycleda.analysis.state_layout import StateLayout
from cycleda.base.threads import single_threaded_blas
from cycleda.grids.base import Floats
from cycleda.grids.derivatives import absolute_vorticity
from cycleda.grids.fields import flatten_columns

_LAYERS = 8  # of levels, whose vorticity is computed in turn: it needs some twenty times their memory


def vorticity_signature(state: xr.Dataset) -> Floats:
    """Compute the map [column] of the first vertical EOF of a state's absolute vorticity.

    It is scaled so that the dot product of two is their correlation, weighted by area. Its sign makes the EOF's
    loadings sum to more than zero. A state with no wind stands for itself.
    """
    layout = StateLayout.of(state)
    grid, area = layout.grid, layout.grid.area_weights()
    if {"u", "v"} <= layout.rows.keys():
        u, v = (np.array_split(flatten_columns(state, name, grid), _LAYERS) for name in ("u", "v"))
        values = np.concatenate([absolute_vorticity(grid, *wind) for wind in zip(u, v, strict=True) if len(wind[0])])
    else:
        values = layout.pack(state, float)
    with single_threaded_blas():
        anomaly = (values - (values @ area)[:, None]) * np.sqrt(area)
        loadings = np.linalg.eigh(anomaly @ anomaly.T)[1][:, -1]
        pattern = np.copysign(1, loadings.sum()) * loadings @ anomaly
        return pattern / (np.linalg.norm(pattern) or 1)
