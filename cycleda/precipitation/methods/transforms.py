"""Transforms that bring amounts of rain closer to a normal distribution. Each is fitted to members [point, member]."""

import numpy as np
from scipy.special import ndtr, ndtri
from scipy.stats import rankdata

from cycleda.grids.base import Floats


class Identity:
    """No transform, and the base of the others. It is fitted to members [point, member] in mm."""

    def __init__(self, members: Floats) -> None:
        self._amounts = members

    def members(self) -> Floats:
        """Transform the members that it was fitted to."""
        return self.forward(self._amounts)

    def forward(self, amounts: Floats) -> Floats:
        """Transform amounts [point, any], given in mm."""
        return amounts

    def inverse(self, scores: Floats) -> Floats:
        """Turn transformed values [point, any] back into amounts in mm, which are never negative."""
        return np.maximum(scores, 0)


class SquareRoot(Identity):
    """The transform z = sqrt(amount)."""

    def forward(self, amounts: Floats) -> Floats:
        return np.sqrt(amounts)

    def inverse(self, scores: Floats) -> Floats:
        return np.maximum(scores, 0) ** 2


class NormalScores(Identity):
    """The Gaussian transform: the normal quantile of an amount's rank among the members.

    Equal amounts, such as all the dry ones, share their middle rank. No result exceeds the wettest member.
    """

    def members(self) -> Floats:
        return ndtri((rankdata(self._amounts, axis=1) - 0.5) / self._amounts.shape[1])

    def forward(self, amounts: Floats) -> Floats:
        members, size = self._amounts[:, None], self._amounts.shape[1]
        rank = ((members < amounts[..., None]).sum(axis=2) + (members <= amounts[..., None]).sum(axis=2)) / 2
        return ndtri(np.clip(rank, 0.5, size - 0.5) / size)

    def inverse(self, scores: Floats) -> Floats:
        ordered, size = np.sort(self._amounts, axis=1), self._amounts.shape[1]
        place = np.clip(ndtr(scores) * size - 0.5, 0, size - 1)
        below = np.minimum(place.astype(np.intp), size - 2)
        low, high = np.take_along_axis(ordered, below, 1), np.take_along_axis(ordered, below + 1, 1)
        return low + (place - below) * (high - low)


TRANSFORMS = {"none": Identity, "sqrt": SquareRoot, "gaussian": NormalScores}
