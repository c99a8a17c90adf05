"""Historical forecast differences as extra members (Chen et al. 2020)."""

import numpy as np
import xarray as xr

from cycleda.analysis.state_layout import StateLayout
from cycleda.base.threads import single_threaded_blas
from cycleda.grids.base import Floats
from cycleda.grids.derivatives import absolute_vorticity


def vorticity_signature(state: xr.Dataset) -> Floats:
    """The map of the first vertical EOF of absolute vorticity, so scaled that a dot product is a correlation.

    Its sign makes the EOF's loadings sum to more than zero. A state with no wind stands for itself.
    """
    layout = StateLayout.of(state)
    values, area = layout.pack(state).astype(float), layout.grid.area_weights()
    if {"u", "v"} <= layout.rows.keys():
        values = absolute_vorticity(layout.grid, values[layout.rows["u"]], values[layout.rows["v"]])
    with single_threaded_blas():
        anomaly = (values - (values @ area)[:, None]) * np.sqrt(area)
        loadings = np.linalg.eigh(anomaly @ anomaly.T)[1][:, -1]
        pattern = np.copysign(1, loadings.sum()) * loadings @ anomaly
        return pattern / (np.linalg.norm(pattern) or 1)
