"""Removing old members."""

from cycleda.store.records import Record
from cycleda.store.run import Cycle


def prune(cycle: Cycle, newest: int) -> None:
    """Apply the retention settings to a finished cycle, given the index of the newest finished one.

    The oldest cycle that is kept whole can still be redone, because the one before keeps its analysis members.
    """
    retention, age = cycle.experiment.retention, newest - cycle.index
    if retention.keep_cycles is None or age < retention.keep_cycles:
        return
    starting_point = age == retention.keep_cycles or (retention.keep_every and cycle.index % retention.keep_every == 0)
    prefixes = ("background/member_",) if starting_point else ("background/member_", "analysis/member_")
    record = Record.read(cycle.files.record)
    if record.state != "done":
        return
    kept = {name: size for name, size in record.files.items() if not name.startswith(prefixes)}
    if kept != record.files:
        record.files, record.pruned = kept, True
        record.write(cycle.files)  # first, so that a crash never leaves a record that asks for removed files
    for prefix in prefixes:
        for path in cycle.files.path.glob(f"{prefix}*.nc"):
            path.unlink()
