"""Forecast differences for the NMC method and for historical samples."""

from datetime import timedelta

from cycleda.grids.fields import state_names
from cycleda.stages.forecasts import catch_model_failure, run_unperturbed
from cycleda.store import provenance
from cycleda.store.archives import build_sample, sample_path
from cycleda.store.run import Cycle
from cycleda.tasks.base import step, time_limit


@step
def forecast_lagged(cycle: Cycle, lead: timedelta) -> None:
    """Forecast from the analysis one `lead` ago: the short forecast to this cycle, and the long one a lead further."""
    origin = Cycle(cycle.run, cycle.time - lead)
    fingerprint = cycle.fingerprint("lagged", ("model",), origin.files.mean("analysis"), str(lead))
    if all(provenance.is_current(path, fingerprint) for path in cycle.files.lagged):
        return
    mean = provenance.read(origin.files.mean("analysis"))
    with catch_model_failure(origin), time_limit(cycle):
        states = run_unperturbed(origin, mean, [lead, 2 * lead])
    for path, state, time in zip(cycle.files.lagged, states, (cycle.time, cycle.time + lead), strict=True):
        provenance.write(path, fingerprint, state[state_names(state)], time)


@step
def archive_difference(cycle: Cycle, lead: timedelta) -> None:
    """Add to the archive the long minus the short forecast that are valid at this cycle."""
    short, long = cycle.files.lagged[0], Cycle(cycle.run, cycle.time - lead).files.lagged[1]
    target, fingerprint = sample_path(cycle.archive, cycle.time), provenance.fingerprint(long, short)
    if not provenance.is_current(target, fingerprint):
        provenance.write(target, fingerprint, build_sample(provenance.read(long), provenance.read(short)), cycle.time)
