"""The LETKF on plain arrays, for people who bring their own model and operators."""

import numpy as np
from numpy.typing import ArrayLike

from cycleda.analysis.letkf.kernel import Points, Solver, in_chunks, innovations
from cycleda.analysis.letkf.localization import Places, Reach
from cycleda.base.errors import InputError
from cycleda.base.threads import usable_cores
from cycleda.grids.base import Floats

_CHUNK_VALUES = 2**16


def letkf(
    ensemble: ArrayLike,
    obs_ensemble: ArrayLike,
    obs: ArrayLike,
    error: ArrayLike,
    points: ArrayLike,
    obs_points: ArrayLike,
    sigma: float,
    *,
    taper: str = "gaussian",
    max_observations: int | None = None,
    precision: str = "float64",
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
        taper: gaussian, or gaspari_cohn with the same cut-off.
        max_observations: each point uses only this many, the nearest.
        precision: float64, or float32 for faster weights that are good to about 1e-5 of the spread.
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
    _require(taper in ("gaussian", "gaspari_cohn"), f"taper must be gaussian or gaspari_cohn, not {taper!r}")
    _require(precision in ("float64", "float32"), f"precision must be 'float64' or 'float32', not {precision!r}")
    for name, number in (("max_observations", max_observations), ("threads", threads)):
        _require(number is None or number >= 1, f"{name} must be at least 1, not {number}")
    broken = np.flatnonzero(~np.isfinite(x).reshape(k, -1).all(axis=1))
    _require(not len(broken), f"ensemble has values that are not finite in members {broken.tolist()} (counted from 0)")

    errors = np.broadcast_to(errors, (p,))
    used = np.isfinite(values) & np.isfinite(y).all(axis=0) & (errors != np.inf)
    _require(bool(np.all(errors[used] > 0)), "error must be positive")
    _require(bool(np.isfinite(at).all() and np.isfinite(obs_at[used]).all()), "points and obs_points must be finite")
    if not x.size or not used.any():
        return x.copy()

    if not used.all():
        y, values, errors, obs_at = y[:, used], values[used], errors[used], obs_at[used]
    places = Places(obs_at, np.zeros(len(values)), np.ones(len(values)), np.ones(len(values)))
    reach = Reach(0.0, taper == "gaspari_cohn", int(max_observations or 0))
    solver = Solver(innovations(y, values, errors), places, reach, sigma, precision)
    where = Points(at, np.zeros((n, 1)), np.full((n, 1), sigma), np.ones((n, 1)))
    return _analysed(x.reshape(k, n, -1), solver, where, threads or usable_cores()).reshape(x.shape)


def _analysed(background: Floats, solver: Solver, points: Points, threads: int) -> Floats:
    members, count, variables = background.shape
    analysis = np.empty(background.shape)

    def analyse(chunk: slice) -> None:
        state = np.array(background[:, chunk].transpose(1, 2, 0)[:, None], order="C")
        if variables > 2 * members:  # then it is cheaper to form the weights
            state = state @ solver.weights(members, points.part(chunk))[0]
        else:
            solver.update(state, points.part(chunk))
        analysis[:, chunk] = state[:, 0].transpose(2, 0, 1)

    in_chunks(analyse, count, max(_CHUNK_VALUES // (members * variables), 128), threads)
    return analysis


def _floats(array: ArrayLike) -> Floats:
    """Masked values become NaN."""
    return np.ma.filled(np.ma.asarray(array, dtype=float), np.nan)


def _require(condition: bool, message: str) -> None:
    if not condition:
        raise InputError(f"letkf: {message}")
