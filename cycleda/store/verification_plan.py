"""What verification and the product ask of a cycle beyond its own scores, and whether its record says that is done."""

from dataclasses import dataclass
from datetime import timedelta
from functools import cached_property
from pathlib import Path
from typing import Any

from cycleda.store import provenance
from cycleda.store.records import CycleRecord
from cycleda.store.run import Cycle


@dataclass(frozen=True)
class VerificationPlan:
    """The long forecasts, observation impact and product files that the settings ask of one cycle."""

    cycle: Cycle

    @cached_property
    def leads(self) -> list[timedelta]:
        """The lead times of the long forecast that starts here. Empty if none does."""
        return self._all_leads() if self._starts_forecast(timedelta(0)) else []

    @cached_property
    def arriving(self) -> list[Cycle]:
        """The cycles whose long forecasts reach this one, the latest first."""
        return [self._earlier(lead) for lead in self._all_leads() if self._starts_forecast(lead)]

    @cached_property
    def impact_cycle(self) -> Cycle | None:
        """The earlier cycle whose observations' impact is estimated at this one, if any."""
        experiment = self.cycle.experiment
        if not (impact := experiment.verification.impact):
            return None
        earlier = self._earlier(impact.lead or experiment.interval)
        return earlier if impact.chooses(earlier.time, experiment.start) else None

    @cached_property
    def in_product(self) -> bool:
        """Whether the cycle is part of the product."""
        experiment = self.cycle.experiment
        return experiment.product is not None and self.cycle.time >= experiment.start + experiment.product.spin_up

    def forecast_fingerprint(self) -> str:
        """The fingerprint of the long forecast that starts here."""
        cycle, forecasts = self.cycle, self.cycle.experiment.verification.forecasts
        ensemble = forecasts is not None and forecasts.ensemble
        return cycle.fingerprint("long forecast", ("model", "perturbations"), cycle.files.mean("analysis"), ensemble)

    def forecast_paths(self, member: int | None = None) -> list[Path]:
        """List, by lead, the paths of the long forecast that starts here: a member's, or else the mean's."""
        return [self.cycle.files.forecast(self.cycle.time + lead, member) for lead in self.leads]

    def remove_outdated_forecasts(self) -> bool:
        """Delete the means made from other inputs, so that the rest can be trusted. Return whether any is missing."""
        fingerprint = self.forecast_fingerprint()
        outdated = [path for path in self.forecast_paths() if not provenance.is_current(path, fingerprint)]
        for path in outdated:
            path.unlink(missing_ok=True)
        return bool(outdated)

    def forecasts(self) -> dict[Cycle, Path]:
        """Return the paths of the arriving forecasts that exist, by the cycle at which they started."""
        paths = {start: start.files.forecast(self.cycle.time) for start in self.arriving}
        return {start: path for start, path in paths.items() if path.exists()}

    def settings(self, *names: str) -> list[Any]:
        """Return these verification settings for a fingerprint.

        Defaults add nothing, so a new setting makes nothing stale.
        """
        given = self.cycle.experiment.verification.model_dump(mode="json", include=set(names), exclude_defaults=True)
        return [given] if given else []

    def scores_hash(self) -> str:
        """Return the fingerprint of the settings of scores.nc. It is empty for the defaults."""
        return provenance.fingerprint(given) if (given := self.settings("box", "regions")) else ""

    def verification_hash(self) -> str:
        """Return the fingerprint of all the further work. It is empty if there is none."""
        experiment, settings = self.cycle.experiment, self.cycle.experiment.verification
        if not (self.leads or self.arriving or self.impact_cycle or settings.ensemble_scores or self.in_product):
            return ""
        parts = [self.settings(*type(settings).model_fields), list(map(str, self.forecasts()))]
        if experiment.product and self.in_product:
            parts.append([experiment.name, experiment.product.model_dump(mode="json", exclude_defaults=True)])
        return provenance.fingerprint(*parts)

    def is_due(self, record: CycleRecord) -> bool:
        """Return whether the record shows that work to be missing, damaged or made with other settings."""
        changed = (record.scores_hash, record.verification_hash) != (self.scores_hash(), self.verification_hash())
        return changed or bool(record.damaged_results(self.cycle.files))

    def _all_leads(self) -> list[timedelta]:
        forecasts, interval = self.cycle.experiment.verification.forecasts, self.cycle.experiment.interval
        return [step * interval for step in range(1, forecasts.length // interval + 1)] if forecasts else []

    def _starts_forecast(self, ago: timedelta) -> bool:
        experiment = self.cycle.experiment
        forecasts = experiment.verification.forecasts
        return forecasts is not None and forecasts.chooses(self.cycle.time - ago, experiment.start)

    def _earlier(self, span: timedelta) -> Cycle:
        return Cycle(self.cycle.run, self.cycle.time - span)
