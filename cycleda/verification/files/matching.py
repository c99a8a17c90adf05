"""Pairing forecasts with what verifies them, in time, place, level and period of accumulation."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import timedelta
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from cycleda.base.errors import warn
from cycleda.gridded.accumulations import Accumulations, Span, describe_periods
from cycleda.grids.base import Floats
from cycleda.observations.rows import Index, Mask
from cycleda.verification.files.means import Weights, match_times
from cycleda.verification.files.series import FieldSeries, common_levels
from cycleda.verification.files.usage import GridUsage

GRID = "grid"
HOUR = pd.Timedelta(hours=1)

Period = timedelta | Literal["month"] | None


@dataclass(frozen=True)
class MatchOptions:
    """What to match, and how.

    Attributes:
        variables: The variables to score. Empty means all.
        levels_pa: The pressures to score on. None leaves the choice to the files.
        period: The accumulation period of precipitation. None takes the longest that both sides can give.
        window: The whole width of the time window for observations, centred on the valid time.
        equal_weights: Whether grid points count alike, and not by their area.
        every_report: Whether all of a station's reports in the window count, and not just the nearest in time.
    """

    variables: tuple[str, ...] = ()
    levels_pa: Floats | None = None
    period: Period = None
    window: timedelta = timedelta(hours=1)
    equal_weights: bool = False
    every_report: bool = False

    def wants(self, name: str) -> bool:
        """Say whether a variable is to be scored."""
        return not self.variables or name in self.variables


@dataclass(frozen=True)
class ForecastValues:
    """One forecast's values: at the observations, or on its own grid if these lie at its flat indices `at`."""

    values: Floats
    at: Index | None = None
    periodic: bool = False

    @property
    def picked(self) -> Floats:
        """The values at the observations."""
        return self.values if self.at is None else self.values.ravel()[self.at]


@dataclass(frozen=True)
class MatchedCase:
    """The matched values of one variable on one level at one time.

    `labels` become the columns of its scores. `estimates` has the members and then any reference forecast. All other
    arrays have the shape of `observed`. `record` is told which values were scored, and which were not for each reason.
    """

    labels: dict[str, Any]
    observed: Floats
    latitude: Floats
    longitude: Floats
    weights: Floats
    record: Callable[[Mask, dict[str, Mask]], None]
    estimates: list[ForecastValues] = field(default_factory=list)
    stations: Any = None


def build_labels(
    first: FieldSeries, against: str, name: str, time: pd.Timestamp, level: float, period: float
) -> dict[str, Any]:
    """Build the labels of a case, from the first forecast, its level in hPa and its period in hours."""
    lead = (time - first.start(time)) / HOUR
    labels = {"against": against, "variable": name, "period_hours": period, "lead_hours": lead, "level_hpa": level}
    return labels | {"cycle": time}


def find_common_periods(forecast: Accumulations, observed: Sequence[Accumulations], period: Period) -> Iterator[Span]:
    """Yield for each time of the forecast the period asked for, or else the longest that both sides can give."""
    starts: dict[pd.Timestamp, list[pd.Timestamp]] = {end: [] for _, end in sorted(forecast.spans)}
    for start, end in (span for side in (forecast, *observed) for span in side.spans if span[1] in starts):
        starts[end].append(start)
    for end, known in starts.items():
        if period == "month":
            known = [end - pd.DateOffset(months=1)] if end == end.normalize() and end.day == 1 else []
        elif isinstance(period, timedelta):
            known = [end - period]
        for span in ((start, end) for start in sorted(set(known))):
            if forecast.covers(span) and any(side.covers(span) for side in observed):
                yield span
                break


def build_rain_labels(first: FieldSeries, against: str, span: Span, period: Period) -> dict[str, Any]:
    """Build the labels of a case of precipitation over a (start, end)."""
    name, hours = ("monthly_precip", np.nan) if period == "month" else ("precip", (span[1] - span[0]) / HOUR)
    return build_labels(first, against, name, span[1], np.nan, hours)


def collect_totals(forecasts: Sequence[FieldSeries], span: Span) -> list[Floats] | None:
    """Return each forecast's precipitation over a period. If one cannot give it, warn and return None."""
    for each in (each for each in forecasts if not each.rain.covers(span)):
        if "precip" in each.all_variables:
            periods = describe_periods(each.rain.spans)
            warn(f"{each.name} has only {periods}, so the other periods of {forecasts[0].name} are not scored.")
        return None
    return [total for each in forecasts if (total := each.rain.total(span)) is not None]


def _average(series: FieldSeries, name: str, weights: Weights, pressures: Floats | None) -> Floats:
    if len(weights) == 1:
        return series.on_levels(next(iter(weights)), name, pressures)
    parts = (share * series.on_levels(time, name, pressures).astype(float) for time, share in weights.items())
    return np.asarray(sum(parts))


class GridVerifier:
    """Gridded values to verify against. Everything is compared on the coarsest grid."""

    def __init__(self, series: FieldSeries) -> None:
        self.series, self._usage = series, GridUsage(series.name)

    def account(self) -> None:
        """Note the paired values that were not scored."""
        self._usage.close()

    @property
    def rains(self) -> list[Accumulations]:
        """The precipitation totals, in the form that point observations have them too."""
        return [self.series.rain]

    @property
    def times(self) -> pd.DatetimeIndex:
        """The valid times, in UTC."""
        return self.series.times

    @property
    def variables(self) -> list[str]:
        """The names of all variables, precipitation included."""
        return self.series.all_variables

    def target(self, forecasts: Sequence[FieldSeries]) -> FieldSeries:
        """Choose the series on whose grid all are compared: the coarsest, or these analyses if it is a tie."""
        coarsest = max(forecasts, key=lambda each: each.spacing)
        return coarsest if coarsest.spacing > 1.01 * self.series.spacing else self.series

    def cases(self, forecasts: Sequence[FieldSeries], choices: MatchOptions) -> Iterator[MatchedCase]:
        """Yield a case for each variable, level and time or accumulation period that all the series share."""
        sides, first, target = [*forecasts, self.series], forecasts[0], self.target(forecasts)
        latitude, longitude = (degrees.reshape(target.grid.shape) for degrees in target.grid.locations())
        area = target.grid.area_weights().reshape(target.grid.shape)

        weights = np.ones_like(area) if choices.equal_weights else area * area.size

        def record(mark: Callable[[], None], scored: Mask, reasons: dict[str, Mask]) -> None:
            self._usage.add(scored, reasons)
            if scored.any():
                mark()

        def mark_times(name: str, averaged: list[Weights]) -> None:
            for each, times in zip(sides, averaged, strict=True):
                each.mark_scored(name, times)

        def case(labels: dict[str, Any], fields: Sequence[Floats], mark: Callable[[], None]) -> MatchedCase:
            estimates = [ForecastValues(values, periodic=target.grid.is_periodic) for values in fields[:-1]]
            return MatchedCase(labels, fields[-1], latitude, longitude, weights, partial(record, mark), estimates)

        for name in first.variables:
            if not choices.wants(name) or not all(name in each.variables for each in sides):
                continue
            pressures, levels = common_levels(sides, name, choices.levels_pa)
            for time, averaged in match_times(sides, name, choices.window):
                fields = [
                    each.regrid_to(target, _average(each, name, times, pressures))
                    for each, times in zip(sides, averaged, strict=True)
                ]
                for index, level in enumerate(levels):
                    labels = build_labels(first, GRID, name, time, level, np.nan)
                    yield case(labels, [values[index] for values in fields], partial(mark_times, name, averaged))
        if choices.wants("precip") and all("precip" in each.all_variables for each in sides):
            for span in find_common_periods(first.rain, self.rains, choices.period):
                if totals := collect_totals(sides, span):
                    totals = [each.regrid_to(target, total) for each, total in zip(sides, totals, strict=True)]
                    yield case(
                        build_rain_labels(first, GRID, span, choices.period), totals, partial(mark_rain, sides, span)
                    )


def mark_rain(sides: Sequence[FieldSeries], span: Span) -> None:
    """Record in each series that its precipitation over a period was scored."""
    for each in sides:
        each.mark_rain_scored(span)
