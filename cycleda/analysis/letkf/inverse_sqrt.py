"""Multiplying a few vectors by the inverse square root of a matrix, with matrix products alone.

The matrix is held as M = floor I + B, where the eigenvalues of B lie between 0 and `width`. Costs are counted in
products of the vectors with a matrix.
"""

import math
from typing import NamedTuple

from numpy.typing import DTypeLike

from cycleda.analysis.letkf.numba_internals import BLOCK, scale_row
from cycleda.analysis.letkf.simd import (
    add_to_diagonal,
    compiled,
    dot,
    empty_aligned,
    multiply,
    multiply_symmetric,
    padded,
)
from cycleda.grids.base import Floats


class Scratch(NamedTuple):
    """Flat buffers for `apply_inverse_sqrt`."""

    square: Floats
    other: Floats  # takes turns with the matrix
    terms: Floats  # of the series, one after another
    sums: Floats  # its even and odd parts
    series: Floats  # its coefficients, in order of degree
    coefficients: Floats  # those of the even part, and those of the odd part


def make_scratch(rows: int, size: int, dtype: DTypeLike) -> Scratch:
    """Allocate the buffers for at most this many rows, and a matrix of at most this size."""
    side = padded(size)
    terms = 4 * side + 16 * rows  # in rows: a longer series costs more than another Newton-Schulz step
    lengths = side * side, side * side, terms * side, 2 * rows * side, 2 * terms, 2 * padded(terms)
    return Scratch(*(empty_aligned(length, dtype) for length in lengths))


@compiled
def apply_inverse_sqrt(
    vectors: Floats, matrix: Floats, shape: tuple[int, int], largest: float, tolerance: float, scratch: Scratch
) -> bool:
    """Replace vectors V by V M^-1/2.

    For any positive polynomial T of M, V M^-1/2 equals (V T) (T M T)^-1/2. Scaled Newton-Schulz steps T = a I - b M
    each divide the condition number by up to 6.75, and are taken for as long as one costs less than the terms that it
    saves in the Chebyshev series that finishes the work. The square of the matrix serves a step, or else halves the
    products in the series, and its norm tightens the bound on the eigenvalues.

    Args:
        vectors: V, [rows, padded size], flat.
        matrix: M, [size, padded size], flat and symmetric, with no eigenvalue below 1. It is overwritten, and its
            buffer must hold a padded square.
        shape: (rows, size).
        largest: An upper bound on the eigenvalues of M.
        tolerance: The error allowed, relative to V.
        scratch: Buffers that are overwritten.

    Returns:
        Whether the series converged. If it did not, `vectors` holds nothing of use.
    """
    (rows, size), side, square, other = shape, padded(shape[1]), scratch.square, scratch.other
    floor, width, square_cost = 1.0, max(largest - 1, tolerance), (side + BLOCK) / (2 * rows)
    degree = _find_degree(floor, width, tolerance)
    while True:
        add_to_diagonal(matrix, size, -floor)
        squared = degree > 2 * (square_cost + 1)
        if not squared:
            break
        multiply_symmetric(square, matrix, matrix, (size, side), (1.0, 0.0, square))
        width = max(min(width, math.sqrt(math.sqrt(dot(square[: size * side], square)))), tolerance * floor)
        degree = _find_degree(floor, width, tolerance)

        # T = g I - b B takes both ends of the spectrum to next_floor, and the peak between them to 1.
        ceiling = floor + width
        scale = math.sqrt(3 / (floor + math.sqrt(floor * ceiling) + ceiling))
        b = 0.5 * scale**3
        g = 1.5 * scale - b * floor
        next_floor = min(floor * g * g, 1 - tolerance)
        next_degree = _find_degree(next_floor, 1 - next_floor, tolerance)
        step_cost = 1 + square_cost + min(next_degree, square_cost + next_degree // 2 + 1)
        if degree // 2 + 1 <= step_cost and (degree // 2 + 1) * rows * side <= len(scratch.terms):
            break
        multiply(scratch.sums, vectors, matrix, (rows, size, side), (-b, g, vectors))
        scale_row(vectors, 0, scratch.sums, 0, rows * side, 1.0, False)
        _form_quadratic(square, matrix, size, (g * floor, g - b * floor, -b))  # T M
        multiply_symmetric(other, square, matrix, (size, side), (-b, g, square))
        matrix, other, floor, width, degree = other, matrix, next_floor, 1 - next_floor, next_degree
    return _sum_series(vectors, matrix, shape, (floor, width), degree, squared, scratch)


@compiled
def _sum_series(
    vectors: Floats,
    matrix: Floats,
    shape: tuple[int, int],
    spectrum: tuple[float, float],
    degree: int,
    squared: bool,
    scratch: Scratch,
) -> bool:
    """Replace V by the sum of c_n V T_n(x), where x = I - 2 B / width has its eigenvalues in [-1, 1].

    If scratch.square holds the square of B, the sum is split as E(y) + O(y) x with y = T_2(x), and both parts share the
    terms V T_m(y). Within [-1, 1] |T_m| <= 1, and outside it grows, so a small last term confirms the bounds.
    """
    (rows, size), side, (floor, width) = shape, padded(shape[1]), spectrum
    square, _, terms, sums, series, coefficients = scratch
    length, parts = rows * side, 2 if squared else 1
    count = degree // parts + 1
    _compute_coefficients(series, count * parts - 1, floor, width)
    if squared:
        for n in range(2 * count - 1, 2, -2):  # T_n = 2 x T_(n-1) - T_(n-2)
            series[n - 2] -= series[n]
            series[n] *= 2
        _form_quadratic(square, matrix, size, (1.0, -8 / width, 8 / width**2))
    else:
        scale_row(square, 0, matrix, 0, size * side, -2 / width, False)
        add_to_diagonal(square, size, 1.0)

    # The terms are stored from the last to the first, so that the smallest are summed first.
    for part in range(parts):
        for m in range(count):
            coefficients[part * padded(count) + count - 1 - m] = series[m * parts + part]
    scale_row(terms, (count - 1) * length, vectors, 0, length, 1.0, False)
    for m in range(count - 2, -1, -1):
        term, previous = terms[m * length :], terms[(m + 1) * length :]
        mix = (1.0, 0.0, term) if m == count - 2 else (2.0, -1.0, terms[(m + 2) * length :])
        multiply(term, previous, square, (rows, size, side), mix)
    converged = dot(terms[:length], terms) <= 100 * dot(vectors[:length], vectors) < math.inf

    multiply(sums if squared else vectors, coefficients, terms, (parts, count, length), (1.0, 0.0, sums))
    if squared:
        scale_row(sums, 0, sums, length, length, 1.0, True)
        multiply(vectors, sums[length:], matrix, (rows, size, side), (-2 / width, 1.0, sums))
    return converged


@compiled
def _compute_coefficients(out: Floats, degree: int, floor: float, width: float) -> None:
    """Write the Chebyshev coefficients of f(x) = (floor + width (1 - x) / 2)^-1/2.

    With z = 1 + 2 floor / width, 2 (z - x) f' = f gives (n - 1/2) c_(n-1) = 2 z n c_n - (n + 1/2) c_(n+1), where c_0
    counts half. That is stable from the top down, and f(1) sets the scale.
    """
    z, above, current, at_one = 1 + 2 * floor / width, 0.0, 1e-12, 0.0
    for n in range(degree, 0, -1):
        out[n], at_one, inverse = current, at_one + current, 1 / (n - 0.5)
        above, current = current, 2 * z * n * inverse * current - (n + 0.5) * inverse * above
    out[0] = current / 2
    scale = 1 / (math.sqrt(floor) * (at_one + current / 2))
    for n in range(degree + 1):
        out[n] *= scale


@compiled
def _find_degree(floor: float, width: float, tolerance: float) -> int:
    """The degree that brings the series within the tolerance. Each coefficient is under `ratio` times the last."""
    ratio = width / (math.sqrt(floor + width) + math.sqrt(floor)) ** 2
    return math.ceil(math.log(tolerance) / math.log(ratio))


@compiled
def _form_quadratic(square: Floats, matrix: Floats, size: int, factors: tuple[float, float, float]) -> None:
    """Replace the square of B by f_0 I + f_1 B + f_2 B^2."""
    linear, quadratic = square.dtype.type(factors[1]), square.dtype.type(factors[2])
    for i in range(size * padded(size)):
        square[i] = linear * matrix[i] + quadratic * square[i]
    add_to_diagonal(square, size, factors[0])
