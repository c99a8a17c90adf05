"""Forecast differences for the NMC method and for historical samples."""

from datetime import timedelta
from pathlib import Path

from cycleda.grids.fields import state_names
from cycleda.perturbations.tendencies import Perturbations
from cycleda.store import sealed
from cycleda.store.archives import as_sample, sample_path
from cycleda.store.run import Cycle
from cycleda.tasks.base import step
from cycleda.tasks.forecast import run_model


@step
def forecast_lagged(cycle: Cycle, lead: timedelta) -> None:
    """From the analysis one lead ago: the short forecast for this cycle, and the long one for the cycle a lead on."""
    origin = Cycle(cycle.run, cycle.time - lead)
    made_from = cycle.fingerprint("lagged", ("model",), origin.files.mean("analysis"), str(lead))
    if all(sealed.is_current(path, made_from) for path in cycle.files.lagged):
        return
    mean, following = (
        sealed.read(origin.files.mean("analysis")),
        Cycle(cycle.run, origin.time + cycle.experiment.interval),
    )
    states = run_model(following, cycle.experiment.model, mean[state_names(mean)], Perturbations(), [lead, 2 * lead])
    for path, state, time in zip(cycle.files.lagged, states, (cycle.time, cycle.time + lead), strict=True):
        sealed.write(path, made_from, state[state_names(state)], time)


@step
def archive_difference(cycle: Cycle, lead: timedelta) -> None:
    short, long = cycle.files.lagged[0], Cycle(cycle.run, cycle.time - lead).files.lagged[1]
    target, made_from = sample_path(cycle.archive, cycle.time), sealed.fingerprint(long, short)
    if not sealed.is_current(target, made_from):
        sealed.write(target, made_from, as_sample(sealed.read(long), sealed.read(short)), cycle.time)


def outputs(cycle: Cycle, lead: timedelta) -> list[Path]:
    """The first cycles have no analysis so long before them."""
    leads = (cycle.time - cycle.experiment.start) // lead
    return [*cycle.files.lagged, sample_path(cycle.archive, cycle.time)][: (0, 2, 3)[min(leads, 2)]]
