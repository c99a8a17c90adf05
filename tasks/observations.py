"""Reading or simulating a cycle's observations, then checking and thinning them."""

import hashlib
import logging
import warnings
from datetime import datetime
from pathlib import Path

import pandas as pd

from cycleda.analysis.fourdvar.timing import WindowTimes
from cycleda.base import netcdf
from cycleda.base.errors import InputWarning
from cycleda.observations import sources
from cycleda.observations.qc.screening import Screening, screen
from cycleda.observations.readers.base import join_tables
from cycleda.observations.simulation import simulate
from cycleda.perturbations.tendencies import Perturbations
from cycleda.stages.log import log_cycle
from cycleda.stages.windows import cycle_window
from cycleda.store import provenance
from cycleda.store.run import Cycle
from cycleda.tasks.base import step, time_limit


@step
def prepare_observations(cycle: Cycle, truth: Path | None) -> Path:
    """The fingerprint is of this cycle's rows, so rows added to a file for other times make nothing stale."""
    experiment, target = cycle.experiment, cycle.files.observations
    timing = cycle_window(cycle) if experiment.analysis.is_4dvar else None
    window = [str(time) for time in (*timing.span, *timing.slots)] if timing else []
    with time_limit(cycle):
        if truth and experiment.twin:
            fingerprint = cycle.fingerprint("observations", ("observations", "twin"), truth, *window)
            if cycle.has(target, fingerprint):
                return target
            table = _simulated(cycle, truth, _twin_times(cycle, timing))
        else:
            with warnings.catch_warnings(record=True, action="always", category=InputWarning) as caught:
                table = _gathered(cycle, timing)
            for message in dict.fromkeys(str(warning.message) for warning in caught):
                log_cycle(cycle, message, logging.WARNING)
            rows = hashlib.sha256(netcdf.encode(netcdf.table_to_dataset(table))).hexdigest()
            fingerprint = cycle.fingerprint("observations", ("observations",), rows, *window)
        if not cycle.has(target, fingerprint):
            provenance.write(target, fingerprint, _screened(cycle, table, timing), cycle.time)
    return target


def _twin_times(cycle: Cycle, timing: WindowTimes | None) -> list[datetime]:
    experiment = cycle.experiment
    if not experiment.twin or not (every := experiment.twin.every):
        return [cycle.time]
    if timing:
        return timing.times_every(every)
    half = (experiment.observations.window or experiment.interval) / 2
    return [
        cycle.time + count * every for count in range(-(min(half, experiment.interval) // every), -(-half // every))
    ]


def _simulated(cycle: Cycle, truth: Path, times: list[datetime]) -> pd.DataFrame:
    """The truth is stored only at the cycles' times, so the nature run is repeated for the others."""
    experiment, before = cycle.experiment, cycle.previous
    assert experiment.twin
    if times == [cycle.time]:
        return simulate(provenance.read(truth), experiment.twin, experiment.seed, cycle.time)
    leads = [time - before.time for time in times]
    states = experiment.nature.forecast(provenance.read(before.files.truth), before.time, leads, Perturbations())
    pairs = zip(states, times, strict=True)
    return join_tables([simulate(state, experiment.twin, experiment.seed, time) for state, time in pairs])


def _gathered(cycle: Cycle, timing: WindowTimes | None) -> pd.DataFrame:
    """A cycle's own file is centred on it, so a window that ends at this cycle also needs the one before."""
    settings, interval, members = cycle.experiment.observations, cycle.experiment.interval, len(cycle.members)
    if not timing:
        return sources.gather(settings, cycle.time, interval, members)
    before = cycle.previous.time
    others = tuple(one for one in settings.sources if sources.path_at(one, before) != sources.path_at(one, cycle.time))
    lenient = settings.model_copy(update={"sources": others, "when_missing": "continue"})
    earlier = sources.gather(lenient, before, interval, members, timing.span)
    own = sources.gather(settings, cycle.time, interval, members, timing.span)
    for_the_next = (own["time"] > cycle.time) & (own["time"] <= cycle.time + interval)
    return join_tables([earlier[earlier["time"].between(*timing.span)], own[~for_the_next]])


def _screened(cycle: Cycle, table: pd.DataFrame, timing: WindowTimes | None) -> pd.DataFrame:
    """In 4D-Var each slot is thinned on its own, since a place's values at other times are no repeats."""
    settings, interval = cycle.experiment.observations, cycle.experiment.interval
    if not timing or table.empty:
        return screen(table, Screening(settings, cycle.time, interval))
    slots = timing.by_slot(table)
    return join_tables([screen(rows, Screening(settings, timing.slots[k], interval, timing.span)) for k, rows in slots])
