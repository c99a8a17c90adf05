"""Removing old members."""

from cycleda.settings.experiment import Experiment
from cycleda.store.records import CycleRecord
from cycleda.store.run import Cycle


def cycles_kept(experiment: Experiment) -> int | None:
    """Return `retention.keep_cycles`, or more if the verification has yet to use their members. None keeps all."""
    keep = experiment.retention.keep_cycles
    return keep and max(keep, experiment.verification.cycles_needing_members(experiment.interval))


def prune_expired(cycle: Cycle) -> None:
    """Prune the cycles that have just grown too old, now that this one is finished."""
    experiment = cycle.experiment
    if keep := cycles_kept(experiment):
        for index in range(max(cycle.index - keep - 1, 0), cycle.index - keep + 1):
            prune(Cycle(cycle.run, experiment.start + index * experiment.interval), cycle.index)


def prune(cycle: Cycle, newest: int) -> None:
    """Apply the retention settings to a finished cycle, given the index of the newest finished one.

    The oldest cycle that is kept whole can still be redone, because the one before keeps its analysis members.
    """
    retention, keep, age = cycle.experiment.retention, cycles_kept(cycle.experiment), newest - cycle.index
    if keep is None or age < keep:
        return
    starting_point = age == keep or (retention.keep_every and cycle.index % retention.keep_every == 0)
    prefixes = ("background/member_", *(() if starting_point else ("analysis/member_", "first_guess/member_")))
    record = CycleRecord.read(cycle.files.record)
    if record.state != "done":
        return
    kept = {name: size for name, size in record.files.items() if not name.startswith(prefixes)}
    if kept != record.files:
        record.files, record.pruned = kept, True
        record.write(cycle.files)  # first, so that a crash never leaves a record that asks for removed files
    for prefix in (*prefixes, "forecast/*/member_"):
        for path in cycle.files.path.glob(f"{prefix}*.nc"):
            path.unlink()
