"""Warnings by variable: spread against departures, bias, noise, and a forecast that is worse than the free run.

A cycle's statistics hold, for each kind of warning and each subject, a count and two means (see `variable_stats`). A
check pools them over the last few cycles. It imports little and works on whole series, for `cycleda status`.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]  # the usual one comes with xarray, which is slow to import


DISPERSION, BIAS, SKILL, NOISE = "dispersion", "bias", "skill", "noise"
_NEAR_SURFACE = frozenset(("u10", "v10", "t2m", "q2m", "rh2m"))

_MAX_ABSENCE = 28  # cycles without a subject's values, after which its warning ends
_MIN_BIAS = 0.5  # observation errors
_MIN_NOISE = 50.0  # Pa/h, which the real atmosphere's tides and storms reach


@dataclass(frozen=True)
class _Check:
    kind: str
    cycles: int
    """It pools this many cycles that have the subject, or more until they hold `values`."""
    values: int
    measure: Callable[[Floats, Floats], Floats]
    """From the two means to a number that grows as things get worse."""
    begins_above: float
    ends_below: float
    show: Callable[[str, float, float], str]
    """One subject and its two means, in words."""
    message: str
    advice: str
    surface_advice: str = ""
    """If there is any, 2 m and 10 m values get a warning of their own."""


def _root_ratio(above: Floats, below: Floats) -> Floats:
    return np.sqrt(above / below)


def _show_ratio(name: str, above: float, below: float) -> str:
    return f"{name} {(above / below) ** 0.5:.2f}"


_CHECKS = (
    _Check(
        DISPERSION, 4, 200, lambda expected, square: _root_ratio(square, expected), 1 / 0.75, 1 / 0.8, _show_ratio,
        "Spread and observation errors are too small. As a share of O-B: {}.",
        "Try analysis.additive_inflation, or a larger scale for it, or analysis.adaptive_inflation_std.",
        "Try observations.station_bias, or larger observations.representativeness.",
    ),
    _Check(
        DISPERSION, 4, 200, _root_ratio, 2.0, 1.8, _show_ratio,
        "Spread and observation errors are too large. As a multiple of O-B: {}.",
        "Try smaller observations.error_factors or, if the spread is the larger part, less analysis.rtps or inflation.",
    ),
    _Check(
        BIAS, 8, 400, lambda mean, square: _root_ratio(mean**2, square) * (abs(mean) > _MIN_BIAS), 0.3, 0.25,
        lambda name, mean, _: f"{name} {mean:+.1f}",
        "The background is biased. The mean of O-B, in observation errors: {}.",
        "Try analysis.model_bias, or a larger gain for it.",
        "Try observations.station_bias.",
    ),
    _Check(
        SKILL, 4, 100, _root_ratio, 1.1, 1.05, _show_ratio,
        "The forecast is worse than the free run. Its RMSE over the free run's: {}.",
        "Try analysis.model_bias or a narrower analysis.localization, or leave the variable out of "
        "observations.variables.",
        "Try observations.station_bias, or leave these values out with observations.block.",
    ),
    _Check(
        NOISE, 4, 0, lambda members, free: members / free * (members > _MIN_NOISE), 5.0, 4.0,
        lambda _, members, free: f"{members:.0f} Pa/h, against {free:.0f} in the free run",
        "The analyses ring with gravity waves. After one, the surface pressure changes by {}.",
        "Set analysis.balance to iau or filter, or lengthen analysis.balance_span.",
    ),
)  # fmt: skip


def pack(rows: Mapping[str, Sequence[float]]) -> list[str]:
    """Turn each subject's count and two means into two texts, which JSON reads ten times faster than the numbers."""
    return [";".join(rows), " ".join(f"{count:.0f} {first:.3g} {second:.3g}" for count, first, second in rows.values())]


def unpack(cycles: Sequence[Mapping[str, Any]], kind: str) -> dict[str, Floats]:
    """Return each subject's count and two means as [cycle, 3], which are 0 in the cycles that lack it."""
    alike: dict[str, list[int]] = defaultdict(list)
    for index, stats in enumerate(cycles):
        if kind in stats:
            alike[stats[kind][0]].append(index)
    series: dict[str, Floats] = defaultdict(lambda: np.zeros((len(cycles), 3)))
    for subjects, indices in alike.items():
        numbers = np.fromstring(" ".join([cycles[index][kind][1] for index in indices]), sep=" ")
        for subject, rows in zip(subjects.split(";"), numbers.reshape(len(indices), -1, 3).swapaxes(0, 1), strict=True):
            series[subject][indices] = rows
    return dict(series)


def find_stretches(cycles: Sequence[Mapping[str, Any]]) -> Iterator[tuple[str, int, int, str]]:
    """Find the stretches of cycles in which some variables fail a check.

    Args:
        cycles: Each cycle's statistics, in order of time. Those of an earlier release have none by variable.

    Yields:
        The kind of warning, the indices of its first and last cycles, and a message. That names the variables of the
        worst cycle, and the settings to try.
    """
    series = {kind: unpack(cycles, kind) for kind in {check.kind for check in _CHECKS}}
    for check in _CHECKS:
        by_advice: dict[str, dict[str, Floats]] = defaultdict(dict)
        for subject, rows in series[check.kind].items():
            at_surface = check.surface_advice and subject in _NEAR_SURFACE
            by_advice[check.surface_advice if at_surface else check.advice][subject] = _judge(check, rows)
        for advice, verdicts in by_advice.items():
            total = np.sum([verdict[:, 0] for verdict in verdicts.values()], axis=0)
            for start, stop in np.flatnonzero(np.diff(np.r_[False, total > 0, False])).reshape(-1, 2).tolist():
                worst = start + total[start:stop].argmax()
                failing = sorted(
                    ((rows[worst].tolist(), name) for name, rows in verdicts.items() if rows[worst, 0]), reverse=True
                )
                named = ", ".join(check.show(name, first, second) for (_, first, second), name in failing)
                yield check.kind, start, stop - 1, f"{check.message.format(named)} {advice}"


def _judge(check: _Check, rows: Floats) -> Floats:
    """Return [cycle, 3]: the measure where one subject's warning stands or else 0, and the two pooled means."""
    present = np.flatnonzero(rows[:, 0])
    counts, order = rows[present, :1], np.arange(len(present))
    sums = np.cumsum(np.r_[np.zeros((1, 3)), np.c_[counts, counts * rows[present, 1:]]], axis=0)
    begins = np.minimum(order + 1 - check.cycles, np.searchsorted(sums[:, 0], sums[1:, 0] - check.values, "right") - 1)
    pooled = sums[1:] - sums[np.maximum(begins, 0)]
    means = pooled[:, 1:] / pooled[:, :1]
    with np.errstate(all="ignore"):
        measure = np.where(begins < 0, 0, np.nan_to_num(check.measure(*means.T), posinf=0))
    began, ended = (
        np.maximum.accumulate(np.where(crossed, order, -1))
        for crossed in (measure > check.begins_above, measure < check.ends_below)
    )
    every = np.arange(len(rows))
    latest = np.searchsorted(present, every, "right") - 1
    stands = (latest >= 0) & (every - present[latest] < _MAX_ABSENCE)
    return np.c_[measure * (began > ended), means][latest] * stands[:, None]
