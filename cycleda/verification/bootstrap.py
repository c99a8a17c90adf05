"""Scores of sums pooled over cycles, with 95 % intervals that allow for the likeness of successive cycles.

Circular blocks of cycles are resampled, each within one seed. Their length follows from the lag-1 autocorrelation of
the cycles' influence on the score. The bootstrap of a short series is too sure of itself, so its standard error is
raised by what an AR(1) series would lose, and is used with Student's t for the number of blocks.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from cycleda.base.threads import single_threaded_blas
from cycleda.grids.base import Floats
from cycleda.observations.rows import Index
from cycleda.verification.measures import MEASURES, Measure

MIN_CYCLES = 8
RESAMPLES = 500
LEVEL = 0.05

_THEIRS = " of reference"
_GROUPS_AT_ONCE = 256

Statistic = Callable[[Floats], Floats]  # [sum, ...] -> [...]


class Estimate(NamedTuple):
    """Each is [group]."""

    value: Floats
    low: Floats
    high: Floats
    p_value: Floats
    """Of a true value of zero."""


def estimate(statistic: Statistic, sums: Floats, lengths: tuple[int, ...]) -> Estimate:
    """`sums` are [sum, group, cycle], and the cycles are series of these lengths in turn."""
    total, count = sums.sum(axis=-1, keepdims=True), sums.shape[-1]
    value = statistic(total)[:, 0]
    error, freedom = np.full((2, len(value)), np.nan)
    if count >= MIN_CYCLES:
        influence = statistic(total - sums)
        defined = np.asarray(np.isfinite(influence).all(axis=1))
        rho = _autocorrelation(np.where(defined[:, None], influence, 0), lengths)
        wanted = 2 ** np.round(np.log2(1.5 * (1 + rho) / (1 - rho) - 0.5))
        blocks = np.minimum(wanted, min(count // 4, *lengths)).astype(int)
        for block in np.unique(blocks[defined]).tolist():
            own = defined & (blocks == block)
            with single_threaded_blas():  # threads would wait for each other longer than they work
                resampled = statistic(sums[:, own] @ _draws(lengths, block).T)
            of_all = sum(length**2 * _variance_of_mean(rho[own], length) for length in lengths) / count**2
            found = block * (_variance_of_mean(rho[own], block) - of_all) / count
            error[own], freedom[own] = np.nanstd(resampled, axis=1) * np.sqrt(of_all / found), count / block - 1
    with np.errstate(all="ignore"):
        reach = error * stdtrit(freedom, 1 - LEVEL / 2)
        p_value = np.where(error == 0, value == 0, 2 * stdtr(freedom, -np.abs(value) / error))
    return Estimate(value, value - reach, value + reach, p_value)


def summarise(sums: pd.DataFrame, by: Sequence[str], names: Sequence[str]) -> pd.DataFrame:
    """A row for each group and score. `sums` has the columns `cycle`, `count` and perhaps `seed`."""
    groups, parts = _Groups(_per_cycle(sums, by, names), by), []
    for name in names:
        measure = MEASURES[name]
        found = groups.estimate(partial(_of, measure), measure.needs)
        low, high = np.clip([found.low, found.high], *measure.bounds)
        parts.append(groups.rows(name).assign(value=found.value, low=low, high=high))
    return _interleaved(parts)


def differences(sums: pd.DataFrame, reference: pd.DataFrame, by: Sequence[str], names: Sequence[str]) -> pd.DataFrame:
    """Each score minus the reference's, over the cycles that both have. Both are resampled together."""
    groups, parts = _Groups(_paired(sums, reference, by, names), by), []
    for name in names:
        measure = MEASURES[name]
        ours, theirs = (_of(measure, half) for half in np.split(groups.totals(_both(measure)), 2))
        found = groups.estimate(partial(_difference, measure), _both(measure))
        if measure.perfect is None:
            verdict = np.where(ours > theirs, "larger", "smaller")
        else:
            verdict = np.where(np.abs(ours - measure.perfect) < np.abs(theirs - measure.perfect), "better", "worse")
        rows = groups.rows(name).assign(reference=theirs, value=ours, difference=found.value)
        verdict = np.where(found.p_value < LEVEL, verdict, "")
        parts.append(rows.assign(low=found.low, high=found.high, p_value=found.p_value, verdict=verdict))
    return _interleaved(parts)


def brier_skill(sums: pd.DataFrame, reference: pd.DataFrame, by: Sequence[str]) -> pd.DataFrame:
    """1 - BS / BS of the reference, in rows like those of `summarise`."""
    groups, brier = _Groups(_paired(sums, reference, by, ["brier"]), by), MEASURES["brier"]

    def skill(totals: Floats) -> Floats:
        ours, theirs = (_of(brier, half) for half in np.split(totals, 2))
        return 1 - ours / np.where(theirs > 0, theirs, np.nan)

    found = groups.estimate(skill, _both(brier))
    return groups.rows("brier_skill").assign(value=found.value, low=found.low, high=np.minimum(found.high, 1))


class _Groups:
    """The rows of each group in order of seed and time. Groups with series of equal lengths are worked on together."""

    def __init__(self, table: pd.DataFrame, by: Sequence[str]) -> None:
        self._table, self._group = table, table.groupby(list(by), sort=False, dropna=False).ngroup().to_numpy(int)
        seed = table["seed"].to_numpy()
        order = np.lexsort((pd.factorize(table["cycle"], sort=True)[0], seed, self._group))
        starts = np.flatnonzero(np.diff(self._group[order], prepend=-1))
        self._labels = table[list(by)].iloc[order[starts]].reset_index(drop=True)
        self._alike: dict[tuple[int, ...], list[Index]] = defaultdict(list)
        for rows in np.split(order, starts)[1:]:
            self._alike[tuple(np.unique(seed[rows], return_counts=True)[1].tolist())].append(rows)

    def rows(self, score: str) -> pd.DataFrame:
        return self._labels.assign(score=score, count=self.totals(["count"])[0].astype(int))

    def totals(self, names: Sequence[str]) -> Floats:
        return np.stack([np.bincount(self._group, self._table[name].to_numpy(float)) for name in names])

    def estimate(self, statistic: Statistic, names: Sequence[str]) -> Estimate:
        found, columns = np.empty((4, len(self._labels))), [self._table[name].to_numpy(float) for name in names]
        for lengths, rows in self._batches():
            sums = np.stack([column[rows] for column in columns])
            found[:, self._group[rows[:, 0]]] = estimate(statistic, sums, lengths)
        return Estimate(*found)

    def _batches(self) -> Iterator[tuple[tuple[int, ...], Index]]:
        for lengths, groups in self._alike.items():
            for first in range(0, len(groups), _GROUPS_AT_ONCE):
                yield lengths, np.stack(groups[first : first + _GROUPS_AT_ONCE])


def _interleaved(parts: list[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(parts).sort_index(kind="stable", ignore_index=True)


def _of(measure: Measure, totals: Floats) -> Floats:
    return measure(dict(zip(measure.needs, totals, strict=True)))


def _difference(measure: Measure, totals: Floats) -> Floats:
    ours, theirs = np.split(totals, 2)
    return _of(measure, ours) - _of(measure, theirs)


def _both(measure: Measure) -> list[str]:
    return [*measure.needs, *(name + _THEIRS for name in measure.needs)]


def _per_cycle(sums: pd.DataFrame, by: Sequence[str], names: Sequence[str]) -> pd.DataFrame:
    needed = list(dict.fromkeys(["count", *(need for name in names for need in MEASURES[name].needs)]))
    seeded = sums if "seed" in sums else sums.assign(seed=0)
    grouped = seeded[seeded["count"] > 0].groupby([*by, "seed", "cycle"], sort=False, dropna=False, as_index=False)
    return grouped[needed].sum(skipna=False)


def _paired(sums: pd.DataFrame, reference: pd.DataFrame, by: Sequence[str], names: Sequence[str]) -> pd.DataFrame:
    ours, theirs = (_per_cycle(table, by, names) for table in (sums, reference))
    return ours.merge(theirs, on=[*by, "seed", "cycle"], suffixes=("", _THEIRS))


def _autocorrelation(series: Floats, lengths: tuple[int, ...]) -> Floats:
    """At lag 1, with its bias taken out. A series cannot show a memory much longer than itself."""
    anomaly, count = series - series.mean(axis=1, keepdims=True), series.shape[1]
    products = np.delete(anomaly[:, 1:] * anomaly[:, :-1], np.cumsum(lengths[:-1], dtype=int) - 1, axis=1)
    power = np.square(anomaly).mean(axis=1) * products.shape[1]
    raw = np.divide(products.sum(axis=1), power, out=-np.ones(len(series)), where=power > 0)
    return np.clip((count * raw + 1) / (count - 3), 0, 1 - 2 / count)  # raw is on average rho - (1 + 3 rho) / count


def _variance_of_mean(rho: Floats, count: int) -> Floats:
    """Of `count` successive values of an AR(1) series of unit variance."""
    return ((1 + rho) / (1 - rho) - 2 * rho * (1 - rho**count) / (count * (1 - rho) ** 2)) / count


@lru_cache(maxsize=16)
def _draws(lengths: tuple[int, ...], block: int) -> Floats:
    """How often each resample takes each cycle. The draws are fixed, so the same data give the same interval."""
    count = sum(lengths)
    firsts, sizes = np.repeat(np.cumsum([0, *lengths[:-1]]), lengths), np.repeat(lengths, lengths)
    starts = np.random.default_rng(0).integers(count, size=(RESAMPLES, -(-count // block), 1))
    taken = (firsts[starts] + (starts - firsts[starts] + np.arange(block)) % sizes[starts]).reshape(RESAMPLES, -1)
    flat = taken[:, :count] + count * np.arange(RESAMPLES)[:, None]
    return np.bincount(flat.ravel(), minlength=RESAMPLES * count).reshape(RESAMPLES, count).astype(float)
