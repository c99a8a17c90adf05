"""Conjugate gradients, for least squares and for the Huber norm."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.optimize import brentq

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


def huber_conjugate_gradients(
    forward: Callable[[Floats], Floats],
    adjoint: Callable[[Floats], Floats],
    control: Floats,
    departures: Floats,
    thresholds: Floats,
) -> Iterator[tuple[Floats, Floats, Floats]]:
    """Minimize |v + x|^2 / 2 + sum rho(d - G x) over x, with rho the Huber norm, by Polak and Ribiere's directions.

    The observations are reweighted in every iteration. Each line search is exact and stays in their space, so an
    iteration applies G and G' once, as that of least squares does. Without outliers the two are the same.

    Args:
        forward: Applies G.
        adjoint: Applies G', and returns a new array.
        control: v.
        departures: d, in units of the errors.
        thresholds: Of each departure. They may be infinite.

    Yields:
        Ever better x, each with minus the gradient and with d - G x. The first is zero. x is updated in place.
    """

    def pull(residuals: Floats) -> Floats:
        return np.clip(residuals, -thresholds, thresholds)

    def slope(step: float, start: float, curvature: float, residuals: Floats, seen: Floats) -> float:
        return start + step * curvature - float(seen @ pull(residuals - step * seen))

    x, residuals = np.zeros_like(control), departures
    downhill: Floats = adjoint(pull(residuals)) - control
    direction: Floats = downhill.copy()
    square = float(downhill @ downhill)
    yield x, downhill, residuals
    while square > 0:
        seen, curvature = forward(direction), float(direction @ direction)
        line = float(control @ direction + x @ direction), curvature, residuals, seen
        if not (first := slope(0, *line)) < 0:  # nothing is left but rounding
            return
        step = brentq(slope, 0, -2 * first / curvature, line, xtol=1e-300, rtol=1e-12, disp=False)
        x += step * direction
        residuals, before = residuals - step * seen, downhill
        downhill = adjoint(pull(residuals))
        downhill -= control
        downhill -= x
        yield x, downhill, residuals
        square, previous = float(downhill @ downhill), square
        direction *= max(square - float(downhill @ before), 0) / previous
        direction += downhill
