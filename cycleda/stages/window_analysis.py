"""A cycle's 4D-Var analysis."""

import logging
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from pathlib import Path

import pandas as pd
import xarray as xr

from cycleda.analysis.base import Observed
from cycleda.analysis.fourdvar.method import Solution, Var4D
from cycleda.analysis.fourdvar.window import Trajectory
from cycleda.grids.base import Floats
from cycleda.grids.fields import mean_and_spread, stack_members, state_names
from cycleda.observations.operators.hofx import derive_observations, observe
from cycleda.stages.analysis_inputs import AnalysisInputs
from cycleda.stages.log import log_cycle
from cycleda.stages.method_inputs import load_method_inputs
from cycleda.stages.windows import first_guess
from cycleda.store import provenance
from cycleda.store.run import Cycle


def analyse_window(job: AnalysisInputs, cycle: Cycle, time_limit: AbstractContextManager[None]) -> Path:
    files, settings = job.files, job.settings
    if job.is_done():
        return files.feedback

    members = {member: job.read(member) for member in job.backgrounds}
    background, table = stack_members(list(members.values())), provenance.read_table(files.observations)
    priors = load_method_inputs(settings, background, job.time, job.seed, cycle)
    with time_limit:
        prior, best = mean_and_spread(background), first_guess(cycle)
        comparison = job.compare(_retrieved(table, best, job), partial(_equivalents, best, background), prior)
        observed, updated = Observed(*comparison.accepted()), background
        if assimilated := len(observed.table) > 0:
            updated, solution = Var4D(settings, replace(priors, trajectory=best)).analyse(background, observed)
            best = solution.trajectory
            _report(cycle, solution)
        analysis, amounts = job.completed(background, updated, {}, assimilated)
        feedback = comparison.feedback(partial(_equivalents, best, analysis), used=True)

    names, first = state_names(analysis), next(iter(members.values()))
    for index, member in enumerate(job.members):
        state = {name: analysis.variables[name].values[index] for name in names}
        carrier = members.get(member, first).assign(best.states[-1].data_vars)  # such as the winds on the cell faces
        job.write(files.member("analysis", member), job.as_member(member, state, carrier))
    job.write(files.window_start, best.initial, best.timing.start)
    job.write(files.mean("background"), prior)
    job.write_minimization(updated)
    job.conclude(mean_and_spread(analysis), feedback, amounts)
    return files.feedback


def _retrieved(table: pd.DataFrame, background: Trajectory, job: AnalysisInputs) -> pd.DataFrame:
    """The water that echoes imply, in the air of their own slots."""
    parts = [
        derive_observations(rows, background.states[slot], job.checks)
        for slot, rows in background.timing.by_slot(table)
    ]
    return pd.concat(parts).sort_index() if parts else table


def _equivalents(trajectory: Trajectory, ensemble: xr.Dataset, rows: pd.DataFrame) -> Floats:
    """The trajectory's, at each row's own time, and around them the spread that the members have at the end."""
    if ensemble.sizes["member"] == 1:
        return trajectory.equivalents(rows)[None]
    members = observe(ensemble, rows)
    return trajectory.equivalents(rows) + members - members.mean(axis=0)


def _report(cycle: Cycle, solution: Solution) -> None:
    costs = ", ".join(f"{cost:.6g}" for cost in solution.costs)
    log_cycle(cycle, f"4D-Var's cost with the full model, first and after each outer loop: {costs}")
    if solution.stalled:
        log_cycle(
            cycle,
            "4D-Var stopped early, as no step of its last outer loop lowered the cost. The model is far "
            "from linear here: shorten analysis.window, or lower analysis.minimization.max_iterations.",
            logging.WARNING,
        )
