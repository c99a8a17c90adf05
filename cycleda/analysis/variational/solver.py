"""Conjugate gradients."""

from collections.abc import Callable, Iterator

import numpy as np

from cycleda.grids.base import Floats


def conjugate_gradients(multiply: Callable[[Floats], Floats], right: Floats) -> Iterator[tuple[Floats, Floats]]:
    """Solve A x = b for a symmetric, positive definite A (Hestenes and Stiefel 1952).

    Args:
        multiply: Returns A times a vector, as a new array.
        right: b, of any shape.

    Yields:
        Ever better x, each with its residual b - A x. The first is zero. Both arrays are updated in place.
    """
    x, residual, direction = np.zeros_like(right), right.copy(), right.copy()
    square = np.vdot(residual, residual)
    yield x, residual
    while square > 0:
        turned = multiply(direction)
        step = square / np.vdot(direction, turned)
        residual -= np.multiply(step, turned, out=turned)
        x += np.multiply(step, direction, out=turned)
        yield x, residual
        square, before = np.vdot(residual, residual), square
        direction *= square / before
        direction += residual
