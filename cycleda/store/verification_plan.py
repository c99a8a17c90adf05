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
    cycle: Cycle

    @cached_property
    def leads(self) -> list[timedelta]:
        """Those of the long forecast that starts here, if one does."""
        return self._all_leads() if self._starts_forecast(timedelta(0)) else []

    @cached_property
    def arriving(self) -> list[Cycle]:
        """The cycles whose long forecasts reach this one, the latest first."""
        return [self._earlier(lead) for lead in self._all_leads() if self._starts_forecast(lead)]

    @cached_property
    def judged(self) -> Cycle | None:
        """The cycle whose observations' impact can be told now."""
        experiment = self.cycle.experiment
        if not (impact := experiment.verification.impact):
            return None
        earlier = self._earlier(impact.lead or experiment.interval)
        return earlier if impact.chooses(earlier.time, experiment.start) else None

    @cached_property
    def publishes(self) -> bool:
        """Whether the cycle is part of the product."""
        experiment = self.cycle.experiment
        return experiment.product is not None and self.cycle.time >= experiment.start + experiment.product.spin_up

    def forecast_fingerprint(self) -> str:
        """The fingerprint of the long forecast that starts here."""
        cycle, forecasts = self.cycle, self.cycle.experiment.verification.forecasts
        ensemble = forecasts is not None and forecasts.ensemble
        return cycle.fingerprint("long forecast", ("model", "perturbations"), cycle.files.mean("analysis"), ensemble)

    def forecasts(self) -> dict[Cycle, Path]:
        """The arriving forecasts that were made."""
        paths = {start: start.files.forecast(self.cycle.time) for start in self.arriving}
        return {start: path for start, path in paths.items() if path.exists()}

    def settings(self, *names: str) -> list[Any]:
        """These settings for a fingerprint. Defaults add nothing, so a new setting makes nothing stale."""
        given = self.cycle.experiment.verification.model_dump(mode="json", include=set(names), exclude_defaults=True)
        return [given] if given else []

    def scored(self) -> str:
        """Stands for the settings of scores.nc."""
        return provenance.fingerprint(given) if (given := self.settings("box", "regions")) else ""

    def verified(self) -> str:
        """Stands for all the further work. Empty if there is none."""
        experiment, settings = self.cycle.experiment, self.cycle.experiment.verification
        if not (self.leads or self.arriving or self.judged or settings.ensemble_scores or self.publishes):
            return ""
        parts = [self.settings(*type(settings).model_fields), list(map(str, self.forecasts()))]
        if experiment.product and self.publishes:
            parts.append([experiment.name, experiment.product.model_dump(mode="json", exclude_defaults=True)])
        return provenance.fingerprint(*parts)

    def is_due(self, record: CycleRecord) -> bool:
        changed = (record.scored, record.verified) != (self.scored(), self.verified())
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
