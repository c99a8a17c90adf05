"""The ensemble transform at one point (Hunt et al. 2007).

With k members, S = R^-1/2 Y / sqrt(k - 1), d = R^-1/2 (y - mean(Y)) / sqrt(k - 1) and A = I + S'S, a point's
perturbations X [variable, member] become X A^-1/2 and its mean moves by X A^-1 S'd. Localization scales R^-1.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from cycleda.analysis.letkf.inverse_sqrt import Scratch, apply_inverse_sqrt
from cycleda.analysis.letkf.simd import add_rows, compiled, dot, multiply, multiply_symmetric, padded, total, transpose
from cycleda.grids.base import Floats

# The tolerance of the series, and the largest condition number at which rounding in S'S stays harmless.
_ACCURACY = {"float64": (1e-12, 1e6), "float32": (1e-6, 2e3)}
_ALIGNMENT = 64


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

    def allocate(size: int) -> Floats:
        raw = np.empty(size + _ALIGNMENT, dtype)
        return raw[-raw.ctypes.data % _ALIGNMENT // raw.itemsize :][:size]

    s, d = allocate(count * side), allocate(count)
    vectors, transposed, matrix, root, projected, a, b, c, e = allocate(9 * side * max(side, rows)).reshape(9, -1)
    accuracy = _ACCURACY[np.dtype(dtype).name]
    return Workspace(s, d, vectors, transposed, matrix, root, projected, (a, b, c, e), *accuracy)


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
    variables, members = x.shape
    side, rows, vectors = padded(members), padded(variables + 1), work.vectors
    for i in range(rows * side):
        vectors[i] = 0
    for variable in range(variables):
        values, row = x[variable], vectors[variable * side :]
        mean = total(values) / members
        for member in range(members):
            row[member] = inflation * (values[member] - mean)

    if 5 * padded(count) <= 3 * side:
        converged = _solve_in_observation_space(variables, count, side, work)
    else:
        converged = _solve_in_ensemble_space(variables, count, side, work)
    if converged:
        for variable in range(variables):
            values, row = x[variable], vectors[variable * side :]
            mean = total(values) / members + work.matrix[variable]
            for member in range(members):
                values[member] = mean + row[member]
    return converged


@compiled
def _solve_in_ensemble_space(variables: int, count: int, side: int, work: Workspace) -> bool:
    """X A^-1 S'd = (X A^-1/2) (A^-1/2 S'd), so S'd is just one more row of X. The shifts are left in work.matrix."""
    vectors, rows = work.vectors, padded(variables + 1)
    weights = vectors[variables * side : (variables + 1) * side]
    add_rows(weights, work.d[:count], work.s)
    multiply_symmetric(work.matrix, work.s, work.s, (count, side), (1.0, 0.0, work.matrix))
    largest = _add_identity(work.matrix, side)
    if not largest < work.max_condition:
        return False
    converged = apply_inverse_sqrt(vectors, work.matrix, (rows, side), largest, work.tolerance, work.scratch)
    for variable in range(variables):
        work.matrix[variable] = dot(weights, vectors[variable * side :])
    return converged


@compiled
def _solve_in_observation_space(variables: int, count: int, members: int, work: Workspace) -> bool:
    """With Z = (I + S S')^-1/2, A^-1/2 = I - S' Z^2 (I + Z)^-1 S and A^-1 S' = S' Z^2."""
    s, matrix, root, projected, spare = work.s, work.matrix, work.root, work.projected, work.scratch[2]
    side, rows = padded(count), padded(variables + 1)
    for i in range(count * members, side * members):
        s[i] = 0
    transpose(work.transposed, s, side, members)
    multiply_symmetric(matrix, work.transposed, work.transposed, (members, side), (1.0, 0.0, matrix))
    largest = _add_identity(matrix, side)
    if not largest < work.max_condition:
        return False
    for i in range(side * side):
        root[i] = 0
    _add_identity(root, side)
    converged = apply_inverse_sqrt(root, matrix, (side, side), largest, work.tolerance, work.scratch)

    multiply(projected, work.vectors, work.transposed, (rows, members, side), (1.0, 0.0, projected))
    multiply(spare, projected, root, (rows, side, side), (1.0, 0.0, spare))
    multiply(projected, spare, root, (rows, side, side), (1.0, 0.0, projected))
    shifts = work.transposed
    for variable in range(variables):
        shifts[variable] = dot(work.d[:count], projected[variable * side :])

    _add_identity(root, side)
    multiply_symmetric(matrix, root, root, (side, side), (1.0, 0.0, matrix))  # its inverse root is (I + Z)^-1
    converged &= apply_inverse_sqrt(projected, matrix, (rows, side), 4.0, work.tolerance, work.scratch)
    multiply(work.vectors, projected, s, (rows, side, members), (-1.0, 1.0, work.vectors))
    for variable in range(variables):
        matrix[variable] = shifts[variable]
    return converged


@compiled
def _add_identity(matrix: Floats, side: int) -> float:
    """Return a bound on the largest eigenvalue of the sum, from the Frobenius norm."""
    largest = 1 + math.sqrt(dot(matrix[: side * side], matrix))
    for i in range(side):
        matrix[i * (side + 1)] += 1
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
