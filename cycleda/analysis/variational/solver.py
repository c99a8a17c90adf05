"""Linear operators, and conjugate gradients on them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from cycleda.grids.base import Floats


class CovarianceSqrt(Protocol):
    """U in B = U U': a linear map from a control vector to an increment [row, column]."""

    @property
    def size(self) -> int: ...

    def __call__(self, control: Floats) -> Floats: ...

    def adjoint(self, increment: Floats) -> Floats: ...


@dataclass(frozen=True)
class Blend:
    """The root of sum_i share_i B_i, whose control vector is those of its parts in turn."""

    parts: Sequence[tuple[float, CovarianceSqrt]]

    @property
    def size(self) -> int:
        return sum(root.size for _, root in self.parts)

    def __call__(self, control: Floats) -> Floats:
        pieces = np.split(control, np.cumsum([root.size for _, root in self.parts])[:-1])
        first, *others = (root(share**0.5 * piece) for (share, root), piece in zip(self.parts, pieces, strict=True))
        return sum(others, first)

    def adjoint(self, increment: Floats) -> Floats:
        return np.concatenate([share**0.5 * root.adjoint(increment) for share, root in self.parts])


def conjugate_gradients(times: Callable[[Floats], Floats], right: Floats) -> Iterator[tuple[Floats, Floats]]:
    """Ever better x for A x = b with A symmetric and positive definite, each with its residual. The first is zero."""
    x, residual = np.zeros_like(right), right
    direction, square = residual, np.vdot(residual, residual)
    yield x, residual
    while square > 0:
        turned = times(direction)
        step = square / np.vdot(direction, turned)
        x, residual = x + step * direction, residual - step * turned
        yield x, residual
        square, before = np.vdot(residual, residual), square
        direction = residual + square / before * direction
