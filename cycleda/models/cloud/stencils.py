"""Interpolation and differences along one axis, as small matrices that hold the boundary conditions too.

Written as plain slices, each stencil is fused by XLA into all that use it and worked out many times over, and its
transpose is a sum of padded arrays: that ran 20 times slower. Here barriers keep each stencil a loop of its own, and
the transpose is the stencil of the transposed matrix.
"""

from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import linear_call

from cycleda.grids.base import Floats

Z, Y, X = range(3)
COMPILER_OPTIONS = {"xla_disable_hlo_passes": "cse_barrier_expander"}  # which would drop the barriers before fusion
_MAX_BANDWIDTH = 8
_MIN_BANDED = 6000  # values; on a smaller grid what counts is that plain products compile several times faster


@cache
def stencil(weights: tuple[float, ...], cells: int, sides: str, from_faces: bool, outwards: bool = True) -> Floats:
    """The matrix that applies an even number of weights midway between neighbouring values.

    Values at the centres give results on all faces. Values on the faces give results at the centres and, if
    `outwards`, at one more beyond each end.
    """
    values, reach = np.eye(cells + from_faces), len(weights) // 2
    widths = ((reach, reach), (0, 0))
    if sides == "periodic":
        wide = np.pad(values[:cells], ((reach, reach + from_faces), (0, 0)), "wrap")
    elif sides == "open":  # mirrored about the outermost value, which inflow then does not amplify
        wide = np.pad(values, widths, "reflect" if reach > 1 else "edge")
    elif from_faces:
        wide = np.pad(values, widths, "reflect", reflect_type="odd")
    else:
        wide = np.pad(values, widths, "symmetric")
    matrix = sum(weight * wide[k : k + len(values) + 1] for k, weight in enumerate(weights))
    return np.asarray(matrix) if outwards else np.asarray(matrix)[1:-1]


def along(axis: int, values: Array, *matrices: Floats) -> list[Array]:
    """Apply each matrix [result, value] along one axis of a three-dimensional array, by diagonals where that pays."""
    if values.size < _MIN_BANDED or len(_offsets(matrices)) > _MAX_BANDWIDTH:
        return [product(axis, values, matrix) for matrix in matrices]

    def forward(_: None, values: Array) -> list[Array]:
        return _apply_banded(axis, values, matrices)

    def transposed(_: None, results: list[Array]) -> Array:
        pairs = zip(results, matrices, strict=True)
        parts = [product(Z, y, m.T) if axis == Z else _apply_banded(axis, y, (m.T,))[0] for y, m in pairs]
        return lax.optimization_barrier(sum(parts[1:], parts[0]))

    return linear_call(forward, transposed, None, values)


def product(axis: int, values: Array, matrix: Floats | Array) -> Array:
    """Apply a matrix [result, value] along one axis of a three-dimensional array, as a dense product."""
    factor = jnp.asarray(matrix, values.dtype)
    if axis == Z:
        return (factor @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])
    if axis == Y:
        return jnp.broadcast_to(factor, (len(values), *factor.shape)) @ values
    return values @ factor.T


def _offsets(matrices: tuple[Floats, ...]) -> range:
    rows, columns = np.nonzero(np.any(matrices, axis=0))
    return range((columns - rows).min(initial=0), (columns - rows).max(initial=0) + 1)


def _apply_banded(axis: int, values: Array, matrices: tuple[Floats, ...]) -> list[Array]:
    """By diagonals, so the cost does not grow with the length of the axis."""
    offsets, (count, given) = _offsets(matrices), matrices[0].shape
    before, after = -offsets[0], max(count + offsets[-1] - given, 0)
    wide = lax.optimization_barrier(values)
    if before or after:
        wide = lax.optimization_barrier(jnp.pad(wide, [(before, after) if k == axis else (0, 0) for k in range(3)]))
    results = []
    for matrix in matrices:
        padded, terms = np.pad(matrix, ((0, 0), (before, after))), []
        for k in range(len(offsets)):
            weights = np.diagonal(padded, k).astype(values.dtype).reshape(-1, *[1] * (2 - axis))
            if weights.any():
                weights = weights if np.ptp(weights) else weights.flat[0]
                terms.append(weights * lax.slice_in_dim(wide, k, k + count, axis=axis))
        results.append(sum(terms[1:], terms[0]) if terms else 0 * lax.slice_in_dim(wide, 0, count, axis=axis))
    return results
