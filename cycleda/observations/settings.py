"""Settings of where observations come from and how they are checked."""

import fnmatch
from collections.abc import Iterable
from datetime import timedelta
from operator import not_
from typing import Annotated, Any, Literal, Self

from pydantic import Field, NonNegativeFloat, PositiveFloat, field_validator, model_validator

from cycleda.base.errors import did_you_mean
from cycleda.base.section import ANY_CASE, Section, SettingError
from cycleda.base.times import Duration, Time
from cycleda.observations.columns import ReadOptions
from cycleda.observations.operators import variable_names
from cycleda.observations.qc.filters import QualityFilters
from cycleda.observations.radar.settings import RadarSettings
from cycleda.observations.satellite.settings import BiasCorrection, RadianceSettings
from cycleda.observations.stations.settings import StationBias, StationWeights
from cycleda.observations.table import RADAR, SURFACE_NAMES


class SourceSettings(ReadOptions):
    """One observation file, or one for each cycle, and what it does not say about itself."""

    path: str
    """A URL, or a path from the experiment file. {time:%Y%m%d%H} is the cycle's time, ${NAME:-default} a variable.

    In a path, * matches any part of a name.
    """


class Thinning(Section):
    """One value of a variable and platform is kept in each box."""

    horizontal_km: float = Field(20.0, ge=0)
    """The side of a box, which for motion vectors is at least 200 km. 0 turns thinning off. Radars are exempt."""
    platform_km: dict[Annotated[str, ANY_CASE], NonNegativeFloat] = Field(default_factory=dict)
    """Platform -> the side of its boxes, in place of horizontal_km."""
    vertical_hpa: float = Field(25.0, gt=0)
    """The depth of a box."""
    superobs: bool = False
    """Use the mean of each box, and not its best value."""

    def side_km(self, platform: str) -> float:
        """Return the side of a platform's boxes, or 0 if it is not thinned."""
        usual = max(self.horizontal_km, 200) if platform == "amv" and self.horizontal_km else self.horizontal_km
        return self.platform_km.get(platform.lower(), 0 if platform == RADAR else usual)


class Domain(Section):
    """A box in degrees north and east. It runs eastward from `west`, across 0 or 180 degrees if need be."""

    south: float = Field(-90.0, ge=-90, le=90)
    """The southern edge."""
    north: float = Field(90.0, ge=-90, le=90)
    """The northern edge."""
    west: float = Field(-180.0, ge=-180, le=360)
    """The western edge."""
    east: float = Field(180.0, ge=-180, le=360)
    """The eastern edge."""

    @model_validator(mode="after")
    def _check_area(self) -> Self:
        if self.south >= self.north:
            raise SettingError("south", f"{self.south:g} is not south of north, {self.north:g}. Swap or correct them.")
        if self.west == self.east:
            raise SettingError("east", "it equals west. Leave both out to keep every longitude.")
        return self


class Block(Section):
    """Values that match every key given are not used. Names may be patterns, and a bare one is a station."""

    station: str | None = None
    """An id, or a pattern such as 724*."""
    platform: Annotated[str, ANY_CASE] | None = None
    """A platform, such as ship."""
    variable: Annotated[str, ANY_CASE] | None = None
    """A variable, such as t."""
    start: Time | None = None
    """The first time that is blocked."""
    end: Time | None = None
    """The last time that is blocked."""

    @model_validator(mode="before")
    @classmethod
    def _parse_station(cls, given: Any) -> Any:
        return {"station": str(given)} if isinstance(given, str | int) else given

    @model_validator(mode="after")
    def _check_block(self) -> Self:
        if not (self.station or self.platform or self.variable):
            raise SettingError("station", "it is missing. Name a station, a platform or a variable to block.")
        if self.variable and not fnmatch.filter(variable_names(), self.variable):
            _require_variables((self.variable,), "variable.")
        if self.start and self.end and self.end < self.start:
            raise SettingError("end", "it is before start. Swap or correct them.")
        return self


class Withholding(Section):
    """Stations kept out of the analysis, to verify it."""

    fraction: float = Field(0.0, ge=0, le=1)
    """About this share of stations, chosen by a hash of their ids, so it is the same ones in every cycle and run."""
    stations: tuple[str, ...] = ()
    """These stations as well."""


class Huber(Section):
    """A value that the analysis cannot fit pulls at it with a bounded force, and not in proportion to its residual."""

    threshold: float = Field(1.5, gt=0)
    """The residual, in errors, beyond which the cost grows linearly. Radars are exempt."""


class ObservationSettings(Section):
    """Observations and their quality control."""

    sources: tuple[SourceSettings, ...] = ()
    """The files to read."""
    when_missing: Annotated[Literal["fail", "continue"], ANY_CASE] = "fail"
    """What a cycle does when one of its own files is absent at the cut-off."""
    window: Duration | None = Field(None, gt=timedelta(0))
    """The span of time, centred on the cycle, whose observations are used. By default, the interval between cycles."""
    variables: tuple[Annotated[str, ANY_CASE], ...] | None = None
    """The variables to use. By default, all but z, which repeats what a sounding's t and ps say."""
    domain: Domain | None = None
    """Nothing outside this box is used."""
    block: tuple[Block, ...] = ()
    """Stations, platforms or variables that are known to be bad."""
    filters: QualityFilters = ()
    """Further checks from installed packages, in order: each a name, or `kind` and its settings."""
    top_hpa: float = Field(100.0, ge=0)
    """Nothing above this level is used."""
    bottom_hpa: float = Field(1100.0, gt=0)
    """No upper-air value below this level is used."""
    errors: dict[str, dict[str, PositiveFloat | dict[PositiveFloat, PositiveFloat]]] = Field(default_factory=dict)
    """Platform -> variable -> standard deviation in SI units, or hPa -> the same. Replaces the file's and ours."""
    representativeness: dict[str, PositiveFloat] = Field(default_factory=dict)
    """Variable -> standard deviation in SI units of what the grid cannot resolve. Added in quadrature.

    Without a figure for q, that of rh applies to it as a share of saturation. The same holds in `errors`.
    """
    error_factors: dict[str, dict[str, PositiveFloat]] = Field(default_factory=dict)
    """Platform -> variable -> a factor on the whole error. `cycleda tune` estimates them."""
    range_check: bool = True
    """Reject values that cannot occur in nature."""
    terrain_gap_m: float = Field(300.0, gt=0, le=3000)
    """Reject surface values that would be corrected over more height than this to meet the model's ground."""
    background_check_sigmas: float | None = Field(5.0, gt=0)
    """Reject departures beyond this many times sqrt(error^2 + spread^2). null turns the check off."""
    buddy_check_sigmas: float | None = Field(5.0, gt=0)
    """Reject departures that differ from their neighbours' by this many standard deviations. null turns it off."""
    huber: Huber | None = Field(None, exclude_if=not_)
    """Weigh values by the Huber norm. {} takes the defaults."""
    station_bias: StationBias | None = Field(None, exclude_if=not_)
    """Correct each surface station's bias by hour of day. {} takes the defaults."""
    station_weights: StationWeights | None = Field(None, exclude_if=not_)
    """Down-weight the stations that stay bad. {} takes the defaults."""
    thinning: Thinning = Thinning()
    """Dense observations are thinned, because their errors are not independent."""
    withhold: Withholding = Withholding()
    """Stations that only verify."""
    radar: RadarSettings = RadarSettings()
    """How radar values are assimilated."""
    radiances: RadianceSettings | None = Field(None, exclude_if=not_)
    """Assimilate satellites' brightness temperatures. {} takes the defaults."""

    @property
    def bias_correction(self) -> BiasCorrection | None:
        """The settings of the radiances' bias correction, if the analyses make one."""
        return self.radiances.bias_correction if self.radiances else None

    @property
    def carried_estimates(self) -> dict[str, BiasCorrection | StationBias | StationWeights]:
        """The settings of what each analysis learns of the observations for the next, by the stem of its file."""
        every = {"bias": self.bias_correction, "station_bias": self.station_bias}
        return {name: one for name, one in (every | {"station_weights": self.station_weights}).items() if one}

    @model_validator(mode="after")
    def _check_radiance_thinning(self) -> Self:
        if "radiance" in self.thinning.platform_km and self.radiances:
            raise SettingError("thinning.platform_km.radiance", "spots are thinned by radiances.thinning_km. Set that.")
        return self

    def wants(self, variable: str) -> bool:
        """Tell whether `variables` selects this one."""
        return variable != "z" if self.variables is None else variable.lower() in self.variables

    @field_validator("variables")
    @classmethod
    def _check_variables(cls, given: tuple[str, ...] | None) -> object:
        _require_variables(given or (), "")
        return given

    @field_validator("representativeness")
    @classmethod
    def _check_unresolved_variables(cls, given: dict[str, float]) -> object:
        _require_variables((name for name in given if name not in SURFACE_NAMES.values()), "")
        return given

    @field_validator("errors", "error_factors")
    @classmethod
    def _check_error_variables(cls, given: dict[str, dict[str, object]]) -> object:
        for platform, variables in given.items():
            _require_variables(variables, f"{platform}.")
        return given


def _require_variables(names: Iterable[str], parent: str) -> None:
    """Channels and DART's own types, which only a file can define, have an underscore in their names."""
    for name in names:
        if name not in variable_names() and "_" not in name:
            raise SettingError(parent + name, f"there is no such variable. {did_you_mean(name, variable_names())}")
