"""The inputs and fingerprints of a cycle's scores and of its observation impact, and the statistics of its health."""

from collections.abc import Iterator, Sequence
from datetime import timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from cycleda.analysis.letkf.lattice import split_rows
from cycleda.grids.base import Floats
from cycleda.grids.fields import state_names
from cycleda.grids.moments import average_members, with_spread
from cycleda.grids.surface import average_surface_offsets, list_surface_offsets
from cycleda.stages.cycled_forecast import PS_TENDENCY
from cycleda.store import provenance
from cycleda.store.run import Cycle
from cycleda.store.verification_plan import VerificationPlan
from cycleda.verification.forecasts import ForecastScorer
from cycleda.verification.impact import ErrorChange
from cycleda.verification.variable_stats import Statistics, summarise_departures, summarise_noise, summarise_skill

HOUR = timedelta(hours=1)
MEANS = ("analysis", "background")
"""The two means whose forecasts differ by the observations' impact."""

_SETTINGS = ("box", "regions", "thresholds_mm", "neighbourhoods")
_MAX_BLOCK_VALUES = 2**20  # of the projections, unless one row of the grid has more


def build_scorer(cycle: Cycle) -> ForecastScorer:
    """Build a `ForecastScorer` that verifies against the cycle's observations and, in a twin, its truth."""
    references = provenance.read_table(cycle.files.feedback), provenance.read(cycle.truth) if cycle.truth else None
    return ForecastScorer(
        *references, cycle.experiment.verification, cycle.time, cycle.experiment.interval, len(cycle.members)
    )


def scores_fingerprint(cycle: Cycle, *estimates: Path) -> str:
    """Return the fingerprint of the scores of these estimates.

    A mean stands for its members, so a result stays current after they are pruned.
    """
    settings = VerificationPlan(cycle).settings(*_SETTINGS)
    return cycle.fingerprint("verification", (), cycle.files.feedback, cycle.truth, estimates, settings)


def summarise_variables(cycle: Cycle, feedback: pd.DataFrame, scores: pd.DataFrame) -> Statistics:
    """Return the statistics by variable for a cycle's record, as far as its method and its model give them."""

    def noise(path: Path) -> float | None:
        return provenance.read_part(path, {}, []).attrs.get(PS_TENDENCY) if path.exists() else None

    needs, files = cycle.experiment.analysis.needs, cycle.files
    statistics = summarise_departures(feedback, needs.ensemble) | summarise_skill(scores) if needs.observations else {}
    if (free := noise(files.free)) is not None:
        members = (noise(files.member("background", member)) for member in cycle.members)
        statistics |= summarise_noise([value for value in members if value is not None], free)
    return statistics


def summarise_forecasts(paths: Sequence[Path]) -> xr.Dataset:
    """Compute the mean and spread of the members' forecasts for one time, reading one variable of one at a time.

    Returns:
        The first member, with the mean of the precipitation and of each state variable, the latter's spread as
        NAME_spread, and the number of members as the attribute `members`.
    """
    summary = provenance.read(paths[0]).assign_attrs(members=len(paths))

    def read_each(name: str) -> Iterator[xr.Dataset]:
        return (provenance.read_part(path, {}, [name]) for path in paths)

    for name in state_names(summary):
        summary.update(with_spread(average_members(read_each(name)), read_each(name)))
    if offsets := list_surface_offsets(summary):
        summary.update(average_surface_offsets(provenance.read_part(path, {}, offsets) for path in paths))
    if "precip" in summary.data_vars:
        total = sum(member["precip"].values for member in read_each("precip"))
        summary["precip"] = summary["precip"].copy(data=total / len(paths))
    return summary


def read_projections(change: ErrorChange, paths: Sequence[Path]) -> Iterator[Floats]:
    """Yield `change.project` of the members' forecasts as [column, level, member], for each band of rows in turn.

    Raises:
        DamagedFile: A forecast is missing or corrupt.
    """
    for path in paths:
        provenance.require_intact(path)
    grid, blocks = change.grid, -(-len(paths) * change.points // _MAX_BLOCK_VALUES)
    for band in split_rows(grid.dims[0], grid.shape[0], blocks):
        members = (provenance.read_part(path, band.selection, change.names) for path in paths)
        yield np.stack([change.project(member, band.rows) for member in members], axis=-1)


def verifying_state(cycle: Cycle) -> Path:
    """Return the path of the state that forecast errors are measured against: the truth, or else the analysis."""
    return cycle.truth or cycle.files.mean("analysis")


def impact_fingerprint(cycle: Cycle, origin: Cycle) -> str:
    """Return the fingerprint of the impact of the observations of `origin` on the forecast for `cycle`."""
    inputs = origin.files.feedback, verifying_state(cycle), VerificationPlan(cycle).settings("box")
    return cycle.fingerprint("verification", ("model",), "impact", *inputs)


def is_impact_estimated(cycle: Cycle, origin: Cycle) -> bool:
    """Return whether that impact is stored and current."""
    return provenance.is_current(cycle.files.verification("impact"), impact_fingerprint(cycle, origin))
