"""The scores of one cycle, of its members, and of the long forecasts that reach it."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import xarray as xr

from cycleda.base.randomness import seeded_rng
from cycleda.grids.base import Floats
from cycleda.stages.verification import HOUR, build_scorer, scores_fingerprint, summarise_variables
from cycleda.store import provenance
from cycleda.store.bundles import bundle_tables
from cycleda.store.run import Cycle
from cycleda.store.verification_plan import VerificationPlan
from cycleda.tasks.base import step, time_limit
from cycleda.verification.cycle import count_flags, score_cycle


@step
def verify(cycle: Cycle, feedback: Path, free: Path, truth: Path | None) -> tuple[dict[str, int], dict[str, Any]]:
    """Score the analysis, the background and the free run against the feedback and, in a twin, the truth.

    Returns:
        The number of observed values with each flag, and the statistics by which the run's health is judged.
    """
    files, hours = cycle.files, cycle.experiment.interval / HOUR
    sources = {"analysis": files.mean("analysis"), "background": files.mean("background"), "free": free}
    settings = VerificationPlan(cycle).settings("box", "regions")
    fingerprint = cycle.fingerprint("verification", (), feedback, sources, truth, *settings)
    table = provenance.read_table(feedback)
    if provenance.is_current(files.scores, fingerprint):
        scores = provenance.read_table(files.scores)
    else:
        with time_limit(cycle):
            scores = score_cycle(
                {source: provenance.read(path) for source, path in sources.items()},
                {"analysis": 0.0, "background": hours, "free": (cycle.index + 1) * hours},
                table,
                provenance.read(truth) if truth else None,
                cycle.experiment.verification,
            )
        provenance.write(files.scores, fingerprint, scores, cycle.time)
    flags, statistics = count_flags(table)
    return flags, statistics | summarise_variables(cycle, table, scores)


@step
def verify_members(cycle: Cycle, members: list[int]) -> list[Path]:
    """Store the background's CRPS, rank histograms and precipitation scores.

    Returns:
        The path of the result in a list, which is empty if retention has removed the members.
    """
    files, hours = cycle.files, cycle.experiment.interval / HOUR
    target = files.verification("background")
    fingerprint = scores_fingerprint(cycle, files.mean("background"), files.free)
    if provenance.is_current(target, fingerprint):
        return [target]
    paths = [files.member("background", member) for member in members]
    if not all(path.exists() for path in paths):
        return []
    rain: list[Floats] = []

    def read_members() -> Iterator[xr.Dataset]:
        for member in map(provenance.read, paths):
            if "precip" in member.variables:
                rain.append(member.variables["precip"].values)
            yield member

    with time_limit(cycle):
        scorer, free = build_scorer(cycle), provenance.read(files.free)
        random = seeded_rng(cycle.experiment.seed, "ranks", cycle.time)
        scorer.add_members("background", hours, read_members(), random)
        if rain:
            scorer.add_precipitation("background", hours, free, sum(rain[1:], rain[0]) / len(rain))
            scorer.add_precipitation("free", (cycle.index + 1) * hours, free, free.variables["precip"].values)
    provenance.write(target, fingerprint, bundle_tables(scorer.tables()), cycle.time)
    return [target]


@step
def verify_forecasts(cycle: Cycle) -> list[Path]:
    """Score the long forecasts that reach this cycle, if any, and return the result's path in a list."""
    if not (forecasts := VerificationPlan(cycle).forecasts()):
        return []
    target, fingerprint = cycle.files.verification("forecasts"), scores_fingerprint(cycle, *forecasts.values())
    if provenance.is_current(target, fingerprint):
        return [target]
    scorer = build_scorer(cycle)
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
