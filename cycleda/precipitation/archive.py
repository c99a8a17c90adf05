"""An archive of daily or shorter fields, of which only the days that are asked for are read."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from datetime import date, timedelta
from functools import lru_cache
from itertools import groupby, islice
from pathlib import Path

import cftime
import numpy as np

from cycleda.base.accounting import Ledger
from cycleda.base.errors import InputError, warn
from cycleda.base.periods import StoredPeriod
from cycleda.base.times import format_duration
from cycleda.base.units import SECONDS, find_mm_factor
from cycleda.gridded.accumulations import PeriodRule, compute_starts
from cycleda.gridded.rain_records import DAY, open_rain_records
from cycleda.grids.base import Floats
from cycleda.precipitation.paths import file_signature, require_files
from cycleda.precipitation.settings import BackgroundSettings

Date = tuple[int, int, int]  # in the archive's own calendar

PLAUSIBLE_MEAN_MM = (0.02, 60.0)  # in a day, over the domain and the seasons
_MAX_PRELOADED_VALUES = 5_000_000  # an archive with fewer values is read once
_MAX_BLOCK_VALUES = 16_000_000  # are read together
_SAMPLED_VALUES = 10_000_000
_ONE_DAY = StoredPeriod(timedelta(days=1))
_DAILY_SECONDS = (18 * 3600, 25 * 3600)  # the bounds of a daily sum may run only from its first time to its last


def build_period_rule(settings: BackgroundSettings) -> PeriodRule:
    """Build the rule for a background's amounts that have no period."""
    stated = StoredPeriod.parse(settings.period) if settings.period else None
    return PeriodRule("background.period", stated, timedelta(days=1), trusts_spacing=False)


class Archive:
    """Files of precipitation on one grid and in one calendar. Days may be absent, and in any order.

    A daily total belongs to the date of its period's middle, or without bounds to that of its time. Shorter amounts
    are added from 00 to 24 UTC, and a day that lacks one is left out.

    Args:
        paths: netCDF or GRIB files.
        settings: The variable, its units and periods, and the window of the climatological ensemble.

    Raises:
        InputError: A file is unusable, the files differ in grid or calendar, a field occurs twice, or no day is whole.
    """

    def __init__(self, paths: Sequence[Path], settings: BackgroundSettings) -> None:
        self._settings = settings
        self._files = files = [
            open_rain_records(path, settings.variable, settings.units, "background") for path in paths
        ]
        first = files[0]
        self.name = str(first.path) + (f" (and {len(paths) - 1} more)" if len(paths) > 1 else "")
        self.mesh, self._calendar = first.mesh, first.calendar
        for file in files:
            if not file.mesh.matches(first.mesh) or file.calendar != first.calendar:
                raise InputError(f"{file.path}: its grid or calendar differs from that of {first.path}. Leave one out.")
            if len(file.times) > 2 and np.diff(np.sort(file.times)).min() >= 28 * DAY:
                raise InputError(f"{file.path}: it has one field a month or fewer. Give an archive of daily totals.")
        if sum(file.variable.size for file in files) < _MAX_PRELOADED_VALUES:
            for file in files:
                file.preload()
        # The records of all files are numbered in one row.
        self._file_of = np.repeat(np.arange(len(files)), [len(file.times) for file in files])
        self._index_of = np.concatenate([np.arange(len(file.times)) for file in files])
        self._weights = np.ones(len(self._file_of), np.float32)
        self._partial_days: list[int] = []
        self._days = self._index_days()  # from a date's ordinal to the records that add up to it

    def members(self, day: date) -> list[Date]:
        """List the dates of a day's climatological ensemble: those around the same date in other years.

        A window may cross a year's end. The window around `day` itself is left out.

        Raises:
            InputError: The archive has fewer than `minimum_members` of them.
        """
        days, years = self._settings.days, self._settings.years
        dates = []
        for year in range(day.year - years, day.year + years + 1):
            if year != day.year:
                month = cftime.datetime(year, day.month, 1, calendar=self._calendar)
                centre = month.toordinal() + min(day.day, month.daysinmonth) - 1
                around = range(centre - days, centre + days + 1)
                dates += [_to_date(ordinal, self._calendar) for ordinal in around if ordinal in self._days]
        self.require_enough(day, len(dates))
        return dates

    def require_enough(self, day: date, count: int) -> None:
        """Raise InputError if `count` members are too few for a day's ensemble."""
        settings = self._settings
        if count < settings.minimum_members:
            raise InputError(
                f"{self.name}: the archive is too short for {day}. It has {count} fields within {settings.days} days "
                f"of that date in the {settings.years} years either side, and runs from "
                f"{self._format(min(self._days))} to {self._format(max(self._days))}. Add years, or lower "
                f"background.minimum_members from {settings.minimum_members}."
            )

    def paths(self, dates: Sequence[Date]) -> list[Path]:
        """List the files that hold these dates, each once."""
        records = [record for day in dates for record in self._days[_to_ordinal(day, self._calendar)]]
        return [self._files[number].path for number in dict.fromkeys(self._file_of[records].tolist())]

    def read(self, dates: Sequence[Date]) -> Iterator[Floats]:
        """Yield each date's total [cell] in mm. Fields that lie together in a file are read together."""
        return self._read_days([_to_ordinal(day, self._calendar) for day in dates])

    def account(self) -> None:
        """Note the variables that are not used, and the days that are left out for lacking some of their hours."""
        others = list(dict.fromkeys(name for file in self._files for name in file.others))
        variables = Ledger(self.name, "variables", 1 + len(others))
        variables.leave_out("that are not its precipitation", names=others)
        variables.close(1)
        days = Ledger(self.name, "days", len({*self._days, *self._partial_days}))
        days.leave_out("that lack some of their hours", names=map(self._format, self._partial_days))
        days.close(len(self._days))

    def check_units(self) -> None:
        """Check that the mean daily precipitation is plausible.

        A wrong unit is out by a factor of 1,000 or more, which a sample of each stated unit's days shows.

        Raises:
            InputError: The mean is implausible. If the settings state the units, this is only a warning.
        """
        max_days = int(np.clip(_SAMPLED_VALUES // np.prod(self.mesh.shape), 5, 100))
        by_factor = defaultdict(list)
        factors = [find_mm_factor(file.units) for file in self._files]
        for day, records in self._days.items():
            by_factor[factors[self._file_of[records[0]]]].append(day)
        for days in by_factor.values():
            file = self._files[self._file_of[self._days[days[0]][0]]]
            fields = self._read_days(days[:: -(-len(days) // max_days)])
            means = [np.nanmean(field, dtype=float) for field in fields if not np.isnan(field).all()]
            mean, (low, high) = float(np.mean(means)) if means else np.nan, PLAUSIBLE_MEAN_MM
            if not low <= mean <= high:
                doubt = (
                    f"{file.path}: the units '{file.units}' are doubtful, as they give a mean of {mean:.3g} mm a day"
                )
                if not self._settings.units:
                    raise InputError(f"{doubt}. Set background.units to the true ones, or to these if they are right.")
                warn(f"{doubt}. Check background.units.")

    def _index_days(self) -> dict[int, list[int]]:
        times = np.concatenate([file.times for file in self._files])
        starts, ends = np.concatenate([file.bounds for file in self._files]).T
        is_rate = np.array([file.is_rate for file in self._files])[self._file_of]
        steps = np.diff(np.unique(times))
        step = float(np.median(steps)) if len(steps) else DAY
        is_daily, unstated = step >= _DAILY_SECONDS[0], ~(starts < ends)
        if not is_daily and (rates := unstated & is_rate).any():  # a rate stands for the step in which it lies
            starts[rates] = (times[rates] - (step <= SECONDS["h"])) // step * step  # hourly ones end at their time
            ends[rates] = starts[rates] + step
        amounts = np.flatnonzero(unstated & ~is_rate & ((starts != ends) | (starts == ends).all()))
        if len(amounts) and (self._settings.period or not is_daily):
            seconds, firsts = np.unique(times[amounts], return_index=True)
            rule = build_period_rule(self._settings)
            period = rule.choose(seconds, lambda index: next(self._read_records([amounts[firsts[index]]])), self.name)
            if period and period.length is None:
                raise InputError(f"{self.name}: an archive cannot be one running total. Make daily totals of it.")
            starts[amounts], ends[amounts] = compute_starts(times[amounts], period or _ONE_DAY), times[amounts]
        elif self._settings.period:
            warn(f"{self.name}: it holds rates or states its own periods, so background.period is not used.")
        if is_daily:
            return self._index_daily(np.where(np.isnan(starts), times, (starts + ends) / 2), ends - starts, is_rate)
        self._weights[is_rate] = (ends - starts)[is_rate] / DAY
        return self._index_parts(starts, ends)

    def _index_daily(self, middles: Floats, lengths: Floats, is_rate: np.ndarray) -> dict[int, list[int]]:
        too_short = (lengths > 0) & (lengths < _DAILY_SECONDS[0]) & ~is_rate
        for record in np.flatnonzero(too_short | (lengths > _DAILY_SECONDS[1]))[:1]:
            raise InputError(
                f"{self._path(record)}: it has one field a day, but over "
                f"{format_duration(timedelta(seconds=lengths[record]))}. Give daily totals, or all their parts."
            )
        days: dict[int, list[int]] = {}
        for record, day in enumerate((middles // DAY).astype(int).tolist()):
            if (other := days.setdefault(day, [record])[0]) != record:
                raise InputError(self._describe_duplicate(day, record, other))
        return days

    def _index_parts(self, starts: Floats, ends: Floats) -> dict[int, list[int]]:
        """Each day is walked back from its end, by the longest amounts that stay within it."""
        ending: dict[float, dict[float, int]] = defaultdict(dict)
        for record, (start, end) in enumerate(zip(starts.tolist(), ends.tolist(), strict=True)):
            if start < end and (other := ending[end].setdefault(start, record)) != record:
                raise InputError(self._describe_duplicate(int(start // DAY), record, other))
        days = {}
        for day in sorted({int((end - 1) // DAY) for end in ending}):
            time, records = float((day + 1) * DAY), []
            while within := [start for start in ending.get(time, ()) if start >= day * DAY]:
                records.append(ending[time][min(within)])
                time = min(within)
            if time == day * DAY:
                days[day] = records[::-1]
            else:
                self._partial_days.append(day)
        if not days:
            raise InputError(
                f"{self.name}: its amounts fill no day from 00 to 24 UTC. Give every hour, or daily totals."
            )
        return days

    def _read_days(self, days: list[int]) -> Iterator[Floats]:
        fields = self._read_records(record for day in days for record in self._days[day])
        for records in (self._days[day] for day in days):
            if len(records) == 1 and self._weights[records[0]] == 1:
                yield next(fields)
            else:
                total = np.zeros(np.prod(self.mesh.shape), np.float32)
                for weight, field in zip(self._weights[records], islice(fields, len(records)), strict=True):
                    total += weight * field
                yield total

    def _read_records(self, records: Iterable[int]) -> Iterator[Floats]:
        size = max(_MAX_BLOCK_VALUES // int(np.prod(self.mesh.shape)), 1)
        for (number, _), run in groupby(enumerate(records), lambda item: (self._file_of[item[1]], item[1] - item[0])):
            indices = self._index_of[[record for _, record in run]].tolist()
            for first in indices[::size]:
                yield from self._files[number].read(first, min(first + size - 1, indices[-1]))

    def _path(self, record: int) -> Path:
        return self._files[self._file_of[record]].path

    def _format(self, ordinal: int) -> str:
        return "{:04}-{:02}-{:02}".format(*_to_date(ordinal, self._calendar))

    def _describe_duplicate(self, day: int, record: int, other: int) -> str:
        path, when = self._path(record), self._format(day)
        if path == self._path(other):
            return f"{path}: it has several fields on {when} for one period. Keep one of them."
        return f"{path}: {when} is also in {self._path(other)}. Give each field once."


def open_archive(settings: BackgroundSettings) -> Archive:
    """Open the archive that the settings name. A process opens it once, until one of its files changes."""
    paths = require_files(settings.archive, "background.archive")
    return _cached_archive(tuple(paths), tuple(map(file_signature, paths)), settings)


@lru_cache(maxsize=1)
def _cached_archive(paths: tuple[Path, ...], stamps: object, settings: BackgroundSettings) -> Archive:
    return Archive(paths, settings)


@lru_cache(maxsize=2**15)
def _to_date(ordinal: int, calendar: str) -> Date:
    day = cftime.datetime.fromordinal(ordinal, calendar=calendar)
    return day.year, day.month, day.day


@lru_cache(maxsize=2**15)
def _to_ordinal(day: Date, calendar: str) -> int:
    return int(cftime.datetime(*day, calendar=calendar).toordinal())
