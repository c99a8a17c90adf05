"""Settings of SPPT, SPDT and multi-physics ensembles."""

from datetime import timedelta
from typing import Annotated, Any, Literal

from pydantic import Field, field_validator, model_validator

from cycleda.base.section import ANY_CASE, Section
from cycleda.base.times import Duration

Variable = Annotated[Literal["t", "q", "u", "v"], ANY_CASE]
Sigma = Annotated[float, Field(ge=0, le=1)]

# Table 1 of Lim et al. They do not say where the patterns fade, so those levels are ours.
_LIM2020_SHARED = {"length_km": 500, "fade_at_surface": [0.86, 0.96], "fade_at_top": [0.05, 0.1]}
LIM2020 = {
    "sppt": _LIM2020_SHARED | {"std": 1.0, "decorrelation": "6h", "taper": False},
    "spdt": _LIM2020_SHARED | {"std": 0.5, "decorrelation": "3h", "taper": True},
}


class Scale(Section):
    """One more scale of a pattern."""

    std: float = Field(ge=0, le=2)
    """Its standard deviation."""
    length_km: float = Field(gt=0, le=10000)
    """L in its correlation exp(-d^2 / 2 L^2)."""
    decorrelation: Duration = Field(gt=timedelta(0))
    """The time in which its autocorrelation falls to 1/e."""


class Sppt(Section):
    """The random pattern r in (1 + mu r) times a tendency."""

    std: float = Field(0.5, ge=0, le=2)
    """Standard deviation of r."""
    length_km: float = Field(800.0, gt=0, le=10000)
    """L in the pattern's correlation exp(-d^2 / 2 L^2)."""
    decorrelation: Duration = Field(timedelta(hours=6), gt=timedelta(0))
    """The time in which the pattern's autocorrelation falls to 1/e."""
    more_scales: tuple[Scale, ...] = Field((), max_length=8)
    """Independent patterns that are added to it."""
    bound_stds: float = Field(2.0, ge=1.5, le=6)
    """The sum is cut at this many of its standard deviations, and scaled so that it keeps its variance."""
    variables: tuple[Variable, ...] = Field(("t", "q"), min_length=1)
    """Whose tendencies are perturbed: t, q, u and v."""
    taper: bool = False
    """Weaken the pattern with height, by mu = exp(sigma - 1)."""
    fade_at_surface: tuple[Sigma, Sigma] | None = None
    """Two sigma levels between which mu falls smoothly to zero towards the ground."""
    fade_at_top: tuple[Sigma, Sigma] | None = None
    """Two sigma levels between which mu falls smoothly to zero towards the top."""

    @field_validator("fade_at_surface", "fade_at_top")
    @classmethod
    def _sort_levels(cls, levels: tuple[float, float] | None) -> tuple[float, float] | None:
        if levels and levels[0] == levels[1]:
            raise ValueError("the two levels are the same. Give a layer, such as [0.86, 0.96]")
        return levels and (min(levels), max(levels))

    def scales(self) -> list["Scale | Sppt"]:
        """Return the pattern's own scale, and then the further ones."""
        return [self, *self.more_scales]


class Spdt(Sppt):
    """As for SPPT, but weaker and shorter-lived, because dynamics tendencies are larger."""

    std: float = Field(0.25, ge=0, le=2)
    """Standard deviation of r."""
    decorrelation: Duration = Field(timedelta(hours=3), gt=timedelta(0))
    """The time in which the pattern's autocorrelation falls to 1/e."""
    taper: bool = True
    """Weaken the pattern with height, by mu = exp(sigma - 1)."""


class PerturbationSettings(Section):
    """Model error in the ensemble forecast."""

    scheme: Annotated[Literal["none", "sppt", "spdt", "spht"], ANY_CASE] = "none"
    """sppt perturbs the physics tendencies, spdt the dynamics tendencies, and spht both."""
    preset: Annotated[Literal["lim2020"] | None, ANY_CASE] = None
    """lim2020 takes the paper's values for whatever `sppt` and `spdt` leave out."""
    sppt: Sppt = Sppt()
    """The pattern for physics tendencies."""
    spdt: Spdt = Spdt()
    """The pattern for dynamics tendencies."""
    physics: tuple[dict[str, Any], ...] = ()
    """Multi-physics: groups of `model` settings, which the members take in turn."""

    @model_validator(mode="before")
    @classmethod
    def _apply_preset(cls, given: Any) -> Any:
        if not isinstance(given, dict) or str(given.get("preset")).lower() != "lim2020":
            return given
        own = {name: given.get(name, {}) for name in LIM2020}
        return given | {name: LIM2020[name] | part for name, part in own.items() if isinstance(part, dict)}

    def active(self) -> dict[str, Sppt]:
        """Return the settings of the patterns that the scheme uses, under "sppt" and "spdt"."""
        patterns = {"sppt": self.sppt, "spdt": self.spdt}
        return {name: pattern for name, pattern in patterns.items() if self.scheme in (name, "spht")}
