"""Pairing forecasts with what verifies them, in time, place, level and period of accumulation."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import timedelta
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from cycleda.grids.base import Floats
from cycleda.observations.operators import levelless_variables
from cycleda.observations.rows import Index
from cycleda.observations.table import SURFACE_NAMES, SURFACE_PLATFORMS
from cycleda.verification.files.accumulations import Accumulations, Amount, Span
from cycleda.verification.files.series import FieldSeries, common_levels
from cycleda.verification.forecasts import nearest_columns
from cycleda.verification.references import STANDARD_LEVELS_HPA, nearest_standard_level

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
    """

    variables: tuple[str, ...] = ()
    levels_pa: Floats | None = None
    period: Period = None
    window: timedelta = timedelta(hours=1)
    equal_weights: bool = False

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
    arrays have the shape of `observed`.
    """

    labels: dict[str, Any]
    observed: Floats
    latitude: Floats
    longitude: Floats
    weights: Floats
    estimates: list[ForecastValues] = field(default_factory=list)
    stations: Any = None


def _case_labels(
    first: FieldSeries, against: str, name: str, time: pd.Timestamp, level: float, period: float
) -> dict[str, Any]:
    lead = (time - first.start(time)) / HOUR
    labels = {"against": against, "variable": name, "period_hours": period, "lead_hours": lead, "level_hpa": level}
    return labels | {"cycle": time}


def _common_periods(forecast: Accumulations, observed: Sequence[Accumulations], period: Period) -> Iterator[Span]:
    """At each time that the forecast has: the period asked for, or else the longest that both sides can give."""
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


def _rain_labels(first: FieldSeries, against: str, span: Span, period: Period) -> dict[str, Any]:
    name, hours = ("monthly_precip", np.nan) if period == "month" else ("precip", (span[1] - span[0]) / HOUR)
    return _case_labels(first, against, name, span[1], np.nan, hours)


@dataclass(frozen=True)
class GridVerifier:
    """Gridded values to verify against. Everything is compared on the coarsest grid."""

    series: FieldSeries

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

        def case(labels: dict[str, Any], fields: Sequence[Floats]) -> MatchedCase:
            estimates = [ForecastValues(values, periodic=target.grid.is_periodic) for values in fields[:-1]]
            return MatchedCase(labels, fields[-1], latitude, longitude, weights, estimates)

        for name in first.variables:
            if not choices.wants(name) or not all(name in each.variables for each in sides):
                continue
            pressures, levels = common_levels(sides, name, choices.levels_pa)
            for time in (time for time in first.times if all(time in each.times for each in sides)):
                fields = [each.regrid_to(target, each.on_levels(time, name, pressures)) for each in sides]
                for index, level in enumerate(levels):
                    labels = _case_labels(first, GRID, name, time, level, np.nan)
                    yield case(labels, [values[index] for values in fields])
        for span in _common_periods(first.rain, self.rains, choices.period) if choices.wants("precip") else ():
            totals = [each.regrid_to(target, total) for each in sides if (total := each.rain.total(span)) is not None]
            if len(totals) == len(sides):
                yield case(_rain_labels(first, GRID, span, choices.period), totals)


class PointVerifier:
    """Observations to verify against. A gauge meets the nearest grid point, and all else is interpolated.

    Args:
        table: Rows of the observation table that passed their checks.
        assumed_period: The accumulation period of precipitation for which the table states none.
    """

    def __init__(self, table: pd.DataFrame, assumed_period: timedelta | None) -> None:
        surface = table["platform"].isin(SURFACE_PLATFORMS)
        table = table.assign(
            time=table["time"].dt.tz_convert(None),
            variable=table["variable"].mask(surface, table["variable"].replace(SURFACE_NAMES)),
            pressure=table["pressure"].mask(surface | table["variable"].isin(levelless_variables())),
        )
        self.times, self.variables = pd.DatetimeIndex(table["time"]), list(table["variable"].unique())
        self._instantaneous = table[table["variable"] != "precip"].sort_values("time", kind="stable")
        gauges = table[table["variable"] == "precip"]
        hours = gauges["period_hours"] if "period_hours" in gauges else pd.Series(np.nan, gauges.index)
        gauges = gauges.assign(hours=hours.fillna(assumed_period / HOUR) if assumed_period else hours)
        self._gauges = gauges[(gauges["hours"] > 0) & (gauges["value"] >= 0)]
        place = ["station", "latitude", "longitude"]
        self._sites = self._gauges[place].drop_duplicates()
        self._gauges = self._gauges.assign(site=self._gauges.groupby(place, sort=False).ngroup())

    @cached_property
    def rains(self) -> list[Accumulations]:
        """The gauges' totals [site] for each length of period, the longest first."""
        site, value = self._gauges["site"].to_numpy(), self._gauges["value"].to_numpy()

        def read(rows: Index) -> Floats:
            values = np.full(len(self._sites), np.nan)
            values[site[rows]] = value[rows]
            return values

        amounts: dict[float, list[Amount]] = {}
        for (hours, end), rows in self._gauges.groupby(["hours", "time"]).indices.items():
            amount = Amount(pd.Timestamp(end) - hours * HOUR, pd.Timestamp(end), partial(read, rows))
            amounts.setdefault(hours, []).append(amount)
        return [Accumulations(amounts[hours]) for hours in sorted(amounts, reverse=True)]

    def cases(self, forecasts: Sequence[FieldSeries], choices: MatchOptions) -> Iterator[MatchedCase]:
        """Yield a case for each platform, variable, level and valid time, and for each period of the gauges."""
        for time in (time for time in forecasts[0].times if all(time in each.times for each in forecasts)):
            first, last = self._instantaneous["time"].searchsorted(
                [time - choices.window / 2, time + choices.window / 2]
            )
            for (_, name), rows in self._instantaneous.iloc[first:last].groupby(["platform", "variable"]):
                if choices.wants(name):
                    yield from self._instantaneous_cases(forecasts, time, rows, choices.levels_pa)
        if choices.wants("precip") and len(self._sites):
            yield from self._gauge_cases(forecasts, choices.period)

    def _instantaneous_cases(
        self, forecasts: Sequence[FieldSeries], time: pd.Timestamp, rows: pd.DataFrame, levels_pa: Floats | None
    ) -> Iterator[MatchedCase]:
        platform, name, pressure = rows["platform"].iloc[0], rows["variable"].iloc[0], rows["pressure"].to_numpy()
        if levels_pa is None:
            levels = np.append(STANDARD_LEVELS_HPA, np.nan)[nearest_standard_level(pressure)]
        else:
            near = np.abs(pressure[:, None] - levels_pa) < 5
            unmatched = np.where(np.isnan(pressure), np.nan, -1)
            levels = np.where(near.any(axis=1), levels_pa[near.argmax(axis=1)] / 100, unmatched)
        values = [each.at_points(time, name, rows) for each in forecasts]
        for level in np.unique(levels[levels != -1]):
            on_level = np.isnan(levels) if np.isnan(level) else levels == level
            value, latitude, longitude, station = (
                rows[column].to_numpy()[on_level] for column in ("value", "latitude", "longitude", "station")
            )
            labels = _case_labels(forecasts[0], platform, name, time, level, np.nan)
            estimates = [ForecastValues(each[on_level]) for each in values]
            yield MatchedCase(labels, value, latitude, longitude, np.ones(len(value)), estimates, station)

    def _gauge_cases(self, forecasts: Sequence[FieldSeries], period: Period) -> Iterator[MatchedCase]:
        latitude, longitude, station = (self._sites[name].to_numpy() for name in ("latitude", "longitude", "station"))
        nearest, within = zip(*(nearest_columns(each.grid, latitude, longitude) for each in forecasts), strict=True)
        covered = 1.0 * np.all(within, axis=0)
        for span in _common_periods(forecasts[0].rain, self.rains, period):
            observed = np.full(len(station), np.nan)
            for total in (side.total(span) for side in self.rains):
                observed = observed if total is None else np.where(np.isnan(observed), total, observed)
            estimates = [
                ForecastValues(total, at, each.grid.is_periodic)
                for each, at in zip(forecasts, nearest, strict=True)
                if (total := each.rain.total(span)) is not None
            ]
            if len(estimates) == len(forecasts):
                labels = _rain_labels(forecasts[0], "gauge", span, period)
                yield MatchedCase(labels, observed, latitude, longitude, covered, estimates, station)


Verifier = GridVerifier | PointVerifier
