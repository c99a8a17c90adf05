"""The states from which the first cycle forecasts, and those of a cold start."""

from pathlib import Path

from cycleda.base.randomness import seeded_rng
from cycleda.stages.initial_members import average_files, members_fingerprint, write_members
from cycleda.store import provenance
from cycleda.store.run import Cycle
from cycleda.tasks.base import step


@step
def draw_ensemble(initial: Cycle) -> Path:
    """Store the first members, and return their folder.

    The free run starts from their mean, as the assimilation does.
    """
    files, paths = initial.files, [initial.files.member("analysis", member) for member in initial.members]
    fingerprint = members_fingerprint(initial)
    if not all(initial.has(path, fingerprint) for path in [*paths, files.free]):
        write_members(initial, paths, fingerprint)
        mean = average_files(paths)
        provenance.write(files.free, fingerprint, mean, initial.time)
    return files.path


@step
def start_cold(cycle: Cycle) -> None:
    """Store new members for the time of the cycle before, in place of its analysis."""
    paths, fingerprint = [cycle.origin(member) for member in cycle.members], members_fingerprint(cycle.previous)
    if not all(provenance.is_current(path, fingerprint) for path in paths):
        write_members(cycle.previous, paths, fingerprint)


@step
def draw_truth(initial: Cycle) -> Path:
    """Store a state of the nature run's climate, unrelated to any member, and return its path."""
    experiment, path = initial.experiment, initial.files.truth
    fingerprint = initial.fingerprint("truth", ("model", "twin"))
    if not initial.has(path, fingerprint):
        climate = experiment.nature.climate(initial.time, seeded_rng(experiment.seed, "truth"))
        provenance.write(path, fingerprint, next(climate), initial.time)
    return path
