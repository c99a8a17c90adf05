"""Small matrix products for compiled code.

At the size of an ensemble a call to BLAS costs as much as the product, cannot use symmetry, and orders its sums as it
likes. Matrices here are flat row-major buffers whose rows are padded with zeros to a multiple of BLOCK.
"""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from cycleda.analysis.letkf.numba_internals import BLOCK, NO_REFCOUNTS, cached_jit, multiply_band, transpose_block
from cycleda.grids.base import Floats

# The decorator for kernels: they release the GIL, cannot allocate, and divide by zero as NumPy does.
compiled: Any = cached_jit(nogil=True, error_model="numpy", **NO_REFCOUNTS)
# Sums may be reordered for SIMD. The order is fixed at compilation, so results still repeat bit for bit.
compiled_sum: Any = cached_jit(nogil=True, fastmath={"reassoc"}, **NO_REFCOUNTS)
_ALIGNMENT = 64  # bytes in a line of the cache


def empty_aligned(size: int, dtype: DTypeLike) -> Floats:
    """Allocate a flat buffer in which no vector straddles two lines of the cache."""
    raw = np.empty(size + _ALIGNMENT, dtype)
    return raw[-raw.ctypes.data % _ALIGNMENT // raw.itemsize :][:size]


@compiled
def padded(size: int) -> int:
    """Round a size up to a multiple of BLOCK."""
    return -(-size // BLOCK) * BLOCK


@compiled_sum
def dot(a: Floats, b: Floats) -> float:
    """Return the dot product over the length of `a`. `b` may be longer."""
    result = 0.0
    for i in range(len(a)):
        result += a[i] * b[i]
    return result


@compiled_sum
def total(a: Floats) -> float:
    """Return the sum of a vector."""
    result = 0.0
    for i in range(len(a)):
        result += a[i]
    return result


@compiled
def add_to_diagonal(matrix: Floats, size: int, value: float) -> None:
    """Add a value to the diagonal of a matrix [size, padded size]."""
    for i in range(size):
        matrix[i * (padded(size) + 1)] += value


@compiled
def multiply(out: Floats, a: Floats, b: Floats, shape: tuple[int, int, int], mix: tuple[float, float, Floats]) -> None:
    """Compute out = alpha a b + beta c.

    Args:
        out: Receives the result, [rows, columns].
        a: [rows, padded depth].
        b: [depth, columns].
        shape: (rows, depth, columns). Only the columns must be padded.
        mix: (alpha, beta, c), where c [rows, columns] may be `out`. With beta = 0 its values do not matter.
    """
    rows, depth, columns = shape
    for i in range(0, rows, BLOCK):
        multiply_band(out, a, b, mix[2], (i, min(rows - i, BLOCK), 0, depth, columns, padded(depth), 1), mix[0], mix[1])


@compiled
def multiply_symmetric(
    out: Floats, a: Floats, b: Floats, shape: tuple[int, int], mix: tuple[float, float, Floats]
) -> None:
    """Compute out = alpha a'b + beta c from its upper blocks, where the result is known to be symmetric.

    Args:
        out: Receives the whole result, [side, side].
        a: [depth, side].
        b: [depth, side].
        shape: (depth, side). The depth needs no padding.
        mix: (alpha, beta, c), as for `multiply`.
    """
    depth, side = shape
    for i in range(0, side, BLOCK):
        multiply_band(out, a, b, mix[2], (i, BLOCK, i, depth, side, 1, side), mix[0], mix[1])
        for j in range(i + BLOCK, side, BLOCK):
            transpose_block(out, j * side + i, side, out, i * side + j, side)


@compiled
def transpose(out: Floats, matrix: Floats, rows: int, columns: int) -> None:
    """Write the transpose of matrix [rows, columns] to out [columns, rows]."""
    for i in range(0, rows, BLOCK):
        for j in range(0, columns, BLOCK):
            transpose_block(out, j * rows + i, rows, matrix, i * columns + j, columns)
