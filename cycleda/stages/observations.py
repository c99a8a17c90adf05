"""Simulating, gathering and screening the observations of one cycle's window."""

import hashlib
from datetime import datetime
from pathlib import Path

import pandas as pd
import xarray as xr

from cycleda.analysis.fourdvar.timing import WindowTimes
from cycleda.analysis.time_slots import slot_leads
from cycleda.base import netcdf
from cycleda.base.accounting import Ledger
from cycleda.grids.fields import state_names
from cycleda.observations import sources
from cycleda.observations.qc.screening import AVERAGED, WITHHELD, ScreeningContext, screen
from cycleda.observations.readers.base import join_tables
from cycleda.observations.satellite.rows import BLOCK_ROWS, is_radiance
from cycleda.observations.simulation import simulate_observations
from cycleda.observations.table import OK
from cycleda.perturbations.tendencies import Perturbations
from cycleda.store import provenance
from cycleda.store.controls import read_skip
from cycleda.store.run import Cycle


def simulate_twin_observations(cycle: Cycle, truth: Path, timing: WindowTimes | None) -> pd.DataFrame:
    """Simulate a twin's observations from its `truth` at this cycle. `timing` is the window of 4D-Var, if any.

    The truth is stored only at the cycles' times, so the nature run is repeated for the others.
    """
    experiment, before, times = cycle.experiment, cycle.previous, _twin_times(cycle, timing)
    assert experiment.twin
    if times == [cycle.time]:
        return simulate_observations(
            provenance.read(truth), experiment.twin, experiment.seed, cycle.time, experiment.interval
        )
    leads = [time - before.time for time in times]
    states = experiment.nature.forecast(provenance.read(before.files.truth), before.time, leads, Perturbations())
    pairs = zip(states, times, strict=True)
    return join_tables([simulate_observations(state, experiment.twin, experiment.seed, time) for state, time in pairs])


def gather_observations(cycle: Cycle, timing: WindowTimes | None) -> pd.DataFrame:
    """Read the cycle's observations from its sources. `timing` is the window of 4D-Var, if any.

    A cycle's own file is centred on it, so a window that ends at this cycle also needs the one before.
    """
    settings, interval, members = cycle.experiment.observations, cycle.experiment.interval, len(cycle.members)
    if not timing:
        return sources.gather_observations(settings, cycle.time, interval, members)
    before = cycle.previous.time
    others = tuple(
        one for one in settings.sources if sources.local_path(one, before) != sources.local_path(one, cycle.time)
    )
    others = () if read_skip(cycle.run, before) else others  # its files may be why it was skipped
    lenient = settings.model_copy(update={"sources": others, "when_missing": "continue"})
    earlier = sources.gather_observations(lenient, before, interval, members, timing.span)
    own = sources.gather_observations(settings, cycle.time, interval, members, timing.span)
    for_the_next = (own["time"] > cycle.time) & (own["time"] <= cycle.time + interval)
    return join_tables([earlier[earlier["time"].between(*timing.span)], own[~for_the_next]])


def read_model_terrain(cycle: Cycle) -> xr.Dataset:
    """Read the run's first state, which shows the model's grid, levels and terrain without starting the model."""
    return provenance.read(Cycle(cycle.run, cycle.experiment.start).previous.files.free)


def hash_terrain(model: xr.Dataset) -> str:
    """Return a checksum of all that the screening takes from a state: its coordinates, and its variables' names."""
    digest = hashlib.sha256(" ".join(state_names(model)).encode())
    for name in sorted(map(str, model.coords)):
        digest.update(model.variables[name].values.tobytes())
    return digest.hexdigest()


def screen_observations(
    cycle: Cycle, table: pd.DataFrame, timing: WindowTimes | None, model: xr.Dataset | None
) -> pd.DataFrame:
    """Run the checks that need no background, and thin the table. `model` is from `read_model_terrain`.

    In 4D-Var and 4DEnVar each slot is thinned on its own, since a place's values at other times are no repeats.
    """
    settings, interval = cycle.experiment.observations, cycle.experiment.interval
    if not timing or table.empty:
        analysis = cycle.experiment.analysis
        step = analysis.member_slot if analysis.needs.time_slots else None
        times = [cycle.previous.time + lead for lead in slot_leads(interval, settings.window, step)] if step else []
        return screen(table, ScreeningContext(settings, cycle.time, interval, slots=times, model=model))
    slots = timing.by_slot(table)
    return join_tables(
        [
            screen(rows, ScreeningContext(settings, timing.slots[k], interval, timing.span, model=model))
            for k, rows in slots
        ]
    )


def hash_rows(table: pd.DataFrame) -> str:
    """Return a checksum of a table as it would be stored. One with brightness temperatures is encoded in blocks."""
    step, digest = BLOCK_ROWS if is_radiance(table).any() else len(table) or 1, hashlib.sha256()
    for first in range(0, len(table) or 1, step):
        digest.update(netcdf.encode(netcdf.table_to_dataset(table.iloc[first : first + step])))
    return digest.hexdigest()


def count_screened(table: pd.DataFrame, name: str) -> None:
    """Note, under a name, the values of a screened table that go no further, by their flag and with their variables."""
    passed = table["flag"].isin((OK, WITHHELD, AVERAGED))
    ledger = Ledger(name, "screened values", len(table))
    for block in (slice(first, first + BLOCK_ROWS) for first in range(0, len(table), BLOCK_ROWS)):
        failed = table[["flag", "variable"]].iloc[block][~passed.iloc[block]]
        for flag, variables in failed.groupby("flag")["variable"]:
            ledger.leave_out(f"flagged {flag}", len(variables), variables.unique())
    ledger.close(passed.sum())


def _twin_times(cycle: Cycle, timing: WindowTimes | None) -> list[datetime]:
    experiment = cycle.experiment
    if not experiment.twin or not (every := experiment.twin.every):
        return [cycle.time]
    if timing:
        return timing.times_every(every)
    half = (experiment.observations.window or experiment.interval) / 2
    counts = range(-(min(half, experiment.interval) // every), -(-half // every))
    return [cycle.time + count * every for count in counts]
