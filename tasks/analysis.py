"""An analysis that fits in one task."""

import shutil
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from prefect.utilities.timeout import timeout

from cycleda.analysis import METHODS
from cycleda.analysis.base import Observed
from cycleda.analysis.inflation import INFLATION
from cycleda.grids.base import Floats
from cycleda.grids.fields import mean_and_spread, stack_members, state_names
from cycleda.observations.operators.hofx import observe
from cycleda.stages.analysis_inputs import AnalysisInputs, candidates, precomputed_hofx
from cycleda.stages.method_inputs import load_method_inputs
from cycleda.stages.window_analysis import analyse_window
from cycleda.store import provenance
from cycleda.store.run import Cycle
from cycleda.tasks.base import step, time_limit


@step
def analyse(cycle: Cycle, observations: Path, failed: list[int]) -> Path:
    """Analyse the members that succeeded, and then replace those that did not."""
    job = AnalysisInputs.of_cycle(cycle, failed)
    return analyse_window(job, cycle, time_limit(cycle)) if job.settings.is_4dvar else analyse_whole(job)


@step
def analyse_files(job: AnalysisInputs) -> Path:
    return analyse_whole(job)


def analysis_time_limit(job: AnalysisInputs) -> AbstractContextManager[None]:
    return time_limit(job.cycle) if job.cycle else timeout(job.timeout.total_seconds() if job.timeout else None)


def analyse_whole(job: AnalysisInputs) -> Path:
    files, settings = job.files, job.settings
    if job.is_done():
        return files.feedback

    members = {member: job.read(member) for member in job.backgrounds}
    background, table = stack_members(list(members.values())), provenance.read_table(files.observations)
    priors = load_method_inputs(
        settings, background, job.time, job.seed, job.cycle
    )  # a first use may train B, at length
    with analysis_time_limit(job):
        prior, drift = mean_and_spread(background), _drift(job, members, table)

        def equivalents(ensemble: xr.Dataset, rows: pd.DataFrame) -> Floats:
            now = observe(ensemble, rows)
            return now if drift is None else now + precomputed_hofx(candidates(table), drift[: len(now)])(rows)

        comparison = job.compare(table, partial(equivalents, background), prior)
        observed, start = Observed(*comparison.accepted()), job.with_inflation(background, {})
        assimilated = (len(observed.table) > 0 and settings.method != "none") or priors.reanalysis is not None
        updated = METHODS[settings.method](settings, priors)(start, observed) if assimilated else start
        analysis, amounts = job.completed(background, updated, {}, assimilated)
        feedback = comparison.feedback(partial(equivalents, analysis), used=settings.method != "none")

    names, first = state_names(analysis), next(iter(members.values()))
    for index, member in enumerate(job.members):
        state = {name: analysis.variables[name].values[index] for name in names}
        job.write(files.member("analysis", member), job.as_member(member, state, members.get(member, first)))
    job.write(files.mean("background"), prior)
    job.write_minimization(updated)
    shutil.rmtree(files.tiles, ignore_errors=True)  # of an earlier attempt in tiles
    job.conclude(moments_of(analysis, updated), feedback, amounts)
    return files.feedback


def moments_of(analysis: xr.Dataset, updated: xr.Dataset) -> xr.Dataset:
    """The mean and spread, and the adaptive inflation if the method left any."""
    moments = mean_and_spread(analysis)
    return moments.assign({INFLATION: updated.variables[INFLATION]}) if INFLATION in updated.variables else moments


def _drift(job: AnalysisInputs, members: dict[int, xr.Dataset], table: pd.DataFrame) -> Floats | None:
    if job.cycle and not job.settings.time_slot:
        return None
    rows = candidates(table)
    drifts = [drift for member, state in members.items() if (drift := job.drift(member, state, rows)) is not None]
    return with_replacements(job, np.stack(drifts)) if drifts else None


def with_replacements(job: AnalysisInputs, drift: Floats) -> Floats:
    """A replacement has no forecast of its own, so it drifts as the mean does."""
    return np.vstack([drift, *[drift.mean(axis=0)] * len(job.failed)])
