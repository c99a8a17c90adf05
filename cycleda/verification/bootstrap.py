"""Scores of sums pooled over cycles, with 95 % intervals that allow for the likeness of successive cycles.

Circular blocks of cycles are resampled, each within one seed. Their length follows from the lag-1 autocorrelation of
the cycles' influence on the score. The bootstrap of a short series is too sure of itself, so its standard error is
raised by what an AR(1) series would lose, and is used with Student's t for the number of blocks.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from cycleda.grids.base import Floats
from cycleda.verification.measures import MEASURES, Measure

FEWEST_CYCLES = 5
RESAMPLES = 1000
LEVEL = 0.05

_THEIRS = " of reference"


class Estimate(NamedTuple):
    value: float
    low: float = np.nan
    high: float = np.nan
    p_value: float = np.nan
    """Of a true value of zero."""


def estimate(statistic: Callable[[Floats], Floats], sums: Floats, lengths: tuple[int, ...]) -> Estimate:
    """`sums` are [cycle, sum], for series of these lengths in turn. `statistic` maps [n, sum] to [n]."""
    total, count = sums.sum(axis=0), len(sums)
    values = statistic(np.vstack([total, total - sums]))
    value, influence = float(values[0]), values[1:]
    if count < FEWEST_CYCLES or not np.isfinite(values).all():
        return Estimate(value)
    rho = _autocorrelation(influence - influence.mean(), lengths)
    block = int(max(1, min(2 ** np.round(np.log2(1.5 * (1 + rho) / (1 - rho) - 0.5)), count // 4, min(lengths))))
    resampled = statistic(_draws(lengths, block) @ sums)
    of_all = sum(length**2 * _variance_of_mean(rho, length) for length in lengths) / count**2
    found = block * (_variance_of_mean(rho, block) - of_all) / count
    error = float(np.nanstd(resampled) * np.sqrt(of_all / found))
    freedom = count / block - 1
    reach = error * stdtrit(freedom, 1 - LEVEL / 2)
    p_value = 2 * stdtr(freedom, -abs(value) / error) if error else float(value == 0)
    return Estimate(value, value - reach, value + reach, float(p_value))


def summarise(sums: pd.DataFrame, by: Sequence[str], names: Sequence[str]) -> pd.DataFrame:
    """A row for each group and score. `sums` has the columns `cycle`, `count` and perhaps `seed`."""
    rows = []
    for labels, columns, lengths in _series(_per_cycle(sums, by, names), by):
        for name in names:
            measure = MEASURES[name]
            found = estimate(_statistic(measure), _matrix(columns, measure.needs), lengths)
            rows.append(
                (*labels, name, int(columns["count"].sum()), found.value, *np.clip(found[1:3], *measure.bounds))
            )
    return pd.DataFrame(rows, columns=[*by, "score", "count", "value", "low", "high"])


def differences(sums: pd.DataFrame, reference: pd.DataFrame, by: Sequence[str], names: Sequence[str]) -> pd.DataFrame:
    """Each score minus the reference's, over the cycles that both have. Both are resampled together."""
    rows = []
    for labels, columns, lengths in _series(_paired(sums, reference, by, names), by):
        for name in names:
            measure, both = MEASURES[name], _both(columns, MEASURES[name])
            ours, theirs = (float(_statistic(measure)(half)) for half in np.split(both.sum(axis=0), 2))
            found = estimate(_contrast(measure, np.subtract), both, lengths)
            verdict = _verdict(measure, ours, theirs) if found.p_value < LEVEL else ""
            rows.append((*labels, name, int(columns["count"].sum()), theirs, ours, *found, verdict))
    return pd.DataFrame(
        rows, columns=[*by, "score", "count", "reference", "value", "difference", "low", "high", "p_value", "verdict"]
    )


def brier_skill(sums: pd.DataFrame, reference: pd.DataFrame, by: Sequence[str]) -> pd.DataFrame:
    """1 - BS / BS of the reference, in rows like those of `summarise`."""

    def skill(ours: Floats, theirs: Floats) -> Floats:
        return 1 - ours / np.where(theirs > 0, theirs, np.nan)

    rows, brier = [], MEASURES["brier"]
    for labels, columns, lengths in _series(_paired(sums, reference, by, ["brier"]), by):
        value, low, high, _ = estimate(_contrast(brier, skill), _both(columns, brier), lengths)
        rows.append((*labels, "brier_skill", int(columns["count"].sum()), value, low, np.minimum(high, 1)))
    return pd.DataFrame(rows, columns=[*by, "score", "count", "value", "low", "high"])


def _verdict(measure: Measure, ours: float, theirs: float) -> str:
    if measure.perfect is None:
        return "larger" if ours > theirs else "smaller"
    return "better" if abs(ours - measure.perfect) < abs(theirs - measure.perfect) else "worse"


def _statistic(measure: Measure) -> Callable[[Floats], Floats]:
    return lambda totals: measure(dict(zip(measure.needs, totals.T, strict=True)))


def _contrast(measure: Measure, combine: Callable[[Floats, Floats], Floats]) -> Callable[[Floats], Floats]:
    return lambda totals: combine(*_statistic(measure)(np.vstack(np.hsplit(totals, 2))).reshape(2, -1))


def _matrix(columns: dict[str, Any], names: Sequence[str]) -> Floats:
    return np.column_stack([columns[name] for name in names]).astype(float)


def _both(columns: dict[str, Any], measure: Measure) -> Floats:
    return _matrix(columns, [*measure.needs, *(name + _THEIRS for name in measure.needs)])


def _per_cycle(sums: pd.DataFrame, by: Sequence[str], names: Sequence[str]) -> pd.DataFrame:
    needed = list(dict.fromkeys(["count", *(need for name in names for need in MEASURES[name].needs)]))
    seeded = sums if "seed" in sums else sums.assign(seed=0)
    grouped = seeded[seeded["count"] > 0].groupby([*by, "seed", "cycle"], sort=False, dropna=False, as_index=False)
    return grouped[needed].sum(skipna=False)


def _paired(sums: pd.DataFrame, reference: pd.DataFrame, by: Sequence[str], names: Sequence[str]) -> pd.DataFrame:
    ours, theirs = (_per_cycle(table, by, names) for table in (sums, reference))
    return ours.merge(theirs, on=[*by, "seed", "cycle"], suffixes=("", _THEIRS))


def _series(
    table: pd.DataFrame, by: Sequence[str]
) -> Iterator[tuple[tuple[Any, ...], dict[str, Any], tuple[int, ...]]]:
    """Each group's labels, its columns in order of seed and time, and the length of each seed's series."""
    if table.empty:
        return
    group = table.groupby(list(by), sort=False, dropna=False).ngroup().to_numpy()
    columns = {str(name): column.to_numpy() for name, column in table.drop(columns="cycle").items()}
    order = np.lexsort((pd.factorize(table["cycle"], sort=True)[0], columns["seed"], group))
    for rows in np.split(order, np.flatnonzero(np.diff(group[order])) + 1):
        own = {name: values[rows] for name, values in columns.items()}
        yield tuple(own[name][0] for name in by), own, tuple(np.unique(own["seed"], return_counts=True)[1].tolist())


def _autocorrelation(series: Floats, lengths: tuple[int, ...]) -> float:
    """At lag 1, with its bias of -(1 + 4 rho) / n taken out."""
    products = np.delete(series[1:] * series[:-1], np.cumsum(lengths[:-1], dtype=int) - 1)
    if not len(products) or not (power := series @ series):
        return 0.0
    raw = products.sum() / power
    return float(np.clip(raw + (len(lengths) * max(raw, 0) + 1 + 3 * raw) / len(series), 0, 0.99))


def _variance_of_mean(rho: float, count: int) -> float:
    lags = np.arange(1, count)
    return float(1 + 2 * ((1 - lags / count) * rho**lags).sum()) / count


@lru_cache(maxsize=16)
def _draws(lengths: tuple[int, ...], block: int) -> Floats:
    """How often each resample takes each cycle. The draws are fixed, so the same data give the same interval."""
    count = sum(lengths)
    firsts, sizes = np.repeat(np.cumsum([0, *lengths[:-1]]), lengths), np.repeat(lengths, lengths)
    starts = np.random.default_rng(0).integers(count, size=(RESAMPLES, -(-count // block), 1))
    taken = (firsts[starts] + (starts - firsts[starts] + np.arange(block)) % sizes[starts]).reshape(RESAMPLES, -1)
    flat = taken[:, :count] + count * np.arange(RESAMPLES)[:, None]
    return np.bincount(flat.ravel(), minlength=RESAMPLES * count).reshape(RESAMPLES, count).astype(float)
