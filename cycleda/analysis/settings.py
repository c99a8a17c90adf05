"""Settings of the analysis."""

from typing import Annotated, Literal

from pydantic import Field, field_validator

from cycleda.base.section import ANY_CASE, Section


class Localization(Section):
    """How an observation's weight falls with distance. It is zero beyond 2 sqrt(10/3) sigma."""

    taper: Annotated[Literal["gaussian", "gaspari_cohn"], ANY_CASE] = "gaussian"
    """The shape. Gaspari and Cohn's half-width is sqrt(10/3) sigma, so the two shapes nearly agree."""
    sigma_km: float = Field(700.0, gt=0)
    """The horizontal width, along the surface."""
    sigma_ln_p: float | None = Field(0.25, gt=0)
    """The vertical width, in the natural logarithm of pressure. null turns vertical localization off."""


class AnalysisSettings(Section):
    """How observations correct the ensemble."""

    method: Annotated[str, ANY_CASE] = "letkf"
    """letkf, or none for an ensemble that runs free."""
    localization: Localization = Localization()
    """How far an observation reaches."""
    rtps: float = Field(0.9, ge=0, le=1.5)
    """Relaxation to prior spread: the share of the spread removed by the analysis that is put back."""
    inflation: float = Field(1.0, ge=1, le=3)
    """A factor on the analysis perturbations, after RTPS."""

    @field_validator("method")
    @classmethod
    def _registered(cls, method: str) -> str:
        from cycleda.analysis import METHODS

        METHODS.require(method)
        return method
