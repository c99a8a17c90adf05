"""The states from which the first cycle forecasts."""

from pathlib import Path

from cycleda.base.randomness import generator
from cycleda.grids.fields import mean_and_spread, stack, state_names
from cycleda.store import sealed
from cycleda.store.run import Cycle
from cycleda.tasks.base import step


@step
def draw_ensemble(initial: Cycle) -> Path:
    """Members from the model's own climate. The free run starts from their mean, as the assimilation does."""
    experiment, files = initial.experiment, initial.files
    made_from = initial.fingerprint("ensemble", ("model", "ensemble"))
    paths = [files.member("analysis", member) for member in initial.members]
    if not all(initial.has(path, made_from) for path in [*paths, files.free]):
        climate = experiment.model.climate(initial.time, generator(experiment.seed, "ensemble"))
        members = [next(climate).drop_vars("precip", errors="ignore") for _ in paths]
        for path, member in zip(paths, members, strict=True):
            sealed.write(path, made_from, member, initial.time)
        sealed.write(files.free, made_from, mean_and_spread(stack(members))[state_names(members[0])], initial.time)
    return files.path


@step
def draw_truth(initial: Cycle) -> Path:
    """A state of the nature run's climate, unrelated to any member."""
    experiment, path = initial.experiment, initial.files.truth
    made_from = initial.fingerprint("truth", ("model", "twin"))
    if not initial.has(path, made_from):
        climate = experiment.nature.climate(initial.time, generator(experiment.seed, "truth"))
        sealed.write(path, made_from, next(climate), initial.time)
    return path
