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
from cycleda.verification.metrics import METRICS, Metric

MIN_CYCLES = 8
RESAMPLES = 500
SIGNIFICANCE_LEVEL = 0.05

_REFERENCE_SUFFIX = " of reference"
_BATCH_SIZE = 256

Statistic = Callable[[Floats], Floats]  # [sum, ...] -> [...]


class ConfidenceInterval(NamedTuple):
    """A statistic with its 95 % confidence interval. Each field is [group]."""

    value: Floats
    low: Floats
    high: Floats
    p_value: Floats
    """Of a true value of zero."""


def bootstrap_interval(statistic: Statistic, sums: Floats, lengths: tuple[int, ...]) -> ConfidenceInterval:
    """Compute a statistic of sums pooled over cycles, with its block-bootstrap confidence interval.

      interval = value +- t(0.975, n / b - 1) s

    Here n is the number of cycles, b the block length, and s the bootstrap's standard error, corrected for an AR(1)
    series.

    Args:
        statistic: Maps totals [sum, ...] to a score [...].
        sums: Each cycle's sums [sum, group, cycle].
        lengths: The cycles are series of these lengths in turn, one for each seed. No block spans two series.

    Returns:
        The estimate for each group. With fewer than MIN_CYCLES cycles, its interval and p-value are NaN.
    """
    total, count = sums.sum(axis=-1, keepdims=True), sums.shape[-1]
    value = statistic(total)[:, 0]
    error, degrees_of_freedom = np.full((2, len(value)), np.nan)
    if count >= MIN_CYCLES:
        influence = statistic(total - sums)
        defined = np.asarray(np.isfinite(influence).all(axis=1))
        rho = _autocorrelation(np.where(defined[:, None], influence, 0), lengths)
        ideal_blocks = 2 ** np.round(np.log2(1.5 * (1 + rho) / (1 - rho) - 0.5))
        blocks = np.minimum(ideal_blocks, min(count // 4, *lengths)).astype(int)
        for block in np.unique(blocks[defined]).tolist():
            selected = defined & (blocks == block)
            with single_threaded_blas():  # threads would wait for each other longer than they work
                resampled = statistic(sums[:, selected] @ _resample_counts(lengths, block).T)
            true_variance = sum(length**2 * _variance_of_mean(rho[selected], length) for length in lengths) / count**2
            bootstrap_variance = block * (_variance_of_mean(rho[selected], block) - true_variance) / count
            error[selected], degrees_of_freedom[selected] = (
                np.nanstd(resampled, axis=1) * np.sqrt(true_variance / bootstrap_variance),
                count / block - 1,
            )
    with np.errstate(all="ignore"):
        half_width = error * stdtrit(degrees_of_freedom, 1 - SIGNIFICANCE_LEVEL / 2)
        p_value = np.where(error == 0, value == 0, 2 * stdtr(degrees_of_freedom, -np.abs(value) / error))
    return ConfidenceInterval(value, value - half_width, value + half_width, p_value)


def summarise_scores(sums: pd.DataFrame, by: Sequence[str], names: Sequence[str]) -> pd.DataFrame:
    """Pool sums over cycles into scores with confidence intervals.

    Args:
        sums: Rows of sums, with the columns `cycle`, `count`, those of `by` and perhaps `seed`.
        by: The columns whose values define a group.
        names: The scores to compute, as keys of METRICS.

    Returns:
        A row for each group and score, with the columns of `by`, score, count, value, low and high.
    """
    groups, parts = _Groups(_sum_per_cycle(sums, by, names), by), []
    for name in names:
        measure = METRICS[name]
        result = groups.estimate(partial(_evaluate, measure), measure.needs)
        low, high = np.clip([result.low, result.high], *measure.bounds)
        parts.append(groups.rows(name).assign(value=result.value, low=low, high=high))
    return _interleave(parts)


def paired_differences(
    sums: pd.DataFrame, reference: pd.DataFrame, by: Sequence[str], names: Sequence[str]
) -> pd.DataFrame:
    """Test each score against a reference's by a paired bootstrap, over the cycles that both have.

    Args:
        sums: As for `summarise_scores`.
        reference: The reference's sums, in the same form. Both are resampled together.
        by: The columns whose values define a group.
        names: The scores to compare, as keys of METRICS.

    Returns:
        A row for each group and score, with reference, value, difference (value minus reference), its interval low to
        high, p_value and verdict. The verdict is empty unless the difference is significant at 5 %.
    """
    groups, parts = _Groups(_pair_cycles(sums, reference, by, names), by), []
    for name in names:
        measure = METRICS[name]
        ours, theirs = (_evaluate(measure, half) for half in np.split(groups.totals(_paired_columns(measure)), 2))
        result = groups.estimate(partial(_difference, measure), _paired_columns(measure))
        if measure.perfect is None:
            verdict = np.where(ours > theirs, "larger", "smaller")
        else:
            verdict = np.where(np.abs(ours - measure.perfect) < np.abs(theirs - measure.perfect), "better", "worse")
        rows = groups.rows(name).assign(reference=theirs, value=ours, difference=result.value)
        verdict = np.where(result.p_value < SIGNIFICANCE_LEVEL, verdict, "")
        parts.append(rows.assign(low=result.low, high=result.high, p_value=result.p_value, verdict=verdict))
    return _interleave(parts)


def brier_skill(sums: pd.DataFrame, reference: pd.DataFrame, by: Sequence[str]) -> pd.DataFrame:
    """Compute the Brier skill score, 1 - BS / BS_reference, over the cycles that both tables have.

    The arguments are those of `paired_differences`, and the rows are like those of `summarise_scores`. The score is NaN
    where the reference's Brier score is 0.
    """
    groups, brier = _Groups(_pair_cycles(sums, reference, by, ["brier"]), by), METRICS["brier"]

    def skill(totals: Floats) -> Floats:
        ours, theirs = (_evaluate(brier, half) for half in np.split(totals, 2))
        return 1 - ours / np.where(theirs > 0, theirs, np.nan)

    result = groups.estimate(skill, _paired_columns(brier))
    return groups.rows("brier_skill").assign(value=result.value, low=result.low, high=np.minimum(result.high, 1))


class _Groups:
    """The rows of each group in order of seed and time. Groups with series of equal lengths are worked on together."""

    def __init__(self, table: pd.DataFrame, by: Sequence[str]) -> None:
        self._table, self._group = table, table.groupby(list(by), sort=False, dropna=False).ngroup().to_numpy(int)
        seed = table["seed"].to_numpy()
        order = np.lexsort((pd.factorize(table["cycle"], sort=True)[0], seed, self._group))
        starts = np.flatnonzero(np.diff(self._group[order], prepend=-1))
        self._labels = table[list(by)].iloc[order[starts]].reset_index(drop=True)
        self._by_lengths: dict[tuple[int, ...], list[Index]] = defaultdict(list)
        for rows in np.split(order, starts)[1:]:
            self._by_lengths[tuple(np.unique(seed[rows], return_counts=True)[1].tolist())].append(rows)

    def rows(self, score: str) -> pd.DataFrame:
        return self._labels.assign(score=score, count=self.totals(["count"])[0].astype(int))

    def totals(self, names: Sequence[str]) -> Floats:
        return np.stack([np.bincount(self._group, self._table[name].to_numpy(float)) for name in names])

    def estimate(self, statistic: Statistic, names: Sequence[str]) -> ConfidenceInterval:
        results, columns = np.empty((4, len(self._labels))), [self._table[name].to_numpy(float) for name in names]
        for lengths, rows in self._batches():
            sums = np.stack([column[rows] for column in columns])
            results[:, self._group[rows[:, 0]]] = bootstrap_interval(statistic, sums, lengths)
        return ConfidenceInterval(*results)

    def _batches(self) -> Iterator[tuple[tuple[int, ...], Index]]:
        for lengths, groups in self._by_lengths.items():
            for first in range(0, len(groups), _BATCH_SIZE):
                yield lengths, np.stack(groups[first : first + _BATCH_SIZE])


def _interleave(parts: list[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(parts).sort_index(kind="stable", ignore_index=True)


def _evaluate(measure: Metric, totals: Floats) -> Floats:
    return measure(dict(zip(measure.needs, totals, strict=True)))


def _difference(measure: Metric, totals: Floats) -> Floats:
    ours, theirs = np.split(totals, 2)
    return _evaluate(measure, ours) - _evaluate(measure, theirs)


def _paired_columns(measure: Metric) -> list[str]:
    return [*measure.needs, *(name + _REFERENCE_SUFFIX for name in measure.needs)]


def _sum_per_cycle(sums: pd.DataFrame, by: Sequence[str], names: Sequence[str]) -> pd.DataFrame:
    needed = list(dict.fromkeys(["count", *(need for name in names for need in METRICS[name].needs)]))
    seeded = sums if "seed" in sums else sums.assign(seed=0)
    grouped = seeded[seeded["count"] > 0].groupby([*by, "seed", "cycle"], sort=False, dropna=False, as_index=False)
    return grouped[needed].sum(skipna=False)


def _pair_cycles(sums: pd.DataFrame, reference: pd.DataFrame, by: Sequence[str], names: Sequence[str]) -> pd.DataFrame:
    ours, theirs = (_sum_per_cycle(table, by, names) for table in (sums, reference))
    return ours.merge(theirs, on=[*by, "seed", "cycle"], suffixes=("", _REFERENCE_SUFFIX))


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
def _resample_counts(lengths: tuple[int, ...], block: int) -> Floats:
    """How often each resample takes each cycle. The draws are fixed, so the same data give the same interval."""
    count = sum(lengths)
    firsts, sizes = np.repeat(np.cumsum([0, *lengths[:-1]]), lengths), np.repeat(lengths, lengths)
    starts = np.random.default_rng(0).integers(count, size=(RESAMPLES, -(-count // block), 1))
    taken = (firsts[starts] + (starts - firsts[starts] + np.arange(block)) % sizes[starts]).reshape(RESAMPLES, -1)
    flat = taken[:, :count] + count * np.arange(RESAMPLES)[:, None]
    return np.bincount(flat.ravel(), minlength=RESAMPLES * count).reshape(RESAMPLES, count).astype(float)
