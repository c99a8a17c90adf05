"""Settings of how radiances are assimilated, and of the satellites of a twin."""

import re
from collections.abc import Iterable, Mapping
from typing import Annotated, Literal, Self

from pydantic import Field, PositiveFloat, field_validator, model_validator

from cycleda.base.errors import did_you_mean
from cycleda.base.section import ANY_CASE, Section, SettingError
from cycleda.observations.satellite.names import name_instrument
from cycleda.observations.satellite.sensor import SENSORS

_Instrument = Annotated[str, ANY_CASE]


class BiasCorrection(Section):
    """Each satellite's channel has a bias that is a sum of predictors, whose coefficients every analysis updates."""

    memory: float = Field(5000.0, gt=0)
    """The previous cycle's coefficients weigh as much as this many observations of their channel."""
    air_mass: bool = True
    """Beside a constant and the scan position, predict from the mean temperatures of 1000-300 and 200-50 hPa."""
    anchors: tuple[Annotated[Literal["sonde", "aircraft"], ANY_CASE], ...] = ("sonde",)
    """The platforms whose temperatures tell a bias of the analysis from that of a channel. [] leaves that step out."""
    path: str | None = None
    """The bias.nc of an earlier analysis to start from. By default a channel starts from its first departures."""


class RadianceSettings(Section):
    """Brightness temperatures. An instrument is a sensor, as amsua, or one satellite's by WMO number, as amsua-223."""

    channels: dict[_Instrument, tuple[int, ...]] = Field(default_factory=dict)
    """Instrument -> the channels to assimilate, in place of the sensor's usual ones."""
    passive: dict[_Instrument, tuple[int, ...]] = Field(default_factory=dict)
    """Instrument -> the channels that are monitored and corrected, but not assimilated, in place of the usual ones."""
    dead: dict[_Instrument, tuple[int, ...]] = Field(default_factory=dict)
    """Instrument -> the channels that have failed."""
    errors: dict[_Instrument, dict[int, PositiveFloat]] = Field(default_factory=dict)
    """Instrument -> channel -> standard deviation in K. Replaces the file's and ours."""
    thinning_km: float = Field(150.0, ge=0)
    """One spot of each instrument is kept in a box of this side. 0 keeps all."""
    max_share_above_top: float = Field(0.06, gt=0, le=1)
    """Reject a value with more of its weighting function than this above the model's top level."""
    max_sea_transmittance: float = Field(0.15, gt=0, le=1)
    """Reject a value over open sea if more than this share of the surface's radiation reaches the satellite."""
    max_land_transmittance: float = Field(0.03, gt=0, le=1)
    """The same over land, coasts and seas that may have ice."""
    store_unused: bool = True
    """false keeps the rows flagged thinned, excluded, cloud, rain or scan_edge out of the stored tables."""
    bias_correction: BiasCorrection | None = BiasCorrection()
    """Variational bias correction. null turns it off."""

    @field_validator("channels", "passive", "dead", "errors")
    @classmethod
    def _check_instruments(cls, given: Mapping[str, Iterable[int]]) -> object:
        for instrument, channels in given.items():
            _require_channels(re.sub(r"-[1-9]\d*$", "", instrument), channels, instrument)
        return given

    @model_validator(mode="after")
    def _check_overlap(self) -> Self:
        for instrument, channels in self.passive.items():
            if both := sorted(set(channels) & set(self.channels.get(instrument, ()))):
                raise SettingError(f"passive.{instrument}", f"channel {both[0]} is in `channels` too. Keep one.")
        return self

    def find_role(self, sensor: str, satellite: int, channel: int) -> str | None:
        """Return `dead`, `passive` or `used` for a channel, or None if it is left out.

        What is set for one satellite comes before what is set for its sensor, and that before the sensor's defaults.
        """
        keys, usual = (name_instrument(sensor, satellite), sensor), SENSORS[sensor]
        if any(channel in self.dead.get(key, ()) for key in keys):
            return "dead"
        choices = {"passive": [*map(self.passive.get, keys), usual.passive]}
        choices["used"] = [*map(self.channels.get, keys), usual.used]
        ranks = {}
        for role, lists in choices.items():
            rank, chosen = next((rank, chosen) for rank, chosen in enumerate(lists) if chosen is not None)
            if channel in chosen:
                ranks[role] = rank
        return min(ranks, key=ranks.__getitem__, default=None)

    def find_error(self, sensor: str, satellite: int, channel: int) -> float | None:
        """Return the error in K that `errors` gives a channel, if it gives one."""
        own = self.errors.get(name_instrument(sensor, satellite), {})
        return own.get(channel, self.errors.get(sensor, {}).get(channel))


class SimulatedSatellite(Section):
    """A sounder in a sun-synchronous orbit 830 km high, under a clear sky."""

    sensor: Annotated[str, ANY_CASE] = "amsua"
    """amsua, mhs, atms, or one from an installed package."""
    satellite: int = Field(223, ge=1, le=1022)
    """The WMO's number for it."""
    ascending_hour: float = Field(13.5, ge=0, lt=24)
    """The local time at which it crosses the equator northwards."""
    scan_seconds: float = Field(80.0, ge=1, le=3600)
    """The time between the scans that are simulated."""
    channels: tuple[int, ...] | None = Field(None, min_length=1)
    """The channels that are simulated. By default, those that are usually assimilated."""
    bias: tuple[float, ...] = ()
    """Every channel's bias in K is b0 + b1 x + b2 x^2 + ..., where x runs from -1 to 1 along the scan."""

    @model_validator(mode="after")
    def _check_sensor(self) -> Self:
        _require_channels(self.sensor, (), "sensor")
        _require_channels(self.sensor, self.channels or (), "channels")
        return self


def _require_channels(sensor: str, channels: Iterable[int], key: str) -> None:
    if sensor not in SENSORS.names():
        raise SettingError(key, f"there is no sensor '{sensor}'. {did_you_mean(sensor, SENSORS.names())}")
    known = SENSORS[sensor].errors
    for channel in set(channels) - set(known):
        raise SettingError(key, f"{sensor} has no channel {channel}. It has {min(known)} to {max(known)}.")
