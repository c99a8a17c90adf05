"""Precipitation over any period that stored amounts add up to, or differ by."""

import re
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import timedelta
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from cycleda.base.errors import InputError, warn
from cycleda.base.periods import StoredPeriod
from cycleda.base.times import format_duration
from cycleda.grids.base import Floats

Span = tuple[pd.Timestamp, pd.Timestamp]

_ROUNDING_MM, _ROUNDING_SHARE = 0.15, 1e-3  # a fall of less than their sum is put down to packing
_EMPTIED_SHARE = 0.25  # a total that falls at this share of its wet points was emptied everywhere
_MIN_CHANGE_MM = 0.01
_BUCKET_HOURS = (24, 12, 6)
_MAX_STEPS_TRIED, _MIN_RISES, _ENOUGH_RISES = 240, 3, 30
_HOUR = pd.Timedelta(hours=1)


@dataclass(frozen=True)
class Amount:
    """A stored precipitation total from `start` to `end`, in UTC. `read` loads its values in mm.

    `time` is the valid time under which it is stored, if that may be another than `end`.
    """

    start: pd.Timestamp
    end: pd.Timestamp
    read: Callable[[], Floats]
    time: pd.Timestamp | None = None


class Accumulations:
    """Stored totals, from which those of other periods are derived by adding and subtracting.

    Args:
        amounts: The stored totals.
        source: What messages call their file.

    Attributes:
        spans: The (start, end) of each stored total.
    """

    def __init__(self, amounts: Iterable[Amount], source: str) -> None:
        self._source, self._has_warned = source, False
        self._falls: dict[Span, NDArray[np.intp]] = {}
        self.spans: list[Span] = []
        self._edges: dict[pd.Timestamp, list[tuple[pd.Timestamp, Amount]]] = defaultdict(list)
        for amount in amounts:
            if amount.start < amount.end:
                self.spans.append((amount.start, amount.end))
                self._edges[amount.start].append((amount.end, amount))
                self._edges[amount.end].append((amount.start, amount))

    def covers(self, span: Span) -> bool:
        """Say whether the stored totals can give the total over a (start, end)."""
        return self._shortest_path(span) is not None

    def total(self, span: Span) -> Floats | None:
        """Return the total over a (start, end) in mm, or None if the stored totals cannot give it.

        A point is missing if it is missing in any of the parts, or if a running total falls there within the period.
        A fall of the size of rounding counts as 0.
        """
        if (route := self._shortest_path(span)) is None:
            return None
        parts: Any = {1: 0.0, -1: 0.0}
        for sign, amount in route:
            parts[sign] = parts[sign] + np.asarray(amount.read(), float)
        total, lost = np.maximum(parts[1] - parts[-1], 0), []
        if any(sign < 0 for sign, _ in route):
            lost.append(_find_falls(parts[-1], parts[1]))
        for sign, amount in route:
            lost += self._find_earlier_falls(amount, span[0]) if sign > 0 else []
        if count := sum(map(len, lost)) and len(points := np.unique(np.concatenate(lost))):
            total.flat[points] = np.nan
            if not self._has_warned:
                self._has_warned = True
                warn(
                    f"{self._source}: its running total of precipitation falls at {count:,} points between "
                    f"{span[0]:%Y-%m-%d %H:%M} and {span[1]:%Y-%m-%d %H:%M}. They are missing in each period with a "
                    "fall. If the total is emptied into buckets, state their periods or add the buckets to it."
                )
        return total

    def list_parts(self, span: Span) -> list[Span]:
        """List the (start, end) of the stored totals from which `total` derives a period's."""
        return [(amount.start, amount.end) for _, amount in self._shortest_path(span) or ()]

    def list_times(self, span: Span) -> list[pd.Timestamp]:
        """List the valid times under which those totals are stored."""
        return [amount.time or amount.end for _, amount in self._shortest_path(span) or ()]

    def _find_earlier_falls(self, amount: Amount, after: pd.Timestamp) -> list[NDArray[np.intp]]:
        """The falls after a time, among the totals that share this one's start and lead up to it."""
        chain = {end: other for end, other in self._edges[amount.start] if amount.start < end <= amount.end}
        steps = [(before, end) for before, end in pairwise(sorted(chain)) if end > after]
        for before, end in steps:
            if (amount.start, end) not in self._falls:
                self._falls[amount.start, end] = _find_falls(chain[before].read(), chain[end].read())
        return [self._falls[amount.start, end] for _, end in steps]

    def _shortest_path(self, span: Span) -> list[tuple[int, Amount]] | None:
        """The fewest amounts that lead from the span's start to its end. One that leads backwards counts -1."""
        start, end = span
        if start not in self._edges or end not in self._edges:
            return None
        predecessors: dict[pd.Timestamp, tuple[pd.Timestamp, Amount] | None] = {start: None}
        frontier = deque([start])
        while frontier and end not in predecessors:
            for time, amount in self._edges[here := frontier.popleft()]:
                if time not in predecessors:
                    predecessors[time] = here, amount
                    frontier.append(time)
        route = []
        while step := predecessors.get(end):
            route.append((1 if step[1].end == end else -1, step[1]))
            end = step[0]
        return route or None


def _find_falls(before: Floats, after: Floats) -> NDArray[np.intp]:
    fell = after < before * (1 - _ROUNDING_SHARE) - _ROUNDING_MM
    wet = np.count_nonzero(before > _ROUNDING_MM)
    return np.arange(fell.size) if fell.sum() > _EMPTIED_SHARE * wet else np.flatnonzero(fell)


@dataclass(frozen=True)
class PeriodRule:
    """How to find the periods of amounts whose file states none.

    Attributes:
        setting: The option or key by which the user gives `stated`, for messages.
        stated: What the user says that they are.
        wanted: The period that is asked for. Amounts that lie at least so far apart are taken to cover it.
        trusts_spacing: Whether amounts that lie closer, but over an hour apart, may be taken to follow each other.
    """

    setting: str
    stated: StoredPeriod | None = None
    wanted: timedelta | None = None
    trusts_spacing: bool = True

    def choose(self, seconds: Floats, read: Callable[[int], Floats], source: str) -> StoredPeriod | None:
        """Choose the period of a series of amounts, with a warning if it is taken from their spacing.

        Args:
            seconds: Their times [record], rising, in seconds since any midnight.
            read: From an index to its amounts in mm.
            source: What messages call the files.

        Returns:
            The period, or None if nothing tells it.

        Raises:
            InputError: Amounts that would have to be added look like running totals, or their spacing is not trusted.
        """
        if self.stated or len(seconds) < 2:
            return self.stated or (StoredPeriod(self.wanted) if self.wanted else None)
        step = timedelta(seconds=float(np.diff(seconds).min()))
        are_parts = step < self.wanted if self.wanted else step <= _HOUR
        if not are_parts and not self.wanted:
            return None
        unstated = f"{source}: it does not say over what periods its precipitation fell"
        if (are_parts or len(seconds) > _MIN_RISES) and (running := _detect_running_total(seconds, read)):
            doubt = f"{unstated}, and the amounts grow like a running total. If they are one, set {self.setting} to"
            doubt += f" {running}, and otherwise to the period of each, such as {format_duration(step)}."
            if are_parts:
                raise InputError(doubt)
            warn(doubt)
        if not are_parts:
            return StoredPeriod(self.wanted)
        if step > _HOUR and not self.trusts_spacing:
            raise InputError(
                f"{source}: it has several fields on a day, and does not say over what periods they fell. Set "
                f"{self.setting} to {format_duration(step)} if each follows the one before."
            )
        warn(
            f"{unstated}. Each amount is taken as that of the {format_duration(step)} up to its time. "
            f"To confirm or change that, set {self.setting}."
        )
        return StoredPeriod(step)

    def place_rates(self, seconds: Floats, source: str) -> Floats:
        """Choose the periods for which a series of rates stands, with a warning unless the user stated them.

        Args:
            seconds: Their times [record], rising, in seconds since any midnight.
            source: What messages call the files.

        Returns:
            The starts and the ends [2, record], which are equal if nothing tells the periods.
        """
        if self.stated and self.stated.length:
            return np.stack([compute_starts(seconds, self.stated), seconds])
        step = float(np.diff(seconds).min()) if len(seconds) > 1 else (self.wanted or timedelta(0)).total_seconds()
        is_centred = step > 0 and bool((seconds % step == step / 2).all())
        if not is_centred and not 0 < step <= _HOUR.total_seconds():
            return np.stack([seconds, seconds])
        warn(
            f"{source}: it does not say over what periods its rates of precipitation hold. Each is taken as the mean "
            f"of the {format_duration(timedelta(seconds=step))} {'around' if is_centred else 'up to'} its time. To "
            f"change that, add time bounds, or set {self.setting} to a period that ends at each time."
        )
        return np.stack([seconds - step, seconds]) + is_centred * step / 2


def _detect_running_total(seconds: Floats, read: Callable[[int], Floats]) -> StoredPeriod | None:
    """A running total grows and falls nowhere, except when it is emptied. Other rain soon falls somewhere."""
    rises, before = dict.fromkeys((0, *_BUCKET_HOURS), 0), read(0)
    for index in range(1, min(len(seconds), _MAX_STEPS_TRIED)):
        after = read(index)
        falls = (after < before - _MIN_CHANGE_MM).any()
        grows = ((after > before + _MIN_CHANGE_MM) & (before > _MIN_CHANGE_MM)).any()
        for hours in list(rises):
            if not hours or (seconds[index - 1] - 1) // (3600 * hours) == (seconds[index] - 1) // (3600 * hours):
                rises[hours] += int(grows)
                if falls:
                    del rises[hours]
        if not rises or max(rises.values()) >= _ENOUGH_RISES:
            break
        before = after
    found = [hours for hours, count in rises.items() if count >= min(_MIN_RISES, len(seconds) - 1)]
    return StoredPeriod(timedelta(hours=found[0]) or None, running=True) if found else None


def compute_starts(seconds: Floats, period: StoredPeriod) -> Floats:
    """Compute when each amount's period starts, from its end in seconds since any midnight.

    A running total that is never emptied gets a start just before the first time, so only its differences are used.
    """
    if period.length is None:
        return np.full(len(seconds), seconds.min() - 1)
    length = period.length.total_seconds()
    return (seconds - 1) // length * length if period.running else seconds - length


def collect_precipitation(fields: xr.Dataset, source: str, rule: PeriodRule) -> Accumulations:
    """Gather the amounts in what `open_fields` gives. Rates stand in if there are none.

    Args:
        fields: With known times. Any member dimension stays in the totals.
        source: What messages call the files.
        rule: For amounts that have no period.

    Raises:
        InputError: As `PeriodRule.choose` does.
    """
    amounts = _list_amounts(fields, source, rule) if "precip" in fields else _list_rates(fields, source, rule)
    return Accumulations(amounts, source)


def has_precipitation(fields: xr.Dataset) -> bool:
    """Say whether what `open_fields` gives has amounts or rates."""
    return "precip" in fields or "precip_rate" in fields


def has_rate_periods(fields: xr.Dataset) -> bool:
    """Say whether what `open_fields` gives has rates that are means over stated periods."""
    is_mean = "precip_rate" in fields and "cell_methods" in fields["precip_rate"].attrs
    return is_mean and bool(fields["mean_start"].notnull().any())


def _list_amounts(fields: xr.Dataset, source: str, rule: PeriodRule) -> Iterator[Amount]:
    ends, periods = pd.DatetimeIndex(fields["time"].values), pd.TimedeltaIndex(fields["precip_period"].values)
    read = partial(_read_amount, fields.variables["precip"], 1)
    starts: Sequence[Any] = list(ends - periods)
    if periods.isna().all() and (period := rule.choose(seconds := ends.as_unit("s").asi8.astype(float), read, source)):
        starts = list(pd.DatetimeIndex(compute_starts(seconds, period).astype("datetime64[s]")))
        if period.length is None and "reference_time" in fields.variables and fields["reference_time"].notnull().all():
            starts = list(pd.DatetimeIndex(fields["reference_time"].values))
    shorter = [found for name in fields.data_vars if (found := re.fullmatch(r"precip_(\d+(?:h|min))", str(name)))]
    for index, (start, end) in enumerate(zip(starts, ends, strict=True)):
        if not pd.isna(start):
            yield Amount(start, end, partial(read, index))
        for found in shorter:
            read_shorter = partial(_read_amount, fields.variables[found[0]], 1, index)
            if np.isfinite(read_shorter()).any():
                yield Amount(end - pd.Timedelta(found[1]), end, read_shorter)


def _list_rates(fields: xr.Dataset, source: str, rule: PeriodRule) -> Iterator[Amount]:
    if "precip_rate" not in fields:
        return
    if has_rate_periods(fields):
        starts, ends = (pd.DatetimeIndex(fields[name].values) for name in ("mean_start", "mean_end"))
    else:
        seconds = pd.DatetimeIndex(fields["time"].values).as_unit("s").asi8.astype(float)
        starts, ends = map(pd.DatetimeIndex, rule.place_rates(seconds, source).astype("datetime64[s]"))
    for index, (start, end) in enumerate(zip(starts, ends, strict=True)):
        if start < end:
            read = partial(_read_amount, fields.variables["precip_rate"], (end - start).total_seconds(), index)
            yield Amount(start, end, read, pd.Timestamp(fields["time"].values[index]))


def _read_amount(variable: xr.Variable, factor: float, index: int) -> Floats:
    return factor * variable[index].values


def describe_periods(spans: Iterable[Span]) -> str:
    """Describe the lengths and end times of accumulation periods, for a message."""
    listed = sorted(set(spans), key=lambda span: span[1])
    if not listed:
        return "no amount with a period"
    lengths = sorted({timedelta(seconds=(end - start).total_seconds()) for start, end in listed})
    ends = " to ".join(dict.fromkeys(f"{listed[place][1]:%Y-%m-%d %H:%M}" for place in (0, -1)))
    return f"totals of {', '.join(map(format_duration, lengths[:6]))} ending {ends}"
