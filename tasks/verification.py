"""The scores of one cycle."""

from datetime import timedelta
from pathlib import Path

from cycleda.store import sealed
from cycleda.store.run import Cycle
from cycleda.tasks.base import step, time_limit
from cycleda.verification.cycle import score_cycle


@step
def verify(cycle: Cycle, feedback: Path, free: Path, truth: Path | None) -> dict[str, int]:
    """Write the scores, and return how many values met each fate."""
    files, hours = cycle.files, cycle.experiment.interval / timedelta(hours=1)
    sources = {"analysis": files.mean("analysis"), "background": files.mean("background"), "free": free}
    made_from = cycle.fingerprint("verification", (), feedback, sources, truth)
    table = sealed.read_table(feedback)
    if not sealed.is_current(files.scores, made_from):
        with time_limit(cycle):
            scores = score_cycle(
                {source: sealed.read(path) for source, path in sources.items()},
                {"analysis": 0.0, "background": hours, "free": (cycle.index + 1) * hours},
                table,
                sealed.read(truth) if truth else None,
            )
        sealed.write(files.scores, made_from, scores, cycle.time)
    return {str(flag): int(count) for flag, count in table["flag"].value_counts().items()}
