"""The LETKF on plain arrays, for people who bring their own model and operators."""

import numpy as np
from numpy.typing import ArrayLike

from cycleda.analysis.letkf.kernel import Points, Solver, scale_innovations
from cycleda.analysis.letkf.localization import Sites, Taper
from cycleda.base.errors import InputError
from cycleda.base.threads import map_chunks, usable_cores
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
    """Return the analysis ensemble of the local ensemble transform Kalman filter (LETKF; Hunt et al. 2007).

    Each point is analysed on its own. With k members, X their perturbations there and Y those of their equivalents:

        S = R^-1/2 Y / sqrt(k - 1)      d = R^-1/2 (obs - mean H(x)) / sqrt(k - 1)      A = I + S'S
        mean <- mean + X A^-1 S'd       X <- X A^-1/2

    R is diagonal, and each observation's 1 / R is multiplied by its localization weight, which at a Euclidean distance
    r is exp(-r^2 / (2 sigma^2)), and 0 from r = 2 sqrt(10/3) sigma. A point with no observation in reach keeps its
    background. Nothing is inflated, and the arguments are not changed.

    Args:
        ensemble: The background, [k, n, ...], with at least 2 members. All the values at one of the n points get the
            same weights, so they may be in any units.
        obs_ensemble: H(x), each member's equivalents of the p observations, [k, p], in the units of `obs`.
        obs: The observed values, [p]. One that is masked or not finite, or has such an equivalent, is left out.
        error: The standard deviations of their errors, [p] or one number, in the units of `obs`. An observation whose
            error is inf is left out.
        points: The Cartesian positions of the state, [n, d], or [n] on a line. No axis is periodic.
        obs_points: The positions of the observations, [p, d], or [p] on a line.
        sigma: The width of the localization, in the unit of the positions. inf turns it off.
        taper: "gaussian", or "gaspari_cohn" with the same cut-off.
        max_observations: Each point uses only this many, the nearest. By default, all in reach.
        precision: "float64", or "float32" for faster weights that are good to about 1e-5 of the spread.
        threads: By default, one for each core. The result does not depend on it.

    Returns:
        The analysis members, as a new float64 array of the shape of `ensemble`.

    Raises:
        InputError: The shapes disagree, an option or error is out of range, or a member or position is not finite.
        RunError: A point has no finite solution, as with absurdly small errors.

    Example:
        One observation whose error equals the spread moves the mean half way to it.

        >>> members = np.array([[-1.0], [0.0], [1.0]])
        >>> analysis = letkf(members, members, obs=[2.0], error=1.0, points=[0.0], obs_points=[0.0], sigma=1.0)
        >>> round(float(analysis.mean()), 6)
        1.0
    """
    x, y, values, errors = (_as_float(array) for array in (ensemble, obs_ensemble, obs, error))
    at, obs_at = (_as_float(xyz)[:, None] if np.ndim(xyz) == 1 else _as_float(xyz) for xyz in (points, obs_points))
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
    places = Sites(obs_at, np.zeros(len(values)), np.ones(len(values)), np.ones(len(values)))
    reach = Taper(0.0, taper == "gaspari_cohn", int(max_observations or 0))
    solver = Solver(scale_innovations(y, values, errors), places, reach, sigma, precision)
    where = Points(at, np.zeros((n, 1)), np.full((n, 1), sigma), np.ones((n, 1)))
    return _analyse_points(x.reshape(k, n, -1), solver, where, threads or usable_cores()).reshape(x.shape)


def _analyse_points(background: Floats, solver: Solver, points: Points, threads: int) -> Floats:
    members, count, variables = background.shape
    analysis = np.empty(background.shape)

    def analyse(chunk: slice) -> None:
        state = np.array(background[:, chunk].transpose(1, 2, 0)[:, None], order="C")
        if variables > 2 * members:  # then it is cheaper to form the weights
            weights = np.tile(np.eye(members), (len(state), 1, 1, 1))
            solver.update(weights, points.part(chunk))
            state = state @ weights
        else:
            solver.update(state, points.part(chunk))
        analysis[:, chunk] = state[:, 0].transpose(2, 0, 1)

    map_chunks(analyse, count, max(_CHUNK_VALUES // (members * variables), 128), threads)
    return analysis


def _as_float(array: ArrayLike) -> Floats:
    """Masked values become NaN."""
    return np.ma.filled(np.ma.asarray(array, dtype=float), np.nan)


def _require(condition: bool, message: str) -> None:
    if not condition:
        raise InputError(f"letkf: {message}")
