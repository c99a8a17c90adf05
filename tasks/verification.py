"""The scores of one cycle, of its members, and of the long forecasts that reach it."""

from collections.abc import Iterator
from datetime import timedelta
from pathlib import Path
from typing import Any

import xarray as xr

from cycleda.base.randomness import seeded_rng
from cycleda.grids.base import Floats
from cycleda.store import provenance
from cycleda.store.bundles import bundle_tables
from cycleda.store.run import Cycle
from cycleda.store.verification_plan import VerificationPlan
from cycleda.tasks.base import step, time_limit
from cycleda.verification.cycle import count_flags, score_cycle
from cycleda.verification.forecasts import Scorer

HOUR = timedelta(hours=1)

_SETTINGS = ("box", "regions", "thresholds_mm", "neighbourhoods")


@step
def verify(cycle: Cycle, feedback: Path, free: Path, truth: Path | None) -> tuple[dict[str, int], dict[str, Any]]:
    """Write the scores. Return how many values met each fate, and the vital signs."""
    files, hours = cycle.files, cycle.experiment.interval / HOUR
    sources = {"analysis": files.mean("analysis"), "background": files.mean("background"), "free": free}
    fingerprint = cycle.fingerprint(
        "verification", (), feedback, sources, truth, *VerificationPlan(cycle).settings("box", "regions")
    )
    table = provenance.read_table(feedback)
    if not provenance.is_current(files.scores, fingerprint):
        with time_limit(cycle):
            scores = score_cycle(
                {source: provenance.read(path) for source, path in sources.items()},
                {"analysis": 0.0, "background": hours, "free": (cycle.index + 1) * hours},
                table,
                provenance.read(truth) if truth else None,
                cycle.experiment.verification,
            )
        provenance.write(files.scores, fingerprint, scores, cycle.time)
    return count_flags(table)


@step
def verify_members(cycle: Cycle, members: list[int]) -> list[Path]:
    """CRPS, ranks and precipitation of the background. Nothing, if retention has removed the members."""
    files, hours = cycle.files, cycle.experiment.interval / HOUR
    target, fingerprint = files.verification("background"), _fingerprint(cycle, files.mean("background"), files.free)
    if provenance.is_current(target, fingerprint):
        return [target]
    paths = [files.member("background", member) for member in members]
    if not all(path.exists() for path in paths):
        return []
    rain: list[Floats] = []

    def read() -> Iterator[xr.Dataset]:
        for member in map(provenance.read, paths):
            if "precip" in member.variables:
                rain.append(member.variables["precip"].values)
            yield member

    with time_limit(cycle):
        scorer, free = _scorer(cycle), provenance.read(files.free)
        scorer.add_members("background", hours, read(), seeded_rng(cycle.experiment.seed, "ranks", cycle.time))
        if rain:
            scorer.add_precipitation("background", hours, free, sum(rain[1:], rain[0]) / len(rain))
            scorer.add_precipitation("free", (cycle.index + 1) * hours, free, free.variables["precip"].values)
    provenance.write(target, fingerprint, bundle_tables(scorer.tables()), cycle.time)
    return [target]


@step
def verify_forecasts(cycle: Cycle) -> list[Path]:
    if not (forecasts := VerificationPlan(cycle).forecasts()):
        return []
    target, fingerprint = cycle.files.verification("forecasts"), _fingerprint(cycle, *forecasts.values())
    if provenance.is_current(target, fingerprint):
        return [target]
    scorer = _scorer(cycle)
    for start, path in forecasts.items():
        with time_limit(cycle):
            mean, hours = provenance.read(path), (cycle.time - start.time) / HOUR
            paths = [start.files.forecast(cycle.time, member) for member in range(1, mean.attrs["members"] + 1)]
            members = map(provenance.read, paths if all(path.exists() for path in paths) else ())
            random = seeded_rng(cycle.experiment.seed, f"ranks {start}", cycle.time)
            scorer.add_mean("forecast", hours, mean, scorer.add_members("forecast", hours, members, random))
            if "precip" in mean.variables:
                scorer.add_precipitation("forecast", hours, mean, mean.variables["precip"].values)
    provenance.write(target, fingerprint, bundle_tables(scorer.tables()), cycle.time)
    return [target]


def truth_of(cycle: Cycle) -> Path | None:
    return cycle.files.truth if cycle.experiment.twin else None


def _fingerprint(cycle: Cycle, *estimates: Path) -> str:
    """A mean stands for its members, so a result stays current after they are pruned."""
    settings = VerificationPlan(cycle).settings(*_SETTINGS)
    return cycle.fingerprint("verification", (), cycle.files.feedback, truth_of(cycle), estimates, settings)


def _scorer(cycle: Cycle) -> Scorer:
    experiment, truth = cycle.experiment, truth_of(cycle)
    references = provenance.read_table(cycle.files.feedback), provenance.read(truth) if truth else None
    return Scorer(*references, experiment.verification, cycle.time, experiment.interval, len(cycle.members))
