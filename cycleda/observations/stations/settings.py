"""Settings of the estimates that are kept for each station."""

from datetime import timedelta

from pydantic import Field

from cycleda.base.section import Section
from cycleda.base.times import Duration


class StationBias(Section):
    """Each surface station's bias by hour of day, in t, q, rh, u, v, ps and mslp."""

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
