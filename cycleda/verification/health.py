"""Warnings about a run, from the innovation statistics of its cycles. It stays light, for `cycleda status`."""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from cycleda.verification.variable_health import find_stretches

RECENT_CYCLES = 4  # cycles with observations over which the statistics are averaged
MIN_VALUES = 100  # in those cycles together
HISTORY_CYCLES = 28  # cycles that say what is usual
MAX_ABSENCE_DAYS = 30  # days, after which a platform is no longer expected

_MORE_SPREAD = "Try more analysis.rtps, analysis.additive_inflation, or a narrower analysis.localization."

InnovationStats = dict[str, Any]
Finding = tuple[str, str, str, float]  # the kind, what it concerns, the message, and how bad it is


@dataclass
class Episode:
    """A warning over a stretch of cycles. The message describes the worst of them."""

    kind: str
    first: datetime
    last: datetime
    message: str
    ongoing: bool = True


def find_episodes(cycles: Iterable[tuple[datetime, InnovationStats]]) -> list[Episode]:
    """Find filter divergence, collapsed spread, jumps in rejections, missing platforms and ailing variables.

    Args:
        cycles: Each cycle's time and its statistics from `count_flags` and `variable_stats`, in order of time.

    Returns:
        An episode for each unbroken stretch of cycles with the same warning, in the order in which they began.
    """
    known = [(time, stats) for time, stats in cycles if stats]
    by_variable = [
        Episode(kind, known[first][0], known[last][0], message, ongoing=last == len(known) - 1)
        for kind, first, last, message in find_stretches([stats for _, stats in known])
    ]
    return sorted([*_find_pooled_episodes(known), *by_variable], key=lambda episode: episode.first)


def _find_pooled_episodes(cycles: list[tuple[datetime, InnovationStats]]) -> list[Episode]:
    result: list[Episode] = []
    active: dict[tuple[str, str], tuple[Episode, float]] = {}
    fit, rejections, presence = _InnovationMonitor(), _RejectionMonitor(), _PlatformMonitor()
    for time, stats in cycles:
        platforms = stats["platforms"]
        findings = [*fit(stats), *rejections(platforms), *presence(time, platforms)]
        if not findings and not active:
            continue
        previous, active = active, {}
        for kind, subject, message, severity in findings:
            if (kind, subject) not in previous:
                result.append(Episode(kind, time, time, message))
            episode, worst = previous.pop((kind, subject), (result[-1], severity))
            episode.last, episode.message = time, message if severity >= worst else episode.message
            active[kind, subject] = episode, max(worst, severity)
        for episode, _ in previous.values():
            episode.ongoing = False
    return result


class _InnovationMonitor:
    """Departures from the background, set against what the spread and the observation errors explain."""

    def __init__(self) -> None:
        self._recent: deque[InnovationStats] = deque()
        self._values, self._best, self._findings = 0, float("inf"), list[Finding]()

    def __call__(self, stats: InnovationStats) -> list[Finding]:
        if "departure" in stats:
            self._recent.append(stats)
            self._values += stats["values"]
            while len(self._recent) > RECENT_CYCLES and self._values - self._recent[0]["values"] >= MIN_VALUES:
                self._values -= self._recent.popleft()["values"]
            if len(self._recent) >= RECENT_CYCLES and self._values >= MIN_VALUES:
                self._findings = list(self._diagnose("spread" in stats))
        return self._findings

    def _mean(self, name: str) -> float:
        return sum([stats.get(name, 0) * stats["values"] for stats in self._recent]) / self._values

    def _diagnose(self, has_spread: bool) -> Iterator[Finding]:
        """A warning that is raised must get well clear of its limit to end."""
        raised = {kind: 0.6 for kind, *_ in self._findings}
        departure, limit = self._mean("departure"), 4 * raised.get("divergence", 1)
        self._best = min(self._best, departure)
        if departure > limit and has_spread and (misfit := self._mean("misfit")) > limit:
            words = f"O-B reached {misfit**0.5:.1f} times what spread and observation errors explain"
            yield "divergence", "", f"The filter is diverging: {words}. {_MORE_SPREAD}", misfit
        elif departure > limit * max(self._best, 1):
            growth = departure / max(self._best, 1)
            words = f"O-B grew to {growth**0.5:.1f} times its level. Look for a change in the observations"
            yield "divergence", "", f"The filter is diverging: {words}, or try more inflation.", growth
        if not has_spread:
            return
        spread, slack = self._mean("spread"), raised.get("spread", 1)
        if spread < 1e-4:
            words = f"{spread**0.5:.2g} of the observation error"
            yield "spread", "", f"The spread has collapsed to {words}. {_MORE_SPREAD}", -spread
        elif departure - 1 > slack and (share := spread / (departure - 1)) < 0.04 / slack:
            words = f"{share**0.5:.2f} of the error that O-B implies"
            yield "spread", "", f"The spread has collapsed to {words}. {_MORE_SPREAD}", -share


class _RejectionMonitor:
    """Each platform's share of rejected values, against its own recent past. A jump does not become the usual."""

    def __init__(self) -> None:
        self._past: dict[str, deque[list[int]]] = {}
        self._totals: dict[str, list[int]] = {}
        self._raised: dict[str, Finding] = {}

    def __call__(self, platforms: dict[str, list[int]]) -> list[Finding]:
        for name, (good, bad) in platforms.items():
            if not good + bad:
                continue
            past, totals = self._past.setdefault(name, deque()), self._totals.setdefault(name, [0, 0])
            if bad >= 5 and len(past) >= 2:
                share, usual = bad / (good + bad), totals[1] / sum(totals)
                if share > max(2 * usual, usual + 0.1):
                    message = f"Rejections of {name} jumped to {share:.0%} of its values, from {usual:.0%}."
                    self._raised[name] = "rejections", name, message, share
                    continue
            self._raised.pop(name, None)
            past.append([good, bad])
            dropped = past.popleft() if len(past) > HISTORY_CYCLES else (0, 0)
            totals[:] = totals[0] + good - dropped[0], totals[1] + bad - dropped[1]
        return list(self._raised.values())


class _PlatformMonitor:
    """A platform is expected if it came in the last four cycles, or at this time on the last two days."""

    def __init__(self) -> None:
        self._streaks: dict[str, int] = {}
        self._daily_streaks: dict[tuple[int, int], dict[str, int]] = {}
        self._last_seen: dict[str, datetime] = {}
        self._missing: set[str] = set()

    def __call__(self, time: datetime, platforms: dict[str, list[int]]) -> list[Finding]:
        present = [name for name, counts in platforms.items() if any(counts)]
        days = self._daily_streaks.get(slot := (time.hour, time.minute), {})
        for counters, needed in ((self._streaks, 4), (days, 2)):
            for name, streak in counters.items():
                if streak >= needed and name not in present:
                    self._missing.add(name)
        self._streaks = {name: self._streaks.get(name, 0) + 1 for name in present}
        self._daily_streaks[slot] = {name: days.get(name, 0) + 1 for name in present}
        self._last_seen |= dict.fromkeys(present, time)
        absent = self._missing.difference(present)
        self._missing = {name for name in absent if (time - self._last_seen[name]).days < MAX_ABSENCE_DAYS}
        message = "The platform {} has gone missing: it last reported at {:%Y-%m-%d %H:%M} UTC."
        return [("platform", name, message.format(name, self._last_seen[name]), 0) for name in sorted(self._missing)]
