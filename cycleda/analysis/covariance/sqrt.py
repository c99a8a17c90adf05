"""Square roots of covariances, and their products with an observation operator."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy import sparse

from cycleda.grids.base import Floats

Jacobians = Mapping[int | None, sparse.csr_array]
"""For each time slot, or None for the analysis time, the part of H that acts there: [observation, row x column]."""


@dataclass(frozen=True)
class Term:
    """H U on one stretch of the control vector. The terms of a square root add up, and can run side by side."""

    size: int
    """The length of the stretch."""
    forward: Callable[[Floats], Floats]
    """From the stretch to the observations."""
    adjoint: Callable[[Floats], Floats]
    """Its transpose."""
    factor: float = 1.0
    """Multiplies both."""


class CovarianceSqrt(Protocol):
    """U in B = U U': a linear map from a control vector to an increment [row, column] (see `StateLayout`)."""

    @property
    def size(self) -> int:
        """The length of the control vector."""

    def __call__(self, control: Floats, slot: int | None = None) -> Floats:
        """Return the increment at a time slot, or at the analysis time."""

    def terms(self, jacobians: Jacobians) -> list[Term]:
        """Return H U as terms in the order of the control vector. They keep only what H touches."""


@dataclass(frozen=True)
class Blend:
    """The square root of sum_i share_i B_i, whose control vector is those of its parts in turn."""

    parts: Sequence[tuple[float, CovarianceSqrt]]

    @property
    def size(self) -> int:
        return sum(sqrt.size for _, sqrt in self.parts)

    def __call__(self, control: Floats, slot: int | None = None) -> Floats:
        pieces = np.split(control, np.cumsum([sqrt.size for _, sqrt in self.parts])[:-1])
        increments = (sqrt(share**0.5 * piece, slot) for (share, sqrt), piece in zip(self.parts, pieces, strict=True))
        total = next(increments)
        for increment in increments:
            total += increment
        return total

    def terms(self, jacobians: Jacobians) -> list[Term]:
        return [
            replace(term, factor=share**0.5 * term.factor)
            for share, sqrt in self.parts
            for term in sqrt.terms(jacobians)
        ]
