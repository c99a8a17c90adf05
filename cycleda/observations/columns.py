"""How to read an observation file: the options, and the mapping from a table's columns to quantities and units."""

import codecs
import re
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, ConfigDict, Field, field_validator, model_validator

from cycleda.base.errors import InputError, did_you_mean
from cycleda.base.section import Section, SettingError
from cycleda.base.times import Time
from cycleda.base.units import find_conversion, list_units, normalise_unit
from cycleda.base.zones import load_zone, parse_zone
from cycleda.observations.radar.settings import VolumeOptions

# What a column can hold -> its kind of unit, or None if it takes no unit.
QUANTITIES: dict[str, str | None] = {
    **dict.fromkeys(("time", "date", "year", "month", "day", "hour", "minute", "station", "wmo", "platform")),
    **dict.fromkeys(("latitude", "longitude", "wind_direction"), "angle"),
    **dict.fromkeys(("pressure", "ps", "mslp", "altimeter"), "pressure"),
    **dict.fromkeys(("height", "elevation", "z"), "length"),
    **dict.fromkeys(("t", "dewpoint"), "temperature"),
    "dewpoint_depression": "temperature difference",
    "rh": "fraction",
    **dict.fromkeys(("q", "mixing_ratio"), "mass ratio"),
    **dict.fromkeys(("u", "v", "wind_speed"), "speed"),
    **dict.fromkeys(("precip", "tpw"), "water depth"),
    **dict.fromkeys(("variable", "value", "error", "flag")),
}

HEMISPHERES = {
    "latitude": {"n": 1, "north": 1, "s": -1, "south": -1},
    "longitude": {"e": 1, "east": 1, "w": -1, "west": -1},
}
_FACTORS = {"tenth": 0.1, "hundredth": 0.01, "ten": 10.0}
# YAML makes numbers of codes, and one code needs no list.
Flags = Annotated[
    tuple[str, ...],
    BeforeValidator(lambda given: [str(flag) for flag in (given if isinstance(given, list | tuple) else [given])]),
]


def find_hemisphere(quantity: str, unit: str | None) -> int | None:
    """Return 1 if a unit such as degrees_north or °E names a positive hemisphere, -1 for a negative one, or None."""
    pattern = r"(?:dd|(?:dec|decimal)?deg)?,?(?:\+|positive)?([a-z]+?)(?:\+|positive)?"
    found = re.fullmatch(pattern, normalise_unit(unit or ""))
    return HEMISPHERES.get(quantity, {}).get(found[1]) if found else None


def _find_column_conversion(quantity: str, kind: str, unit: str) -> tuple[float, float] | None:
    if quantity in HEMISPHERES:
        if side := find_hemisphere(quantity, unit):
            return side, 0
        if normalise_unit(unit) in ("x", "y", "dd", "decimaldeg", "wgs84", "0-360", "-180-180"):
            return 1, 0
    if quantity == "wind_direction" and normalise_unit(unit) in (
        "compass",
        "cardinal",
        "degn",
        "from",
        "degfrom",
        "degfromnorth",
        "0-360",
    ):
        return 1, 0
    if found := find_conversion("inHg" if quantity == "altimeter" and unit in ("in", "inches") else unit, kind):
        return found
    scaled = re.fullmatch(r"(?:(0?\.0*1|10)(?:'?s)?|(tenth|hundredth|ten)s?)[ _]*(?:of )?(?:an? )?(\D.*)", unit, re.I)
    if scaled and (found := find_conversion(scaled[3], kind)):
        return found[0] * float(scaled[1] or _FACTORS[scaled[2].casefold()]), found[1]
    return None


def column_conversion(quantity: str, unit: str | None) -> tuple[float, float]:
    """Return the scale and offset that take a column to the observation table's unit.

    Args:
        quantity: A key of QUANTITIES.
        unit: As the user or the file spells it. Only angles have a default unit. It may have a factor, as 0.1 degC
            has, or a hemisphere, as degrees_west has.

    Raises:
        InputError: The unit is missing or unknown, or the quantity takes none.
    """
    kind = QUANTITIES[quantity]
    if unit is None and kind in (None, "angle"):
        return 1, 0
    if kind is None:
        raise InputError(f"'{quantity}' takes no unit. Leave the unit out.")
    if unit is not None and (found := _find_column_conversion(quantity, kind, unit)):
        return found
    problem = f"'{quantity}' needs a unit" if unit is None else f"'{unit}' is not a unit of {kind}"
    raise InputError(f"{problem}. Write {{name: COLUMN, unit: UNIT}} with one of: {', '.join(list_units(kind))}.")


class Column(Section):
    """One column of a text table. A bare name stands for a column that needs no unit."""

    model_config = ConfigDict(coerce_numbers_to_str=True)

    name: str
    """The column's header. Letter case and surrounding spaces do not matter."""
    unit: str | None = None
    """The unit of its numbers, such as hPa, degC or knot."""

    @model_validator(mode="before")
    @classmethod
    def _from_name(cls, given: Any) -> Any:
        return {"name": given} if isinstance(given, str | int) else given


class StationSite(Section):
    """The one station of a table or sounding. What is given here takes the place of what the file says."""

    model_config = ConfigDict(coerce_numbers_to_str=True)

    name: str | None = None
    """Its identifier."""
    latitude: float | None = Field(default=None, ge=-90, le=90)
    """Degrees north."""
    longitude: float | None = Field(default=None, ge=-180, le=360)
    """Degrees east."""
    height_m: float | None = Field(default=None, ge=-500, le=9000)
    """The elevation of its ground above sea level."""

    @model_validator(mode="after")
    def _check_position(self) -> Self:
        if (self.latitude is None) != (self.longitude is None):
            raise SettingError("latitude" if self.latitude is None else "longitude", "it is missing. Give both.")
        return self


class ReadOptions(Section):
    """What a file does not say about itself."""

    format: str | None = None
    """The file's format, such as csv or prepbufr. By default it is recognised from the content."""
    strict: bool = False
    """Refuse a damaged file. By default its whole reports are kept, with a warning."""
    max_megabytes: float = Field(default=2000, gt=0)
    """The largest file to read, both as stored and once decompressed."""
    encoding: str | None = None
    """The encoding of text, such as cp1251. By default Unicode and Western European text are recognised."""
    separator: str | None = Field(default=None, pattern=r"^[\t -!#-/:-@|]$")
    """The character between a table's cells. By default it is recognised from the header."""
    decimal: Literal[".", ","] | None = None
    """A table's decimal mark. Needed only if its numbers can be read both ways, as 1,234 can."""
    missing: tuple[float | str, ...] = ()
    """Numbers or words that mean 'no value' in a table, such as -9999, besides empty cells, NaN and NA."""
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    """The order of day, month and year. Needed only if a table's dates can be read both ways, as 01/02/2024 can."""
    date_format: str | None = None
    """A strptime pattern for a table's times, such as %y%m%d/%H%M, or 'unix' or 'excel' for such numbers."""
    time_zone: str = "UTC"
    """The zone of a table's times that state none or no clear one, such as Europe/Madrid or UTC-5."""
    reference_time: Time | None = None
    """The time for files that hold only offsets or no time. Dates without an hour take its time of day."""
    platform: str | None = None
    """The platform of reports that name none, such as sonde or synop."""
    site: StationSite | None = None
    """The name and position of a file's one station."""
    good_flags: Flags = ()
    """The flags that mark good values in a table's quality columns, or * for all. By default 0 and words like ok."""
    columns: dict[str, Column] = Field(default_factory=dict)
    """For a table: quantity -> column, as in `t: {name: temperature_C, unit: degC}`."""
    radar: VolumeOptions = VolumeOptions()
    """For a radar volume."""

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        try:
            if name is not None:
                "a".encode(codecs.lookup(name).name)
        except (LookupError, ValueError):
            raise ValueError(f"'{name}' is not a text encoding. Use a name such as utf-8 or cp1252.") from None
        return name

    @field_validator("time_zone")
    @classmethod
    def _known_zone(cls, name: str) -> str:
        if not (parse_zone(name) or load_zone(name)):
            raise ValueError(f"'{name}' is not a time zone. Use a name such as UTC, Europe/Madrid or UTC-5.")
        return name

    @field_validator("columns")
    @classmethod
    def _known_quantities(cls, columns: dict[str, Column]) -> dict[str, Column]:
        for quantity, column in columns.items():
            if quantity not in QUANTITIES:
                raise SettingError(quantity, f"'{quantity}' is not a quantity. {did_you_mean(quantity, QUANTITIES)}")
            try:
                column_conversion(quantity, column.unit)
            except InputError as error:
                raise SettingError(quantity, str(error)) from None
        return columns
