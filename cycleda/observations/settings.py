"""Settings of where observations come from and how they are checked."""

from datetime import timedelta
from typing import Annotated, Literal

from pydantic import Field, PositiveFloat, field_validator

from cycleda.base.errors import suggestion
from cycleda.base.section import ANY_CASE, KeyProblem, Section
from cycleda.base.times import Duration
from cycleda.observations.columns import ReadOptions
from cycleda.observations.table import UNITS


class SourceSettings(ReadOptions):
    """One observation file, or one for each cycle, and what it does not say about itself."""

    path: str
    """Relative to the experiment file. {time:%Y%m%d%H} is the cycle's time; ${NAME} or ${NAME:-default} a variable."""


class Thinning(Section):
    """One value of a variable and platform is kept in each box."""

    horizontal_km: float = Field(20.0, ge=0)
    """The side of a box. 0 turns thinning off."""
    vertical_hpa: float = Field(25.0, gt=0)
    """The depth of a box."""


class Withholding(Section):
    """Stations kept out of the analysis, to verify it."""

    fraction: float = Field(0.0, ge=0, le=1)
    """About this share of stations, chosen by a hash of their ids, so it is the same ones in every cycle and run."""
    stations: tuple[str, ...] = ()
    """These stations as well."""


class ObservationSettings(Section):
    """Observations and their quality control."""

    sources: tuple[SourceSettings, ...] = ()
    """The files to read."""
    when_missing: Annotated[Literal["fail", "continue"], ANY_CASE] = "fail"
    """What a cycle does when one of its own files is absent at the cut-off."""
    window: Duration | None = Field(None, gt=timedelta(0))
    """The span of time, centred on the cycle, whose observations are used. By default, the interval between cycles."""
    variables: tuple[Annotated[str, ANY_CASE], ...] | None = None
    """The variables to use. By default, all that the model has an operator for."""
    top_hpa: float = Field(100.0, ge=0)
    """Nothing above this level is used."""
    bottom_hpa: float = Field(1100.0, gt=0)
    """No upper-air value below this level is used."""
    errors: dict[str, dict[str, PositiveFloat | dict[PositiveFloat, PositiveFloat]]] = Field(default_factory=dict)
    """Platform -> variable -> standard deviation in SI units, or hPa -> the same. Replaces the file's and ours."""
    representativeness: dict[str, PositiveFloat] = Field(default_factory=dict)
    """Variable -> standard deviation in SI units of what the grid cannot resolve. Added in quadrature."""
    range_check: bool = True
    """Reject values that cannot occur in nature."""
    background_check_sigmas: float | None = Field(5.0, gt=0)
    """Reject departures beyond this many times sqrt(error^2 + spread^2). null turns the check off."""
    thinning: Thinning = Thinning()
    """Dense observations are thinned, because their errors are not independent."""
    withhold: Withholding = Withholding()
    """Stations that only verify."""

    @field_validator("variables", "representativeness")
    @classmethod
    def _known_variables(cls, given: tuple[str, ...] | dict[str, float] | None) -> object:
        _require_variables(given or (), "")
        return given

    @field_validator("errors")
    @classmethod
    def _known_error_variables(cls, given: dict[str, dict[str, object]]) -> object:
        for platform, variables in given.items():
            _require_variables(variables, f"{platform}.")
        return given


def _require_variables(names: tuple[str, ...] | dict[str, object] | dict[str, float], parent: str) -> None:
    for name in names:
        if name not in UNITS:
            raise KeyProblem(parent + name, f"there is no such variable. {suggestion(name, UNITS)}")
