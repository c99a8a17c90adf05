"""The members of the initial ensemble and of a cold start."""

from pathlib import Path

import xarray as xr

from cycleda.analysis.covariance.sampling import draw_members
from cycleda.base.randomness import seeded_rng
from cycleda.grids.fields import state_names, with_values
from cycleda.grids.moments import average_members
from cycleda.stages.method_inputs import load_static_covariance
from cycleda.stages.model_states import initial_file, read_model_state
from cycleda.store import provenance
from cycleda.store.run import Cycle


def members_fingerprint(cycle: Cycle) -> str:
    """Return the fingerprint of new members for the cycle's time."""
    initial, covariance = cycle.experiment.initial, cycle.experiment.analysis.covariance
    drawn = initial.path or not cycle.experiment.model.has_climate
    given = [initial.path, initial.spread_factor, covariance.model_dump_json()] if drawn else []
    return cycle.fingerprint("ensemble", ("model", "ensemble"), *given)


def write_members(cycle: Cycle, paths: list[Path], fingerprint: str) -> None:
    """Draw new members for the cycle's time, and store one at each of the paths.

    They are draws from the static B around the state of `initial.path`. Without one they come from the model's climate
    or, if it has none, are drawn around its first state.
    """
    experiment, initial, model = cycle.experiment, cycle.experiment.initial, cycle.experiment.model
    if initial.path or not model.has_climate:
        path = initial_file(initial.path, cycle.time) if initial.path else None
        state = read_model_state(path, model, cycle.time) if path else model.first_state(cycle.time)
        statistics, settings = load_static_covariance(experiment.analysis, state, cycle), experiment.analysis.covariance
        random = seeded_rng(experiment.seed, "ensemble", cycle.time)
        members = draw_members(state, statistics, settings, initial.spread_factor, len(paths), random)
    else:
        climate = model.climate(cycle.time, seeded_rng(experiment.seed, "ensemble"))
        members = (next(climate).drop_vars("precip", errors="ignore") for _ in paths)
    for path, member in zip(paths, members, strict=True):
        provenance.write(path, fingerprint, member, cycle.time)


def average_files(paths: list[Path]) -> xr.Dataset:
    """Return the mean of stored members' state variables, in the members' own precision."""
    mean, first = average_members(map(provenance.read, paths)), provenance.read(paths[0])
    names = state_names(mean)
    return with_values(first[names], {name: mean.variables[name].values for name in names}).drop_attrs(deep=False)
