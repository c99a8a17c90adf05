"""Forecast differences for the NMC method and for historical samples."""

from datetime import timedelta
from pathlib import Path

from cycleda.grids.fields import state_names
from cycleda.store import provenance
from cycleda.store.archives import as_sample, sample_path
from cycleda.store.run import Cycle
from cycleda.tasks.base import step
from cycleda.tasks.long_forecast import run_unperturbed


@step
def forecast_lagged(cycle: Cycle, lead: timedelta) -> None:
    """From the analysis one lead ago: the short forecast for this cycle, and the long one for the cycle a lead on."""
    origin = Cycle(cycle.run, cycle.time - lead)
    fingerprint = cycle.fingerprint("lagged", ("model",), origin.files.mean("analysis"), str(lead))
    if all(provenance.is_current(path, fingerprint) for path in cycle.files.lagged):
        return
    states = run_unperturbed(origin, provenance.read(origin.files.mean("analysis")), [lead, 2 * lead])
    for path, state, time in zip(cycle.files.lagged, states, (cycle.time, cycle.time + lead), strict=True):
        provenance.write(path, fingerprint, state[state_names(state)], time)


@step
def archive_difference(cycle: Cycle, lead: timedelta) -> None:
    short, long = cycle.files.lagged[0], Cycle(cycle.run, cycle.time - lead).files.lagged[1]
    target, fingerprint = sample_path(cycle.archive, cycle.time), provenance.fingerprint(long, short)
    if not provenance.is_current(target, fingerprint):
        provenance.write(target, fingerprint, as_sample(provenance.read(long), provenance.read(short)), cycle.time)


def has_lagged(cycle: Cycle, lead: timedelta) -> bool:
    """The first cycles have no analysis so long before them."""
    return cycle.time - lead >= cycle.experiment.start


def has_difference(cycle: Cycle, lead: timedelta) -> bool:
    return has_lagged(cycle, 2 * lead)


def outputs(cycle: Cycle, lead: timedelta) -> list[Path]:
    return [
        *(cycle.files.lagged if has_lagged(cycle, lead) else ()),
        *([sample_path(cycle.archive, cycle.time)] if has_difference(cycle, lead) else ()),
    ]
