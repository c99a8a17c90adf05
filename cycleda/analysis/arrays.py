"""The LETKF on plain arrays, for people who bring their own model and operators."""

import numpy as np
from numpy.typing import ArrayLike

from cycleda.analysis import kernel
from cycleda.base.errors import InputError
from cycleda.base.threads import usable_cores
from cycleda.grids.base import Floats


def letkf(
    ensemble: ArrayLike,
    obs_ensemble: ArrayLike,
    obs: ArrayLike,
    error: ArrayLike,
    points: ArrayLike,
    obs_points: ArrayLike,
    sigma: float,
    *,
    threads: int | None = None,
) -> Floats:
    """Return the analysis ensemble of the local ensemble transform Kalman filter, with no inflation.

    Args:
        ensemble: the background, [k, n, ...]. Everything at one of the n points gets the same weights.
        obs_ensemble: each member's equivalents of the observations, [k, p].
        obs: the observed values, [p]. One that is not finite, or has such an equivalent, is left out.
        error: their standard deviations, [p] or one number.
        points: positions of the state, [n, d].
        obs_points: positions of the observations, [p, d].
        sigma: width of the Gaussian localization in Euclidean distance, cut at 2 sqrt(10/3) sigma. inf turns it off.
        threads: by default, one for each core. The result does not depend on it.
    """
    x, y, values, errors = (_floats(array) for array in (ensemble, obs_ensemble, obs, error))
    at, obs_at = (_floats(array)[:, None] if np.ndim(array) == 1 else _floats(array) for array in (points, obs_points))
    _require(x.ndim >= 2 and len(x) >= 2, f"ensemble must be [k, n, ...] with at least 2 members, not {x.shape}")
    _require(values.ndim == 1, f"obs must be [p], not {values.shape}")
    k, n, p = len(x), x.shape[1], len(values)
    _require(y.shape == (k, p), f"obs_ensemble must be [k, p] = {(k, p)}, not {y.shape}")
    _require(errors.shape in ((), (p,)), f"error must be one number or [p] = {(p,)}, not {errors.shape}")
    _require(at.ndim == 2 and len(at) == n, f"points must be [n, d] with n = {n}, not {at.shape}")
    _require(not p or obs_at.shape == (p, at.shape[1]), f"obs_points must be {(p, at.shape[1])}, not {obs_at.shape}")
    _require(sigma > 0, f"sigma must be positive, not {sigma}")
    broken = np.flatnonzero(~np.isfinite(x).reshape(k, -1).all(axis=1))
    _require(not len(broken), f"ensemble has values that are not finite in members {broken.tolist()} (counted from 0)")

    errors = np.broadcast_to(errors, (p,))
    used = np.isfinite(values) & np.isfinite(y).all(axis=0) & (errors != np.inf)
    _require(bool(np.all(errors[used] > 0)), "error must be positive")
    _require(bool(np.isfinite(at).all() and np.isfinite(obs_at[used]).all()), "points and obs_points must be finite")
    if not x.size or not used.any():
        return x.copy()

    state = np.array(x.reshape(k, n, 1, -1).transpose(1, 2, 3, 0), order="C")
    seen = kernel.innovations(y[:, used], values[used], errors[used], obs_at[used], np.zeros(used.sum()))
    kernel.update(state, at, np.zeros((n, 1)), seen, kernel.Reach(float(sigma)), threads or usable_cores())
    return state.transpose(3, 0, 1, 2).reshape(x.shape)


def _floats(array: ArrayLike) -> Floats:
    """Masked values become NaN."""
    return np.ma.filled(np.ma.asarray(array, dtype=float), np.nan)


def _require(condition: bool, message: str) -> None:
    if not condition:
        raise InputError(f"letkf: {message}")
