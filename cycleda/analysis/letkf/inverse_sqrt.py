"""Multiplying a few vectors by the inverse square root of a matrix, with matrix products alone."""

import math

from cycleda.analysis.letkf.numba_internals import BLOCK
from cycleda.analysis.letkf.simd import compiled, dot, multiply, multiply_symmetric
from cycleda.grids.base import Floats

Scratch = tuple[Floats, Floats, Floats, Floats]  # two buffers that hold the matrix, and two that hold the vectors


@compiled
def apply_inverse_sqrt(
    vectors: Floats, matrix: Floats, shape: tuple[int, int], largest: float, tolerance: float, scratch: Scratch
) -> bool:
    """Replace vectors V by V M^-1/2.

    For any positive polynomial T of M, V M^-1/2 equals (V T) (T M T)^-1/2. Scaled Newton-Schulz steps T = a I - b M
    each divide the condition number by up to 6.75, and are taken for as long as one costs less than the terms that it
    saves in the series that finishes the work.

    Args:
        vectors: V, [rows, side], flat.
        matrix: M, [side, side], flat and symmetric, with no eigenvalue below 1. It is overwritten.
        shape: (rows, side), both padded.
        largest: An upper bound on the eigenvalues of M.
        tolerance: The error allowed, relative to V.
        scratch: Buffers that are overwritten.

    Returns:
        Whether the series converged. If it did not, `vectors` holds nothing of use.
    """
    rows, side = shape
    half, other, current, spare = scratch[0], scratch[1], vectors, scratch[2]
    low, high, step_cost = 1 / math.sqrt(largest), largest, 1 + (side + BLOCK) / rows
    while True:
        scale = math.sqrt(3 / (1 + low + low * low))
        improved = min(0.5 * scale * low * (3 - (scale * low) ** 2), 1.0)
        if _count_terms(low, tolerance) - _count_terms(improved, tolerance) <= step_cost:
            break
        a, b = 1.5 * scale / math.sqrt(high), 0.5 * (scale / math.sqrt(high)) ** 3
        multiply(spare, current, matrix, (rows, side, side), (-b, a, current))
        multiply_symmetric(half, matrix, matrix, (side, side), (-b, a, matrix))
        multiply_symmetric(other, half, matrix, (side, side), (-b, a, half))
        current, spare, matrix, other, low, high = spare, current, other, matrix, improved, 1.0

    size, first, second = rows * side, scratch[2], scratch[3]
    factor = 2 / (math.sqrt(high) * (1 + low))
    for i in range(size):
        vectors[i] = first[i] = factor * current[i]
    return _sum_series(vectors[:size], matrix, shape, (low, factor), tolerance, (first, second))


@compiled
def _count_terms(low: float, tolerance: float) -> int:
    """How many terms bring the series within the tolerance, at a condition number of 1 / low^2."""
    t = max((1 - low) / (1 + low), tolerance)
    return math.ceil(math.log(tolerance * (1 - t)) / math.log(t))


@compiled
def _sum_series(
    total: Floats,
    matrix: Floats,
    shape: tuple[int, int],
    spectrum: tuple[float, float],
    tolerance: float,
    terms: tuple[Floats, Floats],
) -> bool:
    """Legendre's (1 - 2 t x + t^2)^-1/2 = sum t^n P_n(x), where x maps the eigenvalues to [-1, 1].

    There |P_n| <= 1, and outside it grows, so a small last term confirms the bounds on the eigenvalues.
    """
    (rows, side), (low, factor), (term, before) = shape, spectrum, terms
    t, start = (1 - low) / (1 + low), dot(total, total)
    for i in range(side * side):
        matrix[i] *= -0.5 * factor * factor
    for i in range(side):
        matrix[i * (side + 1)] += 0.5 * (1 + t * t)
    for n in range(_count_terms(low, tolerance)):
        multiply(before, term, matrix, (rows, side, side), ((2 * n + 1) / (n + 1), -t * t * n / (n + 1), before))
        term, before = before, term
        for i in range(len(total)):
            total[i] += term[i]
    return dot(term[: len(total)], term) <= (10 * tolerance) ** 2 * start < math.inf
