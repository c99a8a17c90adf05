"""Replacing members whose forecast failed."""

import numpy as np
import xarray as xr

from cycleda.grids.fields import member_mean, state_names


def refill_members(ensemble: xr.Dataset, size: int, random: np.random.Generator) -> xr.Dataset:
    """Append members up to `size`. Each variable keeps its mean and spread at every point.

    A new member's perturbation is a random combination of the survivors', so it is as balanced as they are. The
    survivors are adjusted too, so that the ensemble keeps its covariances.

    Args:
        ensemble: The surviving members, [member, ...], at least 2.
        size: The number of members wanted.
        random: Draws the combinations. The same draws give the same ones in every tile.

    Returns:
        The state variables of `size` members, the survivors first, or `ensemble` itself if none is missing.
    """
    count = ensemble.sizes["member"]
    if count == size:
        return ensemble
    mixing = np.vstack([np.eye(count), random.standard_normal((size - count, count)) / np.sqrt(count - 1)])
    mixing -= mixing.mean(axis=0)
    mixing -= mixing.mean(axis=1, keepdims=True)
    left, _, right = np.linalg.svd(mixing, full_matrices=False)
    mixing = left[:, : count - 1] @ right[: count - 1] * np.sqrt((size - 1) / (count - 1))  # keeps the covariance
    filled = {}
    for name in state_names(ensemble):
        variable = ensemble.variables[name]
        mean = member_mean(variable.values)
        spread = variable.values - mean
        values = np.stack([mean + count * member_mean(row.reshape(-1, *[1] * mean.ndim) * spread) for row in mixing])
        filled[name] = (variable.dims, values.astype(variable.dtype), variable.attrs)
    return xr.Dataset(filled, ensemble.coords)
