"""H(x) of the members, the quality control against it, and the feedback."""

import logging
from collections.abc import Iterable, Sequence
from functools import cached_property, partial

import numpy as np
import pandas as pd
import xarray as xr

from cycleda.analysis.fourdvar.window import Trajectory
from cycleda.analysis.method import Observed
from cycleda.analysis.time_slots import observe_in_time
from cycleda.base import netcdf
from cycleda.grids.base import Floats
from cycleda.grids.fields import HYDROMETEORS, list_without_spread, stack_members, state_names
from cycleda.grids.surface import list_surface_offsets
from cycleda.observations.operators.hofx import derive_observations, observe
from cycleda.observations.qc.background_check import ASSIMILATED, BackgroundComparison, check_against_background
from cycleda.observations.qc.gross_check import mark_gross_errors
from cycleda.observations.qc.screening import WITHHELD
from cycleda.observations.rows import Index
from cycleda.observations.table import OK
from cycleda.stages.analysis.carried import list_estimates
from cycleda.stages.analysis.ensemble import StoredEnsemble
from cycleda.stages.analysis.inputs import AnalysisInputs
from cycleda.stages.analysis.scratch import Scratch
from cycleda.store import provenance

COMPARISON = "comparison"
TRAJECTORY_HOFX = "trajectory_hofx"


class Departures:
    """The observation-space side of one analysis. Each member's H(x) is computed once before it and once after."""

    def __init__(self, inputs: AnalysisInputs, scratch: Scratch) -> None:
        self._inputs, self._scratch = inputs, scratch

    def observe_background(self, ensemble: StoredEnsemble, numbers: Sequence[int]) -> None:
        """Load some members, and keep their H(x) with the correction that brings it to each observation's own time."""
        inputs, table = self._inputs, self._candidates
        for number, hofx in zip(numbers, _observe_each([ensemble.load(n) for n in numbers], table), strict=True):
            found = {"hofx": ("row", hofx)}
            if inputs.slots:
                inputs.check_slots(number)
                states = (ensemble.load(number, slot) for slot in range(len(inputs.slots)))
                found["fgat_correction"] = ("row", observe_in_time(inputs.slots, states, table) - hofx)
            self._scratch.write(hofx_name("background", number), xr.Dataset(found))

    def observe_analysis(self, members: dict[int, xr.Dataset]) -> None:
        """Keep the H(x) of some analysed members, given by their numbers."""
        for number, hofx in zip(members, _observe_each(list(members.values()), self._candidates), strict=True):
            self._scratch.write(hofx_name("analysis", number), xr.Dataset({"hofx": ("row", hofx)}))

    def check(self, mean: xr.Dataset, first_guess: Trajectory | None) -> None:
        """Flag the observations against the whole background at once, so that the tiles cannot change a flag.

        Args:
            mean: The background's.
            first_guess: If there is one, its equivalents take the place of the members' mean.
        """
        inputs, table, needs = self._inputs, self._table, self._inputs.settings.needs
        members = self._stack_hofx("background", inputs.backgrounds)
        if needs.ensemble:
            self._warn_of_no_spread(mean)

        def hofx(rows: pd.DataFrame) -> Floats:
            own = self._select(members, rows)
            return own if first_guess is None else _centre(own, first_guess.equivalents(rows))

        if first_guess and (slots := first_guess.timing.by_slot(table)):  # each is derived in the air of its own time
            derived = [derive_observations(rows, first_guess.states[slot], inputs.checks) for slot, rows in slots]
            table = pd.concat(derived).sort_index()
        for estimate in list_estimates(inputs.checks):
            table = estimate.apply(inputs, self._scratch, table, mean, hofx)
        how = {"needs_operators": needs.operators, "trusts_spread": needs.ensemble}
        comparison = check_against_background(table, hofx, mean, inputs.checks, members=list(inputs.backgrounds), **how)
        self._scratch.write(COMPARISON, _encode(comparison))

    def is_checked(self) -> bool:
        """Say whether all that `check` leaves is in the scratch."""
        estimates = list_estimates(self._inputs.checks)
        return self._scratch.has(COMPARISON, *(name for estimate in estimates for name in estimate.scratch_names))

    def sites(self) -> tuple[Index, Floats, Floats]:
        """Return the places in the comparison of the rows to assimilate, and their latitudes and longitudes."""
        stored = self._scratch.read(COMPARISON, names=("qc_assimilated", "latitude", "longitude")).variables
        rows = np.flatnonzero(stored["qc_assimilated"].values)
        return rows, stored["latitude"].values[rows], stored["longitude"].values[rows]

    def observed(self, rows: Index | None = None) -> Observed:
        """Return the observations to assimilate: all of them, or some of those that `sites` gave."""
        if rows is None or len(rows) == len(self.sites()[0]):
            return Observed(*self._comparison.accepted())
        return Observed(*_decode(self._scratch.read(COMPARISON, {"row": rows})).accepted())

    def observe_trajectory(self, analysis: Trajectory) -> None:
        """Keep the equivalents of an analysed run through the window, on which the members' are centred."""
        self._scratch.write(TRAJECTORY_HOFX, xr.Dataset({"hofx": ("row", analysis.equivalents(self._candidates))}))

    def feedback(self) -> pd.DataFrame:
        """Return every observation with its final flag, O-B, O-A and the spreads."""
        members, needs = self._stack_hofx("analysis", self._inputs.members), self._inputs.settings.needs
        if needs.linear_model:
            members = _centre(members, self._scratch.read(TRAJECTORY_HOFX).variables["hofx"].values)
        hofx = partial(self._select, members)
        return mark_gross_errors(self._comparison.feedback(hofx, needs.observations, needs.operators))

    @cached_property
    def _table(self) -> pd.DataFrame:
        return derive_observations(provenance.read_table(self._inputs.files.observations), None, self._inputs.checks)

    @cached_property
    def _candidates(self) -> pd.DataFrame:
        """The rows that may be compared with the model."""
        return self._table[self._table["flag"].isin((OK, WITHHELD))]

    @cached_property
    def _comparison(self) -> BackgroundComparison:
        return _decode(self._scratch.read(COMPARISON))

    def _warn_of_no_spread(self, moments: xr.Dataset) -> None:
        same, observed = list_without_spread(moments), set(self._candidates["variable"].unique())
        names = [name for name in same if name in observed and name not in HYDROMETEORS]
        if (in_all := same == state_names(moments)) or names:
            which = "" if in_all else f" in {', '.join(names)}"
            message = (
                f"The members have no spread{which}, so the ensemble gives {'the' if in_all else 'those'} observations"
            )
            self._inputs.log(f"{message} no weight. Give members that differ.", logging.WARNING)

    def _select(self, hofx: Floats, rows: pd.DataFrame) -> Floats:
        return np.take(hofx, self._candidates.index.get_indexer(rows.index), axis=1)

    def _stack_hofx(self, stage: str, numbers: Iterable[int]) -> Floats:
        """[member, candidate]. A replacement has no forecast of its own, so it takes the mean of the corrections."""

        def stack(stage: str, name: str, numbers: Iterable[int]) -> Floats:
            return np.stack([self._scratch.read(hofx_name(stage, n)).variables[name].values for n in numbers])

        hofx = stack(stage, "hofx", numbers)
        if not self._inputs.slots:
            return hofx
        corrections = stack("background", "fgat_correction", self._inputs.backgrounds)
        return hofx + np.vstack([corrections, *[corrections.mean(axis=0)] * (len(hofx) - len(corrections))])


def hofx_name(stage: str, number: int) -> str:
    """Name a member's H(x) in the scratch. `stage` is background or analysis."""
    return f"{stage}_hofx_{number}"


def _observe_each(members: Sequence[xr.Dataset], table: pd.DataFrame) -> Floats:
    if len(members) == 1 or any(map(list_surface_offsets, members)):  # a replacement has none
        return np.stack([observe(member, table) for member in members])
    return observe(stack_members(members), table)


def _centre(members: Floats, centre: Floats) -> Floats:
    return centre[None] if len(members) == 1 else centre + members - members.mean(axis=0)


def _encode(comparison: BackgroundComparison) -> xr.Dataset:
    """Everything lies along `row`, so that a tile can read its own observations alone."""
    table, compared = comparison.table, np.zeros(len(comparison.table), bool)
    hofx = np.full((len(table), len(comparison.equivalents)), np.nan)
    hofx[comparison.compared], compared[comparison.compared] = comparison.equivalents.T, True
    columns = {
        "qc_label": table.index.to_numpy(),
        "qc_flag": comparison.flags,
        "qc_assimilated": comparison.flags == ASSIMILATED,
        "qc_compared": compared,
        "qc_pressure": comparison.pressure,
        "qc_external": comparison.external,
    }
    added = {name: ("row", values) for name, values in columns.items()} | {"qc_hofx": (("row", "member"), hofx)}
    return netcdf.table_to_dataset(table).assign(added)


def _decode(stored: xr.Dataset) -> BackgroundComparison:
    values = {name: variable.values for name, variable in stored.variables.items()}
    table, compared = (
        netcdf.dataset_to_table(stored).set_axis(values["qc_label"]),
        np.flatnonzero(values["qc_compared"]),
    )
    hofx = np.ascontiguousarray(values["qc_hofx"][compared].T)
    return BackgroundComparison(
        table, values["qc_flag"], compared, hofx, values["qc_pressure"], values["qc_external"] > 0
    )
