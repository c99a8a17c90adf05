"""Keeping a model's own bias out of the radiances' coefficients.

A cold model leaves an analysis that is cold everywhere, since a localized filter with a small spread removes only
part of that. Radiances far outnumber soundings, so their coefficients would take it up and then preserve it. The
soundings' departures d from the analysis still show it. A profile c of that error, the same in every column, is

    c = (I + C K' R^-1 K)^-1 C K' R^-1 d

where K is the Jacobian by temperature and C a prior that is smooth in ln p. Each radiance's K c is then no bias.
"""

import numpy as np
import pandas as pd
import xarray as xr

from cycleda.grids.base import Floats
from cycleda.grids.levels import Levels
from cycleda.observations.operators.hofx import batches

# In K and ln p. The deviation is small, so that the noise of a few soundings adds at most half of it.
PRIOR_STD, PRIOR_LENGTH = 0.1, 0.3
_STANDARD_PS = 1e5


def estimate_shared_error(analysis: xr.Dataset, anchors: pd.DataFrame, radiances: pd.DataFrame) -> Floats:
    """Return the part of each radiance's O-A that the anchors show to be the analysis's own error.

    Args:
        analysis: The mean state.
        anchors: Unbiased temperatures, with `error` and `o_minus_a`.
        radiances: Rows that the operator can simulate.

    Returns:
        K c in K, as [radiance]. Without anchors it is zero.
    """
    if anchors.empty or radiances.empty:
        return np.zeros(len(radiances))
    ln_p = np.log(Levels.of(analysis).pressure(np.array(_STANDARD_PS)))
    prior = PRIOR_STD**2 * np.exp(-0.5 * (np.subtract.outer(ln_p, ln_p) / PRIOR_LENGTH) ** 2)
    error = anchors["error"].to_numpy()
    slopes = _differentiate_by_temperature(analysis, anchors) / error
    hessian = np.eye(len(ln_p)) + np.einsum("kl,lm->km", prior, np.einsum("lr,mr->lm", slopes, slopes))
    pull = np.einsum("kl,l->k", prior, np.einsum("lr,r->l", slopes, anchors["o_minus_a"].to_numpy() / error))
    return np.einsum("l,lr->r", np.linalg.solve(hessian, pull), _differentiate_by_temperature(analysis, radiances))


def _differentiate_by_temperature(state: xr.Dataset, table: pd.DataFrame) -> Floats:
    slopes = np.zeros((state.sizes["level"], len(table)))
    for batch in batches(state, table):
        slopes[:, batch.rows] = batch.operator.jacobian(batch.profiles)["t"]
    return np.nan_to_num(slopes)
