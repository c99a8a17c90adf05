"""Settings of how radar volumes are read and assimilated, and of the radars of a twin experiment."""

from typing import Annotated, Literal

from pydantic import ConfigDict, Field, field_validator

from cycleda.base.section import ANY_CASE, Section

# The operational scan of NEXRAD in rain, VCP 11.
_ELEVATIONS = (0.5, 1.45, 2.4, 3.35, 4.3, 5.25, 6.2, 7.5, 8.7, 10.0, 12.0, 14.0, 16.7, 19.5)


class RadarSettings(Section):
    """How radial velocity and reflectivity are assimilated. `observations.variables` says which of them are."""

    reflectivity: Annotated[Literal["retrieved", "direct"], ANY_CASE] = "retrieved"
    """Assimilate the rain, snow and graupel that it implies, or dBZ themselves, which suits only the LETKF."""
    humidity: bool = True
    """With retrieval, also moisten the air in echoes of 25 dBZ or more above the cloud base."""
    no_echo: Annotated[Literal["against_rain", "everywhere", "never"], ANY_CASE] = "against_rain"
    """Where "no echo" is assimilated: where a member has precipitation, everywhere or never."""
    strongest_dbz: float = Field(55.0, gt=0, le=65)
    """Stronger echoes, which are mostly of hail, are retrieved as if they had this strength."""
    velocity_departure: float | None = Field(40.0, gt=0)
    """Reject radial velocities this many m/s from the background, in place of the usual check. null keeps all."""


class RadarSite(Section):
    """Where a radar stands."""

    model_config = ConfigDict(coerce_numbers_to_str=True)

    latitude: float = Field(ge=-90, le=90)
    """Degrees north."""
    longitude: float = Field(ge=-180, le=360)
    """Degrees east."""
    height_m: float | None = Field(None, ge=-500, le=9000)
    """The antenna's height above sea level. By default a file's own, or 0 for a simulated radar."""
    name: str | None = None
    """What the table gives as its station."""


class VolumeOptions(Section):
    """How a radar volume becomes superobs, and what its file may not say."""

    spacing_km: float = Field(6.0, ge=0.25, le=100)
    """The side of a superob's box. Make it the analysis grid's spacing, or a multiple."""
    layer_m: float = Field(500.0, ge=50)
    """The depth of a box."""
    range_km: float = Field(150.0, gt=2, le=500)
    """Gates beyond this range are left out."""
    clean: bool = True
    """Remove clutter, noise and speckle."""
    unfold: bool = True
    """Unfold velocities, unless the provider has."""
    site: RadarSite | None = None
    """The radar's position, in place of the file's."""
    nyquist_velocity: float | None = Field(None, ge=1, le=200)
    """In m/s, in place of the file's."""
    blank_gates: Annotated[Literal["missing", "no_echo"], ANY_CASE] | None = None
    """What blank gates mean in a file that has one mark for both. By default missing, with a warning."""
    reflectivity_field: str | None = None
    """The file's name for reflectivity. By default a usual one, and the cleaned field if there is one."""
    velocity_field: str | None = None
    """The same for radial velocity. By default the field as measured."""


class SimulatedRadars(Section):
    """Radars that scan the nature run."""

    sites: tuple[RadarSite, ...] = Field(min_length=1, max_length=100)
    """Their positions, as {latitude, longitude, height_m, name}."""
    elevations: tuple[Annotated[float, Field(ge=-2, le=80)], ...] = Field(_ELEVATIONS, min_length=1, max_length=100)
    """The sweeps' angles in degrees."""
    range_km: float = Field(150.0, gt=0, le=500)
    """How far each radar sees."""
    spacing_km: float = Field(6.0, ge=0.5)
    """The distance between columns of values."""
    layer_m: float = Field(500.0, gt=0)
    """A column has at most one value in each layer of this depth."""
    velocity_error: float = Field(2.0, gt=0)
    """The standard deviation of the noise on radial velocity, in m/s."""
    reflectivity_error: float = Field(5.0, gt=0)
    """The same for echoes, in dB. "No echo" has no noise."""
    velocity_above_dbz: float | None = 5.0
    """Velocity is measured only in echoes stronger than this. null measures it in clear air too."""

    @field_validator("sites")
    @classmethod
    def _check_names(cls, sites: tuple[RadarSite, ...]) -> tuple[RadarSite, ...]:
        names = [site.name for site in sites if site.name]
        if twice := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"two radars are called '{twice[0]}'. Give each its own name.")
        return sites
