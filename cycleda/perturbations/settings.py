"""Settings of SPPT and SPDT."""

from datetime import timedelta
from typing import Annotated, Literal

from pydantic import Field

from cycleda.base.section import ANY_CASE, Section
from cycleda.base.times import Duration


class Sppt(Section):
    """The random pattern r in (1 + r) times a tendency."""

    std: float = Field(0.5, ge=0, le=2)
    """Standard deviation of r, before it is cut to the range -1 to 1."""
    length_km: float = Field(500.0, gt=0, le=10000)
    """L in the pattern's correlation exp(-d^2 / 2 L^2)."""
    decorrelation: Duration = Field(timedelta(hours=6), gt=timedelta(0))
    """The time in which the pattern's autocorrelation falls to 1/e."""
    taper: bool = False
    """Weaken the pattern with height, by exp(sigma - 1)."""


class Spdt(Sppt):
    """As for SPPT, but weaker and shorter-lived, because dynamics tendencies are larger."""

    std: float = Field(0.25, ge=0, le=2)
    """Standard deviation of r, before it is cut to the range -1 to 1."""
    decorrelation: Duration = Field(timedelta(hours=3), gt=timedelta(0))
    """The time in which the pattern's autocorrelation falls to 1/e."""
    taper: bool = True
    """Weaken the pattern with height, by exp(sigma - 1)."""


class PerturbationSettings(Section):
    """Model error in the ensemble forecast."""

    scheme: Annotated[Literal["none", "sppt", "spdt", "spht"], ANY_CASE] = "none"
    """sppt perturbs the physics tendencies, spdt the dynamics tendencies, and spht both."""
    sppt: Sppt = Sppt()
    """The pattern for physics tendencies."""
    spdt: Spdt = Spdt()
    """The pattern for dynamics tendencies."""

    def active(self) -> dict[str, Sppt]:
        patterns = {"sppt": self.sppt, "spdt": self.spdt}
        return {name: pattern for name, pattern in patterns.items() if self.scheme in (name, "spht")}
