"""Comparing a field that is a mean over time with the mean of what verifies it, and never with one instant."""

from collections.abc import Iterator, Sequence
from datetime import timedelta

import numpy as np
import pandas as pd

from cycleda.base.errors import warn
from cycleda.base.times import format_duration
from cycleda.gridded.accumulations import Span
from cycleda.grids.base import Floats
from cycleda.verification.files.series import FieldSeries

Weights = dict[pd.Timestamp, float]  # the times of a series that are averaged, each with its share

_MIN_SAMPLES = 4  # so no gap may exceed a quarter of the period


def compute_time_weights(times: pd.DatetimeIndex, span: Span, window: timedelta) -> Floats | None:
    """Weight instants by the time that each stands for, to give the mean over a period.

    The period is taken to repeat, so evenly spaced instants count alike.

    Args:
        times: Rising, from the period's start up to but not at its end.
        span: The period.
        window: A gap of this length is always allowed, and otherwise one of a quarter of the period.

    Returns:
        Weights [time] that add up to 1, or None if there is a longer gap.
    """
    if not len(times):
        return None
    length = span[1] - span[0]
    shares = np.asarray((times - span[0]) / length)
    gaps = np.diff(shares, append=shares[0] + 1)
    return (gaps + np.roll(gaps, 1)) / 2 if gaps.max() < max(1 / _MIN_SAMPLES, window / length) + 1e-9 else None


def match_times(
    sides: Sequence[FieldSeries], name: str, window: timedelta
) -> Iterator[tuple[pd.Timestamp, list[Weights]]]:
    """Yield each time at which gridded series can be compared, with the times of each that stand for it.

    If any holds means with bounds, all are averaged over the longest of those. A warning names a series that cannot be.
    """
    periods = [each.mean_periods(name) for each in sides]
    if not any(periods):
        if (means := [each for each in sides if each.is_mean(name)]) and len(means) < len(sides):
            warn_of_unbounded_mean(means[0], name)
        for time in sides[0].times:
            if all(time in each.times for each in sides):
                yield time, [{time: 1.0}] * len(sides)
        return
    lengths = [max((end - start for start, end in own.values()), default=pd.Timedelta(0)) for own in periods]
    longest = lengths.index(max(lengths))
    for time, span in periods[longest].items():
        weights = []
        for each, own in zip(sides, periods, strict=True):
            inside = each.times[each.times.searchsorted(span[0]) : each.times.searchsorted(span[1])]
            if found := _weigh_means(own, span) if own else _weigh_instants(inside, each.is_mean(name), span, window):
                weights.append(found)
            elif len(inside) or time in each.times:
                warn_of_gaps(sides[longest], name, span, f"{each.name} does not cover that period")
        if len(weights) == len(sides):
            yield time, weights


def warn_of_unbounded_mean(series: FieldSeries, name: str) -> None:
    """Warn that a mean whose period is unknown is compared with instants."""
    warn(f"{series.name}: {name} is a mean over a period that it does not state, and meets instants. Add time bounds.")


def warn_of_gaps(series: FieldSeries, name: str, span: Span, cause: str) -> None:
    """Warn that a mean is not scored where its period is not covered. `cause` is a clause that says by what."""
    length = format_duration((span[1] - span[0]).to_pytimedelta())
    warn(
        f"{series.name}: {name} is a mean over {length}, and is not scored where {cause}. "
        "Longer gaps than a quarter of it are allowed up to observations.window."
    )


def _weigh_means(periods: dict[pd.Timestamp, Span], span: Span) -> Weights | None:
    inside = {time: own for time, own in periods.items() if span[0] <= own[0] and own[1] <= span[1]}
    inside = {time: own for time, own in inside.items() if own == span} or inside
    starts, ends = (sorted(own[side] for own in inside.values()) for side in (0, 1))
    if [*starts, span[1]] != [span[0], *ends]:
        return None
    return {time: (end - start) / (span[1] - span[0]) for time, (start, end) in inside.items()}


def _weigh_instants(times: pd.DatetimeIndex, is_mean: bool, span: Span, window: timedelta) -> Weights | None:
    """A lone mean without bounds that lies within the period is taken to be of that period."""
    weights = np.ones(1) if is_mean and len(times) == 1 else compute_time_weights(times, span, window)
    return None if weights is None else dict(zip(times, weights.tolist(), strict=True))
