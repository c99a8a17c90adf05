"""The square root of a Gaussian correlation between levels."""

import numpy as np

from cycleda.grids.base import Floats


def vertical_sqrt(heights: Floats, cutoff: float, *, cumulative: bool = False, normalize: bool = True) -> Floats:
    """Factor the correlation C_ij = exp(-(z_i - z_j)^2 / 2) as S S', without its weakest eigenvectors.

    Args:
        heights: z [level], in units of the correlation's length scale.
        cutoff: Modes whose variance is at most this share of the largest are dropped.
        cumulative: Drop instead the weakest modes that together hold at most that share of the total variance.
        normalize: Rescale the rows so that each level keeps a variance of 1.

    Returns:
        S [level, mode]. With `cumulative` the strongest mode comes first, and otherwise last.
    """
    variances, vectors = np.linalg.eigh(np.exp(-0.5 * (heights[:, None] - heights) ** 2))
    strong = np.cumsum(variances) > cutoff * variances.sum() if cumulative else variances > cutoff * variances[-1]
    kept = np.flatnonzero(strong)[:: -1 if cumulative else 1]
    sqrt = vectors[:, kept] * np.sqrt(variances[kept])
    return sqrt / np.linalg.norm(sqrt, axis=1, keepdims=True) if normalize else sqrt
