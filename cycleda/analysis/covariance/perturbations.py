"""The perturbations of an ensemble's covariance: of its members, and of historical samples (Chen et al. 2020)."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from cycleda.analysis.ensemble_source import EnsembleSource
from cycleda.analysis.state_layout import StateLayout
from cycleda.base.threads import in_threads
from cycleda.grids.base import Floats

T = TypeVar("T")

MAX_HELD = 4
"""The most states that are read at once, however many threads there are."""


@dataclass
class _Population:
    count: int
    read: Callable[[int, int | None], Floats]  # of an index and a slot, as a new array [row, column]
    mean: Callable[[int | None], Floats]
    inflation: Floats | None = None  # a factor on the perturbations, as [level, column]
    weight: float = 1.0

    def scale(self, values: Floats, mean: Floats) -> Floats:
        """Turn values into perturbations, in place."""
        values -= mean
        values /= (self.count - 1) ** 0.5
        if self.weight != 1:
            values *= self.weight
        return values


class EnsemblePerturbations:
    """Perturbations [row, column] that are read on demand, and whose squares sum to the variance.

        x'_k = (x_k - mean) / sqrt(N - 1)

    Members and samples each have their own mean and N. A set of fewer than two adds nothing.

    Args:
        background: The members.
        layout: Of their states.
        samples: Historical forecast differences, each [row, column]. They are the same at every time slot.
        scaling: `paper` adds the two covariances, as Chen et al. do. `keep_variance` first gives the samples the
            ensemble's size of error, and then each set a share by its number.
        inflation: Adaptive inflation's factors on the members' covariance, as [level, *horizontal].
    """

    def __init__(
        self,
        background: EnsembleSource,
        layout: StateLayout,
        samples: Sequence[Floats] | Floats | None = None,
        scaling: str = "paper",
        inflation: Floats | None = None,
    ) -> None:
        self.layout, self._populations = layout, []
        first = background.read(0)
        self.dtype = np.result_type(*(first.variables[name].dtype for name in layout.rows))
        if background.size > 1:
            members = _Population(
                background.size,
                lambda member, slot: layout.pack(background.read(member, slot)),
                lambda slot: layout.pack(background.mean(slot), self.dtype),
                None if inflation is None else np.sqrt(inflation).reshape(-1, layout.shape[1]),
            )
            self._populations.append(members)
        if samples is not None and len(samples) > 1:
            total = np.zeros(layout.shape)
            for sample in samples:
                total += sample
            mean = (total / len(samples)).astype(self.dtype)
            self._populations.append(
                _Population(len(samples), lambda n, _: samples[n].astype(self.dtype), lambda _: mean)
            )
        if len(self._populations) == 2 and scaling == "keep_variance":
            self._share_the_variance(*self._populations)

    def __len__(self) -> int:
        return sum(population.count for population in self._populations)

    def in_batches(self, use: Callable[[int, Floats], T], slot: int | None, threads: int) -> Iterator[list[T]]:
        """Call `use` with the index and the values of each perturbation, and yield the results a few at a time."""
        offset = 0
        for population in self._populations:
            task = partial(self._use_whole, population, population.mean(slot), slot, use, offset)
            yield from _in_batches(task, population.count, threads)
            offset += population.count

    def at_points(
        self, rows: NDArray[np.intp], columns: NDArray[np.intp], slot: int | None, threads: int
    ) -> Iterator[Floats]:
        """Yield each perturbation's values at some points."""
        flat = rows * self.layout.shape[1] + columns
        for population in self._populations:
            task = partial(_read_points, population, flat, population.mean(slot).take(flat), slot)
            factors = (
                None if population.inflation is None else population.inflation[self.layout.levels()[rows], columns]
            )
            for batch in _in_batches(task, population.count, threads):
                yield from (values if factors is None else (values * factors).astype(self.dtype) for values in batch)

    def _use_whole(
        self,
        population: _Population,
        mean: Floats,
        slot: int | None,
        use: Callable[[int, Floats], T],
        offset: int,
        index: int,
    ) -> T:
        values = population.scale(population.read(index, slot), mean)
        if population.inflation is not None:
            for rows in self.layout.rows.values():
                values[rows] *= population.inflation[rows.start - rows.stop :]
        return use(offset + index, values)

    def _share_the_variance(self, members: _Population, samples: _Population) -> None:
        area = self.layout.grid.area_weights()
        by_row = [
            variance
            for batch in self.in_batches(lambda _, values: np.square(values) @ area, None, 1)
            for variance in batch
        ]
        ours, theirs = (
            np.array([part[:, rows].sum() for rows in self.layout.rows.values()])
            for part in np.split(np.array(by_row), [members.count])
        )
        both = (ours > 0) & (theirs > 0)
        ratio = float(np.exp(np.mean(np.log(ours[both] / theirs[both])))) if both.any() else 1.0
        share = (samples.count - 1) / (members.count + samples.count - 2)
        members.weight, samples.weight = (1 - share) ** 0.5, (share * ratio) ** 0.5


def _read_points(population: _Population, flat: NDArray[np.intp], mean: Floats, slot: int | None, index: int) -> Floats:
    return population.scale(population.read(index, slot).take(flat), mean)


def _in_batches(task: Callable[[int], T], count: int, threads: int) -> Iterator[list[T]]:
    size = min(threads, MAX_HELD)
    return (in_threads(task, range(first, min(first + size, count)), size) for first in range(0, count, size))
