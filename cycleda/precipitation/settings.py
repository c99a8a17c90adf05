"""Settings of the background, the gauges and the methods."""

from collections.abc import Callable
from datetime import timedelta
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, ValidationError, field_validator, model_serializer, model_validator

from cycleda.base.periods import StoredPeriod
from cycleda.base.section import ANY_CASE, Section, SettingError
from cycleda.base.times import Duration
from cycleda.base.units import find_mm_factor
from cycleda.observations.columns import Flags, ReadOptions, StationSite

Method = Annotated[Literal["hybrid", "letkf", "oi", "idw"], ANY_CASE]
Quantity = Literal["station", "date", "year", "month", "day", "precip", "latitude", "longitude", "day_ends"]
DayEnd = Annotated[Duration, Field(le=timedelta(hours=48))]
ONE_OR_MORE = BeforeValidator(lambda given: given if isinstance(given, list | tuple) else [given])


def _check_units(units: str | None) -> str | None:
    if units is not None and find_mm_factor(units) is None:
        raise ValueError(f"'{units}' is not a unit of rain. Use one such as mm, 0.1 mm, inch, m or kg m-2 s-1")
    return units


class BackgroundSettings(Section):
    """The ensemble that gives the first guess, its covariance and the grid."""

    archive: Annotated[tuple[str, ...], ONE_OR_MORE] = ()
    """Files of daily or hourly precipitation over many years, for a climatological ensemble."""
    forecast: Annotated[tuple[str, ...], ONE_OR_MORE] = ()
    """Instead of an archive, the members of a forecast of the day."""
    variable: str | None = None
    """The archive's variable, if it has several."""
    units: str | None = None
    """The archive's units, if its own are absent or wrong."""
    period: str | None = None
    """If the files do not say over what period each amount fell: such as 3h, running or running/24h."""
    days: int = Field(7, ge=0, le=60)
    """The ensemble takes this many days either side of the date."""
    years: int = Field(10, ge=1, le=100)
    """It takes them from this many years either side."""
    minimum_members: int = Field(30, ge=2)
    """An archive that gives a day fewer is too short."""
    mask: str | None = None
    """A netCDF file with one field on the same grid, such as the land fraction. Cells under 0.5 are left out."""

    _units = field_validator("units")(_check_units)

    @field_validator("period")
    @classmethod
    def _check_period(cls, period: str | None) -> str | None:
        return None if period is None else str(StoredPeriod.parse(period))

    @model_validator(mode="after")
    def _check_source(self) -> Self:
        if bool(self.archive) == bool(self.forecast):
            raise SettingError("archive", "name either an archive or a forecast")
        if self.archive and self.minimum_members > self.full_size:
            raise SettingError("minimum_members", f"days and years give at most {self.full_size} members. Lower it")
        return self

    @model_serializer(mode="wrap")
    def _omit_unset_period(self, dump: Callable[[Self], dict[str, Any]]) -> dict[str, Any]:
        """Maps that were made without the setting keep their fingerprints."""
        return {key: value for key, value in dump(self).items() if key != "period" or value}

    @property
    def full_size(self) -> int:
        """The number of members that an archive without gaps gives."""
        return 2 * self.years * (2 * self.days + 1)


class GaugeSource(Section):
    """Files of daily totals, or of shorter ones that add up to days."""

    path: str
    """CSV, GHCN-Daily, MET text or CPC's binary grids, also in gzip or zip; or netCDF grids with counts of gauges."""
    stations: str | None = None
    """The station list, unless the rows have positions."""
    units: str | None = None
    """Of a table's amounts. By default as its header says, or else mm."""
    day_ends: DayEnd | None = None
    """When the total that bears a date ends, after 00 UTC of that date. By default, when the map's day does."""
    alignment: Annotated[Literal["nearest", "share"], ANY_CASE] = "nearest"
    """A total that straddles two days goes to the one that it overlaps most, or is shared between them by time."""
    columns: dict[Quantity, str] = Field(default_factory=dict)
    """Headers that are not recognised, in either file, as in `{station: Code, precip: Regen}`."""
    trace: Annotated[tuple[str, ...], ONE_OR_MORE] = ()
    """Further words or numbers for a trace, which counts as 0."""
    missing: Annotated[tuple[str, ...], ONE_OR_MORE] = ()
    """Further words or numbers for no value."""
    encoding: str | None = None
    """As for observations."""
    separator: str | None = None
    """As for observations."""
    decimal: Literal[".", ","] | None = None
    """As for observations."""
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    """As for observations."""
    date_format: str | None = None
    """As for observations."""
    time_zone: str = "UTC"
    """As for observations."""
    site: StationSite | None = None
    """As for observations."""
    good_flags: Flags = ()
    """As for observations."""
    strict: bool = False
    """As for observations."""
    max_megabytes: float = Field(2000, gt=0)
    """As for observations."""

    _units = field_validator("units")(_check_units)

    @model_validator(mode="before")
    @classmethod
    def _from_path(cls, given: Any) -> Any:
        return {"path": given} if isinstance(given, str) else given

    @model_validator(mode="after")
    def _check_read_options(self) -> Self:
        try:
            self.read_options()
        except ValidationError as error:
            first = error.errors()[0]
            raise SettingError(str(first["loc"][0]), str(first.get("ctx", {}).get("error", first["msg"]))) from None
        return self

    def read_options(self) -> ReadOptions:
        """Return the options for the table readers.

        A reference time at midnight leaves dates without an hour as they are.
        """
        shared = self.model_dump(include=ReadOptions.model_fields.keys() - {"columns"})
        return ReadOptions.model_validate(shared | {"reference_time": "2000-01-01T00:00"})


class QualitySettings(Section):
    """Checks for gross errors."""

    maximum_mm: float = Field(1825, gt=0)
    """A larger total is rejected. The default is the world record."""
    buddy_km: float = Field(100, ge=0, le=2000)
    """A gauge is compared with its 8 nearest within this distance, if there are at least 3. 0 turns that off."""
    spike_mm: float = Field(100, gt=0)
    """A total is rejected if it exceeds four times the wettest of them by this much."""
    false_zero_mm: float = Field(25, gt=0)
    """A zero is rejected if all of them have more than this."""


class GaugeSelection(Section):
    """Which gauges a point uses."""

    gauges: int = Field(10, ge=1, le=200)
    """The most gauges that a point uses, the nearest."""
    radius_km: float = Field(1000, gt=0, le=10_000)
    """Gauges farther than this are not used."""


class HybridSettings(GaugeSelection):
    """The default method."""

    gauges: int = Field(32, ge=1, le=200)
    """The most gauges that a point uses, the nearest."""
    transform: Annotated[Literal["sqrt", "gaussian", "none"], ANY_CASE] = "sqrt"
    """Amounts are analysed as square roots, as normal scores among the members, or as they are."""
    ensemble_weight: float = Field(0.5, ge=0, le=1)
    """The ensemble's share of the covariance. The rest falls off with distance."""
    length_km: float = Field(4800, gt=0)
    """The distance over which that rest falls by a factor e."""
    noise: float = Field(0.05, ge=1e-3)
    """A gauge's error variance over the background's."""
    least_spread: float = Field(1.0, gt=0)
    """Added in quadrature to the transformed spread, so that gauges count where every member is dry."""
    variance_share: float = Field(0.5, ge=0, le=1)
    """0 maps the median, which is closest on a day but too dry in sum. 1 maps nearly the mean."""


class LetkfSettings(GaugeSelection):
    """Muto and Kotsuki's method. The defaults are theirs."""

    error_factor: float = Field(1, ge=1e-3)
    """A factor on the error variance, ln(1 + max(total, 1))."""


class OiSettings(GaugeSelection):
    """Optimal interpolation."""

    gauges: int = Field(16, ge=1, le=200)
    """The most gauges that a point uses, the nearest."""
    length_km: float = Field(600, gt=0)
    """The distance over which the correlation falls by a factor e."""
    noise: float = Field(0.05, ge=1e-3)
    """A gauge's error variance over the background's."""
    ratio_power: float = Field(1, ge=0, le=1)
    """0 interpolates differences from the first guess, and 1 ratios to it, as NOAA's CPC does. With a forecast, 0."""


class IdwSettings(GaugeSelection):
    """Inverse distance weighting."""

    power: float = Field(2, gt=0, le=10)
    """Weights fall with this power of the distance."""


class MethodSettings(Section):
    """How gauges correct the first guess."""

    method: Method = "hybrid"
    """hybrid, letkf, oi or idw."""
    hybrid: HybridSettings = HybridSettings()
    """The default method."""
    letkf: LetkfSettings = LetkfSettings()
    """Muto and Kotsuki's method."""
    oi: OiSettings = OiSettings()
    """Optimal interpolation."""
    idw: IdwSettings = IdwSettings()
    """Inverse distance weighting."""


class CrossValidation(Section):
    """Each gauge is estimated from the others."""

    methods: Annotated[tuple[Method, ...], ONE_OR_MORE] = ("hybrid", "letkf", "oi", "idw")
    """The methods to score, besides the map's own."""
    beyond_km: float = Field(0, ge=0, le=1000)
    """Gauges within this distance of the one that is estimated are withheld with it."""
