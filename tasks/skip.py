"""What takes the place of a cycle's observations when an operator has its analysis skipped."""

from pathlib import Path

from cycleda.observations.table import empty_table
from cycleda.stages.observations import screen_observations
from cycleda.store import provenance
from cycleda.store.run import Cycle
from cycleda.tasks.base import step


@step
def skip_observations(cycle: Cycle) -> Path:
    """Store a table without rows as the cycle's observations, and return its path. Any guiding forecast is removed.

    Every method then hands its background on unchanged, with its inflation and bias coefficients.
    """
    target, fingerprint = cycle.files.observations, cycle.fingerprint("no observations", ())
    cycle.files.reanalysis.unlink(missing_ok=True)
    if not provenance.is_current(target, fingerprint):
        provenance.write(target, fingerprint, screen_observations(cycle, empty_table(), None, None), cycle.time)
    return target
