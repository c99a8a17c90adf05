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


def joined(members: Floats, samples: Floats | None, layout: StateLayout, scaling: str) -> Floats:
    """Perturbations [member, row, column] whose squares sum to the variance. A set of fewer than two adds none.

    The paper divides each set by its own sqrt(N - 1), which adds two whole covariances. keep_variance gives the
    samples the ensemble's size of error, and then each set a share by its number.
    """
    sets = [one for one in (members, samples) if one is not None and len(one) > 1]
    parts = [(one - one.mean(axis=0, dtype=float).astype(one.dtype)) / (len(one) - 1) ** 0.5 for one in sets]
    if len(parts) == 2 and scaling == "keep_variance":
        by_row = [np.square(part).sum(axis=0, dtype=float) @ layout.grid.area_weights() for part in parts]
        ours, theirs = (np.array([variance[rows].sum() for rows in layout.rows.values()]) for variance in by_row)
        both = (ours > 0) & (theirs > 0)
        ratio = float(np.exp(np.mean(np.log(ours[both] / theirs[both])))) if both.any() else 1.0
        share = (len(sets[1]) - 1) / (len(sets[0]) + len(sets[1]) - 2)
        parts = [parts[0] * (1 - share) ** 0.5, parts[1] * (share * ratio) ** 0.5]
    return np.concatenate(parts) if parts else members[:0]
