"""The references and fingerprints of a cycle's scores and of its observation impact."""

from datetime import timedelta
from pathlib import Path

from cycleda.store import provenance
from cycleda.store.run import Cycle
from cycleda.store.verification_plan import VerificationPlan
from cycleda.verification.forecasts import ForecastScorer

HOUR = timedelta(hours=1)
MEANS = ("analysis", "background")
"""The two means whose forecasts differ by the observations' impact."""

_SETTINGS = ("box", "regions", "thresholds_mm", "neighbourhoods")


def build_scorer(cycle: Cycle) -> ForecastScorer:
    """Build a `Scorer` that verifies against the cycle's observations and, in a twin, its truth."""
    references = provenance.read_table(cycle.files.feedback), provenance.read(cycle.truth) if cycle.truth else None
    return ForecastScorer(
        *references, cycle.experiment.verification, cycle.time, cycle.experiment.interval, len(cycle.members)
    )


def scores_fingerprint(cycle: Cycle, *estimates: Path) -> str:
    """Return the fingerprint of the scores of these estimates.

    A mean stands for its members, so a result stays current after they are pruned.
    """
    settings = VerificationPlan(cycle).settings(*_SETTINGS)
    return cycle.fingerprint("verification", (), cycle.files.feedback, cycle.truth, estimates, settings)


def verifying_state(cycle: Cycle) -> Path:
    """Return the path of the state that forecast errors are measured against: the truth, or else the analysis."""
    return cycle.truth or cycle.files.mean("analysis")


def impact_fingerprint(cycle: Cycle, origin: Cycle) -> str:
    """Return the fingerprint of the impact of the observations of `origin` on the forecast for `cycle`."""
    inputs = origin.files.feedback, verifying_state(cycle), VerificationPlan(cycle).settings("box")
    return cycle.fingerprint("verification", ("model",), "impact", *inputs)


def is_impact_estimated(cycle: Cycle, origin: Cycle) -> bool:
    """Return whether that impact is stored and current."""
    return provenance.is_current(cycle.files.verification("impact"), impact_fingerprint(cycle, origin))
