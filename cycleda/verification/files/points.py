"""Pairing forecasts with observations at points."""

from collections.abc import Callable, Iterator, Sequence
from datetime import timedelta
from functools import cached_property, partial

import numpy as np
import pandas as pd

from cycleda.base.errors import warn
from cycleda.gridded.accumulations import Accumulations, Amount, Span
from cycleda.grids.base import Floats
from cycleda.observations.operators import levelless_variables
from cycleda.observations.rows import Index, Mask
from cycleda.observations.table import OK, SURFACE_NAMES, SURFACE_PLATFORMS
from cycleda.verification.files import usage
from cycleda.verification.files.matching import (
    HOUR,
    ForecastValues,
    GridVerifier,
    MatchedCase,
    MatchOptions,
    Period,
    build_labels,
    build_rain_labels,
    collect_totals,
    find_common_periods,
    mark_rain,
)
from cycleda.verification.files.means import compute_time_weights, warn_of_gaps, warn_of_unbounded_mean
from cycleda.verification.files.series import FieldSeries
from cycleda.verification.forecasts import nearest_columns
from cycleda.verification.references import STANDARD_LEVELS_HPA, nearest_standard_level

_SITE = ["station", "latitude", "longitude"]
_ELEVATIONS_M = (-450, 8850)  # from the Dead Sea's shore to Everest; beyond them lie codes such as 9999 and -999


class PointVerifier:
    """Observations to verify against. A gauge meets the nearest grid point, and all else is interpolated.

    Args:
        table: The observation table, with the flags of its checks.
        source: What messages call its files.
        assumed_period: The accumulation period of precipitation for which the table states none.
    """

    def __init__(self, table: pd.DataFrame, source: str, assumed_period: timedelta | None) -> None:
        table, self._source = table.reset_index(drop=True), source
        surface = table["platform"].isin(SURFACE_PLATFORMS)
        table = table.assign(
            time=table["time"].dt.tz_convert(None),
            variable=table["variable"].mask(surface, table["variable"].replace(SURFACE_NAMES)),
            pressure=table["pressure"].mask(surface | table["variable"].isin(levelless_variables())),
        )
        # Each gauge counts once here, so neighbours that were flagged as duplicates can stay.
        is_rain = table["variable"] == "precip"
        self._rejected = ~((table["flag"] == OK) | ((table["flag"] == "duplicate") & is_rain)).to_numpy()
        self._usage = usage.ObservationUsage(table, source)
        coded = surface & table["height"].notna() & ~table["height"].between(*_ELEVATIONS_M)
        if len(named := table["station"][coded & table["variable"].isin(("t2m", "ps")) & ~self._rejected].unique()):
            warn(
                f"{source}: no place on Earth has the elevation of {', '.join(named[:8])}{', ...' * (len(named) > 8)}. "
                "It is taken as unknown, so temperature is not corrected for height, and pressure is not scored."
            )
        table = table.assign(height=table["height"].mask(coded))[~self._rejected]
        self.times, self.variables = pd.DatetimeIndex(table["time"]), list(table["variable"].unique())
        self._reports = table[table["variable"] != "precip"].sort_values("time", kind="stable")
        gauges = table[table["variable"] == "precip"]
        gauges = gauges.assign(hours=self._find_gauge_hours(gauges, assumed_period))
        self._usage.leave_out(gauges.index[~(gauges["hours"] > 0)], usage.NO_PERIOD)
        self._usage.leave_out(gauges.index[gauges["value"] < 0], usage.NEGATIVE)
        self._gauges = gauges[(gauges["hours"] > 0) & (gauges["value"] >= 0)]
        self._sites = self._gauges[_SITE].drop_duplicates()
        self._gauges = self._gauges.assign(site=self._gauges.groupby(_SITE, sort=False).ngroup())

    @cached_property
    def rains(self) -> list[Accumulations]:
        """The gauges' totals [site] for each length of period, the longest first."""
        site, value = self._gauges["site"].to_numpy(), self._gauges["value"].to_numpy()

        def read(rows: Index) -> Floats:
            values = np.full(len(self._sites), np.nan)
            values[site[rows]] = value[rows]
            return values

        amounts: dict[pd.Timedelta, list[Amount]] = {}
        for (start, end), rows in self._gauge_rows.items():
            amounts.setdefault(end - start, []).append(Amount(start, end, partial(read, rows)))
        return [Accumulations(amounts[length], self._source) for length in sorted(amounts, reverse=True)]

    def cases(self, forecasts: Sequence[FieldSeries], choices: MatchOptions) -> Iterator[MatchedCase]:
        """Yield a case for each platform, variable, level and valid time, and for each period of the gauges.

        An instant meets each station's nearest report in the window, and a mean meets the mean of its reports.
        """
        times = [time for time in forecasts[0].times if all(time in each.times for each in forecasts)]
        names = []
        for name, reports in self._by_variable.items():
            if not choices.wants(name):
                self._usage.leave_out(reports.index, usage.NOT_CHOSEN)
            elif not all(each.find_sources(name) for each in forecasts):
                self._usage.leave_out(reports.index, usage.NOT_FORECAST)
            else:
                self._usage.leave_out(reports.index, usage.OTHER_TIME)
                _warn_of_unlike_means(forecasts, name)
                names.append(name)
        for time in times:
            found = [case for name in names for case in self._variable_cases(forecasts, time, name, choices)]
            yield from sorted(found, key=lambda case: case.labels["against"])
        if not choices.wants("precip"):
            self._usage.leave_out(self._gauges.index, usage.NOT_CHOSEN)
        elif not all("precip" in each.all_variables for each in forecasts):
            self._usage.leave_out(self._gauges.index, usage.NOT_FORECAST)
        elif len(self._sites):
            self._usage.leave_out(self._gauges.index, usage.OTHER_PERIOD)
            yield from self._gauge_cases(forecasts, choices.period)

    def account(self) -> None:
        """Note the values and stations that were not scored."""
        self._usage.close(self._rejected)

    @cached_property
    def _by_variable(self) -> dict[str, pd.DataFrame]:
        """`place` numbers the series of reports, each of one station at one position and level."""
        keys = ["platform", *_SITE, "pressure", "height"]
        reports = self._reports.assign(place=self._reports.groupby(keys, sort=False, dropna=False).ngroup())
        return {str(name): rows for name, rows in reports.groupby("variable")}

    @cached_property
    def _gauge_rows(self) -> dict[Span, Index]:
        groups = self._gauges.groupby(["hours", "time"]).indices
        return {(pd.Timestamp(end) - hours * HOUR, pd.Timestamp(end)): rows for (hours, end), rows in groups.items()}

    def _find_gauge_hours(self, gauges: pd.DataFrame, assumed: timedelta | None) -> pd.Series:
        """A gauge that reports more often than the assumed period is taken to give the amount since its last report."""
        hours = gauges["period_hours"] if "period_hours" in gauges else pd.Series(np.nan, gauges.index)
        if not assumed or not hours.isna().any():
            return hours
        unstated = gauges[hours.isna()].sort_values("time")
        site = unstated.groupby(_SITE, sort=False).ngroup()
        gaps = unstated["time"].groupby(site).diff() / HOUR
        spacing = gaps.where(gaps > 0).groupby(site).transform("median")
        frequent = spacing < 0.75 * (assumed / HOUR)  # a daily reading that is early now and then is still daily
        if frequent.any():
            warn(
                f"{self._source}: {site[frequent].nunique():,} gauges state no period and report more often than "
                "--period. Each amount is taken as that of the usual time between reports. Otherwise add period_hours."
            )
        return hours.fillna(spacing[frequent]).fillna(assumed / HOUR)

    def _variable_cases(
        self, forecasts: Sequence[FieldSeries], time: pd.Timestamp, name: str, choices: MatchOptions
    ) -> Iterator[MatchedCase]:
        reports, span = self._by_variable[name], forecasts[0].mean_periods(name).get(time)
        is_mean = span is not None and span[1] - span[0] > choices.window
        centre = time if span is None else span[0] + (span[1] - span[0]) / 2
        edges = span if span and is_mean else (centre - choices.window / 2, centre + choices.window / 2)
        first, last = reports["time"].searchsorted(list(edges))
        rows = parts = reports.iloc[first:last]
        if is_mean:
            rows, parts = self._average_reports(rows, edges, choices.window, forecasts[0], name)
        elif not choices.every_report and rows["place"].duplicated().any():
            nearest = rows.iloc[np.argsort((rows["time"] - centre).abs().to_numpy(), kind="stable")]
            farther = nearest.index[nearest["place"].duplicated()]
            self._usage.leave_out(farther, usage.FARTHER)
            rows = parts = rows.drop(farther)
        for _, own in rows.groupby("platform"):
            yield from self._level_cases(forecasts, time, own, parts if is_mean else None, choices.levels_pa)

    def _average_reports(
        self, rows: pd.DataFrame, span: Span, window: timedelta, forecast: FieldSeries, name: str
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """A row with the mean for each place that covers the period, and the reports that went into them."""
        times, weights = pd.DatetimeIndex(rows["time"]), np.full(len(rows), np.nan)
        for own in rows.groupby("place").indices.values():
            if (found := compute_time_weights(times[own], span, window)) is not None:
                weights[own] = found
        if (sparse := np.isnan(weights)).any():
            self._usage.leave_out(rows.index[sparse], usage.GAPPY)
            warn_of_gaps(forecast, name, span, "a station's reports do not cover that period")
        parts = rows[~sparse]
        means = (parts["value"] * weights[~sparse]).groupby(parts["place"]).transform("sum")
        return parts.assign(value=means).drop_duplicates("place"), parts

    def _level_cases(
        self,
        forecasts: Sequence[FieldSeries],
        time: pd.Timestamp,
        rows: pd.DataFrame,
        parts: pd.DataFrame | None,
        levels_pa: Floats | None,
    ) -> Iterator[MatchedCase]:
        platform, name = rows["platform"].iloc[0], rows["variable"].iloc[0]
        pressure = forecasts[0].fill_pressure(time, name, rows)["pressure"].to_numpy()
        if levels_pa is None:
            levels = np.append(STANDARD_LEVELS_HPA, np.nan)[nearest_standard_level(pressure)]
        else:
            near = np.abs(pressure[:, None] - levels_pa) < 5
            unmatched = np.where(np.isnan(pressure), np.nan, -1)
            levels = np.where(near.any(axis=1), levels_pa[near.argmax(axis=1)] / 100, unmatched)

        def find_rows(among: Index, chosen: Mask) -> Index:
            if parts is None:
                return rows.index.to_numpy()[among[chosen]]
            return parts.index.to_numpy()[np.isin(parts["place"], rows["place"].to_numpy()[among[chosen]])]

        def mark() -> None:
            for each in forecasts:
                each.mark_scored(name, [time])

        self._usage.leave_out(find_rows(np.arange(len(rows)), levels == -1), usage.OTHER_LEVEL)
        values = [each.at_points(time, name, rows) for each in forecasts]
        for level in np.unique(levels[levels != -1]):
            on_level = np.flatnonzero(np.isnan(levels) if np.isnan(level) else levels == level)
            value, latitude, longitude, station = (
                rows[column].to_numpy()[on_level] for column in ("value", "latitude", "longitude", "station")
            )
            labels = build_labels(forecasts[0], platform, name, time, level, np.nan)
            estimates = [ForecastValues(each[on_level]) for each in values]
            record = partial(self._record, partial(find_rows, on_level), mark)
            yield MatchedCase(labels, value, latitude, longitude, np.ones(len(value)), record, estimates, station)

    def _gauge_cases(self, forecasts: Sequence[FieldSeries], period: Period) -> Iterator[MatchedCase]:
        latitude, longitude, station = (self._sites[name].to_numpy() for name in ("latitude", "longitude", "station"))
        nearest, within = zip(*(nearest_columns(each.grid, latitude, longitude) for each in forecasts), strict=True)
        covered = 1.0 * np.all(within, axis=0)
        for span in find_common_periods(forecasts[0].rain, self.rains, period):
            if totals := collect_totals(forecasts, span):
                observed, rows, sites = self._sum_gauges(span)
                estimates = [
                    ForecastValues(total, at, each.grid.is_periodic)
                    for each, total, at in zip(forecasts, totals, nearest, strict=True)
                ]
                record = partial(self._record, partial(_select_rows, rows, sites), partial(mark_rain, forecasts, span))
                labels = build_rain_labels(forecasts[0], "gauge", span, period)
                yield MatchedCase(labels, observed, latitude, longitude, covered, record, estimates, station)

    def _sum_gauges(self, span: Span) -> tuple[Floats, Index, Index]:
        """Each site's total from the longest amounts that give it, and the rows that were added, with their sites."""
        observed, used = np.full(len(self._sites), np.nan), []
        site, row = self._gauges["site"].to_numpy(), self._gauges.index.to_numpy()
        for side in self.rains:
            if (total := side.total(span)) is not None:
                is_new = np.isnan(observed) & np.isfinite(total)
                observed[is_new] = total[is_new]
                for part in side.list_parts(span):
                    rows = self._gauge_rows[part][::-1]
                    self._usage.leave_out(row[rows], usage.INCOMPLETE)
                    rows = rows[np.unique(site[rows], return_index=True)[1]]  # of a site's repeats, the last is read
                    used.append(rows[is_new[site[rows]]])
        rows = np.concatenate(used)
        return observed, row[rows], site[rows]

    def _record(
        self, find_rows: Callable[[Mask], Index], mark: Callable[[], None], scored: Mask, reasons: dict[str, Mask]
    ) -> None:
        for reason, where in reasons.items():
            if where.any():
                self._usage.leave_out(find_rows(where), reason)
        if scored.any():
            self._usage.mark_scored(find_rows(scored))
            mark()


def _warn_of_unlike_means(forecasts: Sequence[FieldSeries], name: str) -> None:
    if forecasts[0].is_mean(name) and not forecasts[0].mean_periods(name):
        warn_of_unbounded_mean(forecasts[0], name)
    for other in (each for each in forecasts[1:] if each.is_mean(name) != forecasts[0].is_mean(name)):
        warn(f"{name} is a mean over time in only one of {forecasts[0].name} and {other.name}. Score them apart.")


def _select_rows(rows: Index, sites: Index, chosen: Mask) -> Index:
    return rows[chosen[sites]]


Verifier = GridVerifier | PointVerifier
