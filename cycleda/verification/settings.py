"""Settings of the verification. None of them changes an analysis, so they may differ between the starts of a run."""

from datetime import datetime, timedelta
from typing import Annotated, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import AfterValidator, Field, model_validator

from cycleda.base.section import Section, SettingError
from cycleda.base.times import Duration, Time, format_duration
from cycleda.grids.base import Floats
from cycleda.observations.settings import Domain

MAX_LEADS = 1000


def _require_odd(width: int) -> int:
    if width % 2 == 0:
        raise ValueError(f"a neighbourhood of {width} points has no centre. Give an odd number")
    return width


Width = Annotated[int, Field(ge=1, le=1001), AfterValidator(_require_odd)]
Ascending = AfterValidator(lambda given: tuple(sorted(set(given))))


def in_box(box: Domain | None, latitude: Floats, longitude: Floats) -> NDArray[np.bool_]:
    """Say which points, given in degrees, lie in a box. It may cross the date line, and None holds all."""
    if box is None:
        return np.full(np.shape(latitude), True)
    eastward = (longitude - box.west) % 360 <= ((box.east - box.west) % 360 or 360)
    return eastward & (latitude >= box.south) & (latitude <= box.north)


class CycleSelection(Section):
    """The cycles in which an optional, costly verification is done."""

    every: Duration | None = Field(None, gt=timedelta(0))
    """The time between the chosen cycles, counted from 00 UTC of the run's first day. By default, every cycle."""
    start: Time | None = None
    """No earlier cycle is chosen."""
    end: Time | None = None
    """No later cycle is chosen."""

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if self.start and self.end and self.end < self.start:
            raise SettingError("end", "it is before start. Swap or correct them.")
        return self

    def chooses(self, time: datetime, first: datetime) -> bool:
        """Say whether the cycle at `time` is chosen, in a run whose first cycle is at `first`."""
        if not max(first, self.start or first) <= time <= (self.end or time):
            return False
        return not self.every or not (time - first.replace(hour=0, minute=0)) % self.every


class Forecasts(CycleSelection):
    """Long forecasts. Each is verified at every later cycle that it reaches."""

    length: Duration = Field(timedelta(hours=36), gt=timedelta(0))
    """The longest lead."""
    ensemble: bool = False
    """Forecast every member with its perturbations. By default, one unperturbed forecast starts from the mean."""


class Impact(CycleSelection):
    """What each observation did to a forecast's error (EFSO). A chosen cycle costs one more ensemble forecast."""

    lead: Duration | None = Field(None, gt=timedelta(0))
    """The lead of that forecast. By default, the interval between cycles."""


class VerificationSettings(Section):
    """Long forecasts and their scores."""

    box: Domain | None = None
    """Only what lies in this box is scored."""
    regions: dict[Annotated[str, Field(min_length=1)], Domain] = Field(default_factory=dict, max_length=50)
    """Name -> a part of the box that also gets scores of its own."""
    forecasts: Forecasts | None = None
    """Long forecasts from chosen cycles."""
    ensemble_scores: bool = False
    """Read the background members again, for CRPS, rank histograms and the scores of their mean precipitation."""
    impact: Impact | None = None
    """Observation impact in chosen cycles."""
    thresholds_mm: Annotated[tuple[Annotated[float, Field(gt=0)], ...], Ascending] = (0.5, 1.0, 4.0, 8.0, 16.0)
    """Amounts of precipitation in one interval that count as events."""
    neighbourhoods: Annotated[tuple[Width, ...], Ascending] = (1, 3, 5, 9)
    """Sides of the squares for the FSS and the Brier score, in grid points."""

    def check(self, interval: timedelta, members: int) -> None:
        """Check these settings against the experiment's interval and ensemble size.

        Raises:
            SettingError: A duration is no whole number of intervals or is too long, or impact has no ensemble.
        """
        for name in ("forecasts", "impact"):
            for key, span in dict(getattr(self, name) or {}).items():
                if isinstance(span, timedelta) and (
                    span % interval or (key != "every" and span / interval > MAX_LEADS)
                ):
                    remedy = f"make it 1 to {MAX_LEADS:,} whole times the {format_duration(interval)} between cycles."
                    raise SettingError(f"verification.{name}.{key}", remedy)
        if self.impact and members < 2:
            raise SettingError("verification.impact", "it needs an ensemble, and there is one member. Leave it out.")

    def region_masks(self, latitude: Floats, longitude: Floats) -> dict[str, NDArray[np.bool_]]:
        """Say for each region which of the points, given in degrees, lie in it."""
        return {name: in_box(box, latitude, longitude) for name, box in self.regions.items()}

    def cycles_needing_members(self, interval: timedelta) -> int:
        """Count the cycles that pass before a cycle's members have served every score."""
        forecasts = self.forecasts.length if self.forecasts and self.forecasts.ensemble else timedelta(0)
        return max(forecasts, (self.impact.lead or interval) if self.impact else timedelta(0)) // interval
