"""Settings of the estimates that are kept for each station."""

from datetime import timedelta
from typing import Annotated, Literal

from pydantic import Field

from cycleda.base.section import ANY_CASE, Section
from cycleda.base.times import Duration

Variable = Annotated[Literal["t", "q", "rh", "u", "v", "ps", "mslp"], ANY_CASE]


class StationBias(Section):
    """Each surface station's bias by hour of day."""

    variables: tuple[Variable, ...] = Field(("t", "q", "rh", "u", "v", "ps", "mslp"), min_length=1)
    """The variables to correct."""
    tides: bool = False
    """Let the bias of pressure vary by hour too. By default it is constant, as a model can carry the tides."""
    memory: Duration = Field(timedelta(days=10), gt=timedelta(0))
    """The time in which a departure's weight falls by a factor of e."""
    path: str | None = None
    """The station_bias.nc of an earlier analysis to start from. By default every station starts without a bias."""


class StationWeights(Section):
    """Stations that keep contradicting the model and their neighbours lose weight, until they recover."""

    sigmas: float = Field(2.5, gt=0)
    """A value is bad if it is this many standard deviations from the background, the analysis and its neighbours."""
    memory: Duration = Field(timedelta(days=5), gt=timedelta(0))
    """The time in which a cycle's part in a station's record falls by a factor of e."""
    path: str | None = None
    """The station_weights.nc of an earlier analysis to start from. By default every station starts with full weight."""
