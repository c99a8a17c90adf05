"""Compiled loops that take smooth fields from their nodes to the columns that observations touch, and back.

Fields on nodes are [node, field], so that one column's values are sums of a few contiguous rows. Every loop adds in a
fixed order and releases the GIL.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from cycleda.analysis.letkf.simd import compiled, compiled_sum
from cycleda.grids.base import Floats

BLOCK = 4
"""The members that share one term of the ensemble covariance."""


class Stencils(NamedTuple):
    """The nodes and weights that give each of some columns: the arrays of a CSR matrix [column, node]."""

    starts: NDArray[np.int64]
    nodes: NDArray[np.int32]
    weights: Floats

    @classmethod
    def of(cls, matrix: sparse.csr_array) -> "Stencils":
        return cls(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32, copy=False), matrix.data)


class Points(NamedTuple):
    """Values of the state, in the order of their columns."""

    starts: NDArray[np.int64]
    """Where each column's points begin."""
    rows: NDArray[np.int32]
    """The row of the state that each one is in."""


@compiled
def interpolate(stencils: Stencils, on_nodes: Floats, scale: Floats, on_columns: Floats) -> None:
    """Fill [column, field] from [node, field], times `scale` [column, field]."""
    for column in range(len(on_columns)):
        values, factors = on_columns[column], scale[column]
        _gather(stencils, column, on_nodes, values)
        for field in range(len(values)):
            values[field] *= factors[field]


@compiled
def interpolate_adjoint(stencils: Stencils, on_nodes: Floats, scale: Floats, on_columns: Floats) -> None:
    """Add the transpose of `interpolate` to `on_nodes`. `on_columns` is overwritten."""
    for column in range(len(on_columns)):
        values, factors = on_columns[column], scale[column]
        for field in range(len(values)):
            values[field] *= factors[field]
        _scatter(stencils, column, on_nodes, values)


@compiled_sum
def weigh_members(
    stencils: Stencils, points: Points, mixing: Floats, members: Floats, on_nodes: Floats, work: Floats, out: Floats
) -> None:
    """Compute sum_k alpha_k x'_k at the points, for one block of members.

    Args:
        stencils: Of the columns that have points.
        points: Where the increment is wanted.
        mixing: [row, field], which makes a row's alpha from a member's fields.
        members: The perturbations x' as [point, BLOCK].
        on_nodes: The fields as [node, field x BLOCK].
        work: Room for one row of `on_nodes`.
        out: Gets one value for each point.
    """
    for column in range(len(points.starts) - 1):
        _gather(stencils, column, on_nodes, work)
        for point in range(points.starts[column], points.starts[column + 1]):
            shares, a, b, c, d = mixing[points.rows[point]], 0.0, 0.0, 0.0, 0.0
            for field in range(len(shares)):
                share, at = shares[field], np.uint64(BLOCK * field)
                a += share * work[at]
                b += share * work[at + np.uint64(1)]
                c += share * work[at + np.uint64(2)]
                d += share * work[at + np.uint64(3)]
            out[point] = a * members[point, 0] + b * members[point, 1] + c * members[point, 2] + d * members[point, 3]


@compiled
def weigh_members_adjoint(
    stencils: Stencils, points: Points, mixing: Floats, members: Floats, on_nodes: Floats, work: Floats, given: Floats
) -> None:
    """Add the transpose of `weigh_members`, applied to `given` [point], to `on_nodes`."""
    for column in range(len(points.starts) - 1):
        for field in range(len(work)):
            work[field] = 0
        for point in range(points.starts[column], points.starts[column + 1]):
            shares, value = mixing[points.rows[point]], given[point]
            a, b = value * members[point, 0], value * members[point, 1]
            c, d = value * members[point, 2], value * members[point, 3]
            for field in range(len(shares)):
                share, at = shares[field], np.uint64(BLOCK * field)
                work[at] += share * a
                work[at + np.uint64(1)] += share * b
                work[at + np.uint64(2)] += share * c
                work[at + np.uint64(3)] += share * d
        _scatter(stencils, column, on_nodes, work)


@compiled
def add_products(increment: Floats, member: Floats, alpha: Floats, profile_of: NDArray[np.intp], first: int) -> None:
    """Add alpha x' to `increment` [row, column], from column `first` on. A row's alpha is `alpha[profile_of[row]]`."""
    for row in range(len(profile_of)):
        total, own, weight = increment[row, first:], member[row, first:], alpha[profile_of[row]]
        for column in range(len(weight)):
            total[column] += weight[column] * own[column]


@compiled
def _gather(stencils: Stencils, column: int, on_nodes: Floats, values: Floats) -> None:
    for field in range(len(values)):
        values[field] = 0
    entry, stop, nodes, weights = stencils.starts[column], stencils.starts[column + 1], stencils.nodes, stencils.weights
    while entry + 4 <= stop:  # four nodes at a time, so that `values` is stored a quarter as often
        a, b, c, d = (
            on_nodes[nodes[entry]],
            on_nodes[nodes[entry + 1]],
            on_nodes[nodes[entry + 2]],
            on_nodes[nodes[entry + 3]],
        )
        wa, wb, wc, wd = weights[entry], weights[entry + 1], weights[entry + 2], weights[entry + 3]
        for field in range(len(values)):
            values[field] += (wa * a[field] + wb * b[field]) + (wc * c[field] + wd * d[field])
        entry += 4
    for last in range(entry, stop):
        node, weight = on_nodes[nodes[last]], weights[last]
        for field in range(len(values)):
            values[field] += weight * node[field]


@compiled
def _scatter(stencils: Stencils, column: int, on_nodes: Floats, values: Floats) -> None:
    for entry in range(stencils.starts[column], stencils.starts[column + 1]):
        node, weight = on_nodes[stencils.nodes[entry]], stencils.weights[entry]
        for field in range(len(values)):
            node[field] += weight * values[field]
