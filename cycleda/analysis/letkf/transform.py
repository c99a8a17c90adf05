"""The ensemble transform at one point (Hunt et al. 2007).

With k members, S = R^-1/2 Y / sqrt(k - 1), d = R^-1/2 (y - mean(Y)) / sqrt(k - 1) and A = I + S'S, a point's
perturbations X [variable, member] become X A^-1/2 and its mean moves by X A^-1 S'd. Localization scales R^-1.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from cycleda.analysis.letkf.inverse_sqrt import Scratch, apply_inverse_sqrt, make_scratch
from cycleda.analysis.letkf.neighbours import Indices
from cycleda.analysis.letkf.simd import (
    add_to_diagonal,
    compiled,
    dot,
    empty_aligned,
    multiply,
    multiply_symmetric,
    padded,
    total,
    transpose,
)
from cycleda.grids.base import Floats

# The tolerance of the series, and the largest condition number at which rounding in S'S stays harmless.
_ACCURACY = {"float64": (1e-12, 1e6), "float32": (3e-7, 2e3)}


class Workspace(NamedTuple):
    """One thread's flat buffers for the transform, and the accuracy that their floating type allows.

    Attributes:
        s: The point's localized S, [observation, padded members], which the caller fills.
        d: Its localized d, [observation], which the caller fills.
        tolerance: The relative error allowed in A^-1/2.
        max_condition: The condition number of A from which the transform gives up.
    """

    s: Floats
    d: Floats
    vectors: Floats
    transposed: Floats
    matrix: Floats
    root: Floats
    projected: Floats
    scratch: Scratch
    varying: Indices  # the variable in each row of `vectors`
    means: Floats  # of those variables, always in float64
    tolerance: float
    max_condition: float


def make_workspace(members: int, variables: int, observations: int, dtype: DTypeLike) -> Workspace:
    """Allocate one thread's buffers.

    Args:
        members: The size of the ensemble.
        variables: How many variables a point has.
        observations: The most observations that a point may use.
        dtype: float64 or float32, the type of the matrix products.
    """
    side, rows, count = padded(members), padded(variables + 1), padded(observations)
    s, d = empty_aligned(count * side, dtype), empty_aligned(count, dtype)
    vectors, transposed, matrix, root, projected = empty_aligned(5 * side * max(side, rows), dtype).reshape(5, -1)
    scratch = make_scratch(max(rows, min(side, count)), members, dtype)
    varying, means, accuracy = np.empty(variables, np.int64), np.empty(variables), _ACCURACY[np.dtype(dtype).name]
    return Workspace(s, d, vectors, transposed, matrix, root, projected, scratch, varying, means, *accuracy)


@compiled
def transform(x: Floats, count: int, inflation: float, work: Workspace) -> bool:
    """Replace one point's background ensemble by its analysis, in ensemble or observation space, whichever is cheaper.

    Args:
        x: The members' values, [variable, member], updated in place.
        count: How many rows of `work.s` and `work.d` hold the point's observations, at least 1.
        inflation: Multiplies the perturbations first. `work.s` must already include it.
        work: This thread's buffers.

    Returns:
        Whether it succeeded. If A is too ill-conditioned or the series does not converge, `x` is left as it was.
    """
    members, side = x.shape[1], padded(x.shape[1])
    rows = _load_perturbations(x, inflation, work.vectors, work.varying, work.means)
    if rows == 0:
        return True
    if 5 * padded(count) <= 3 * side:
        converged = _solve_in_observation_space(rows, count, members, work)
    else:
        converged = _solve_in_ensemble_space(rows, count, members, work)
    if converged:
        for i in range(rows):
            values, row, mean = x[work.varying[i]], work.vectors[i * side :], work.means[i]
            for member in range(members):
                values[member] = mean + row[member]
    return converged


@compiled
def _load_perturbations(x: Floats, inflation: float, vectors: Floats, varying: Indices, means: Floats) -> int:
    """Fill a row of `vectors` for each variable that has spread, and return how many do.

    A surface field has none above the lowest level, so it costs nothing there. The buffers are passed one by one,
    because numba copies the whole of a workspace for each call.
    """
    members, side, rows = x.shape[1], padded(x.shape[1]), 0
    for variable in range(len(x)):
        values, row = x[variable], vectors[rows * side :]
        if _has_spread(values):
            mean = total(values) / members
            for member in range(members):
                row[member] = inflation * (values[member] - mean)
            for member in range(members, side):
                row[member] = 0
            varying[rows], means[rows], rows = variable, mean, rows + 1
    return rows


@compiled
def _has_spread(values: Floats) -> bool:
    for member in range(1, len(values)):  # noqa: SIM110  (numba compiles no generator here)
        if values[member] != values[0]:
            return True
    return False


@compiled
def _solve_in_ensemble_space(rows: int, count: int, members: int, work: Workspace) -> bool:
    """X A^-1 S'd = (X A^-1/2) (A^-1/2 S'd), so S'd is just one more row of X."""
    vectors, matrix, side = work.vectors, work.matrix, padded(members)
    weights = vectors[rows * side : (rows + 1) * side]
    multiply(weights, work.d, work.s, (1, count, side), (1.0, 0.0, weights))
    multiply_symmetric(matrix, work.s, work.s, (count, side), (1.0, 0.0, matrix))
    largest = _add_identity(matrix, members)
    if not largest < work.max_condition:
        return False
    converged = apply_inverse_sqrt(vectors, matrix, (rows + 1, members), largest, work.tolerance, work.scratch)
    for i in range(rows):
        work.means[i] += dot(weights, vectors[i * side :])
    return converged


@compiled
def _solve_in_observation_space(rows: int, count: int, members: int, work: Workspace) -> bool:
    """With Z = (I + S S')^-1/2, A^-1/2 = I - S' Z^2 (I + Z)^-1 S and A^-1 S' = S' Z^2."""
    s, matrix, root, projected, spare = work.s, work.matrix, work.root, work.projected, work.scratch.sums
    side, length = padded(count), padded(members)
    for i in range(count * length, side * length):
        s[i] = 0
    transpose(work.transposed, s, side, length)
    multiply_symmetric(matrix, work.transposed, work.transposed, (members, side), (1.0, 0.0, matrix))
    largest = _add_identity(matrix, count)
    if not largest < work.max_condition:
        return False
    for i in range(count * side):
        root[i] = 0
    add_to_diagonal(root, count, 1.0)
    converged = apply_inverse_sqrt(root, matrix, (count, count), largest, work.tolerance, work.scratch)

    multiply(projected, work.vectors, work.transposed, (rows, members, side), (1.0, 0.0, projected))
    multiply(spare, projected, root, (rows, count, side), (1.0, 0.0, spare))
    multiply(projected, spare, root, (rows, count, side), (1.0, 0.0, projected))
    for i in range(rows):
        work.means[i] += dot(work.d[:count], projected[i * side :])

    add_to_diagonal(root, count, 1.0)
    multiply_symmetric(matrix, root, root, (count, side), (1.0, 0.0, matrix))  # its inverse root is (I + Z)^-1
    converged &= apply_inverse_sqrt(projected, matrix, (rows, count), 4.0, work.tolerance, work.scratch)
    multiply(work.vectors, projected, s, (rows, count, length), (-1.0, 1.0, work.vectors))
    return converged


@compiled
def _add_identity(matrix: Floats, size: int) -> float:
    """Return a bound on the largest eigenvalue of the sum, from the Frobenius norm."""
    largest = 1 + math.sqrt(dot(matrix[: size * padded(size)], matrix))
    add_to_diagonal(matrix, size, 1.0)
    return largest


def transform_by_svd(x: Floats, s: Floats, d: Floats, inflation: float) -> Floats:
    """Return one point's analysis by an SVD, which is slow but accurate at any condition number.

    With S = U diag(g) V', A^-1/2 = I + V ((1 + g^2)^-1/2 - 1) V'.

    Args:
        x: The background members' values, [variable, member].
        s: The localized S, [observation, member].
        d: The localized d, [observation].
        inflation: Multiplies the perturbations first. `s` must already include it.

    Returns:
        The analysis members' values, [variable, member].

    Raises:
        numpy.linalg.LinAlgError: The SVD does not converge.
    """
    mean = x.mean(axis=1, keepdims=True)
    spread = inflation * (x - mean)
    u, g, vt = np.linalg.svd(s, full_matrices=False)
    g[g < g[0] * max(s.shape) * np.finfo(float).eps] = 0  # rounding, which a precise observation would amplify
    root, along = 1 / np.hypot(1, g), spread @ vt.T
    return mean + (along @ (g * root * root * (d @ u)))[:, None] + spread + (along * (root - 1)) @ vt
