"""How to read an observation file: the options, and the mapping from a table's columns to quantities and units."""

import codecs
import math
import re
from typing import Any, Literal
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from pydantic import ConfigDict, Field, field_validator, model_validator

from cycleda.base.errors import InputError, did_you_mean
from cycleda.base.section import Section, SettingError
from cycleda.base.times import Time
from cycleda.observations.radar.settings import VolumeOptions

# For each kind of quantity: spellings of a unit -> (scale, offset), with SI = scale * value + offset.
_CONVERSIONS: dict[str, dict[tuple[str, ...], tuple[float, float]]] = {
    "temperature": {
        ("K", "kelvin", "degK"): (1, 0),
        ("degC", "C", "celsius"): (1, 273.15),
        ("degF", "F", "fahrenheit"): (5 / 9, 273.15 - 32 * 5 / 9),
    },
    "temperature difference": {("K", "kelvin", "degC", "C", "celsius"): (1, 0), ("degF", "F"): (5 / 9, 0)},
    "pressure": {
        ("Pa",): (1, 0),
        ("hPa", "mb", "mbar", "millibar"): (100, 0),
        ("kPa",): (1000, 0),
        ("inHg",): (3386.389, 0),
        ("mmHg",): (133.322387, 0),
    },
    "length": {
        ("m", "gpm", "metre", "metres", "meter", "meters"): (1, 0),
        ("km",): (1000, 0),
        ("ft", "feet"): (0.3048, 0),
    },
    "speed": {
        ("m/s", "m s-1", "ms", "mps"): (1, 0),
        ("knot", "knots", "kt", "kts", "kn"): (1852 / 3600, 0),
        ("km/h", "km h-1", "kmh", "kph"): (1 / 3.6, 0),
        ("mph",): (0.44704, 0),
    },
    "angle": {
        ("degree", "degrees", "deg", "degrees_north", "degrees_east"): (1, 0),
        ("radian", "radians", "rad"): (180 / math.pi, 0),
    },
    "fraction": {("percent", "%", "pct"): (0.01, 0), ("fraction", "1"): (1, 0)},
    "mass ratio": {("kg/kg", "kg kg-1", "kgkg"): (1, 0), ("g/kg", "g kg-1", "gkg"): (0.001, 0)},
    "water depth": {
        ("mm", "kg/m2", "kg m-2"): (1, 0),
        ("cm",): (10, 0),
        ("m",): (1000, 0),
        ("inch", "in", "inches"): (25.4, 0),
    },
}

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


def _plain(unit: str) -> str:
    spelled = re.sub("[°º]", "deg", unit.casefold()).replace("_per_", "/")
    return re.sub(r"^degrees?(?=[cfk]$)", "deg", re.sub(r"[\s_*^.]", "", spelled))


def conversion(quantity: str, unit: str | None) -> tuple[float, float]:
    """The scale and offset that take a quantity to the table's unit. Only angles have a default unit."""
    kind = QUANTITIES[quantity]
    if unit is None and kind in (None, "angle"):
        return 1, 0
    if kind is None:
        raise InputError(f"'{quantity}' takes no unit. Leave the unit out.")
    for spellings, factors in _CONVERSIONS[kind].items():
        if unit is not None and _plain(unit) in map(_plain, spellings):
            return factors
    choices = ", ".join(spellings[0] for spellings in _CONVERSIONS[kind])
    problem = f"'{quantity}' needs a unit" if unit is None else f"'{unit}' is not a unit of {kind}"
    raise InputError(f"{problem}. Write {{name: COLUMN, unit: UNIT}} with one of: {choices}.")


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
    """The zone of a table's times that state none, such as Europe/Madrid."""
    reference_time: Time | None = None
    """The time for files that hold only offsets or no time. Dates without an hour take its time of day."""
    platform: str | None = None
    """The platform of reports that name none, such as sonde or synop."""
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
        try:
            if name != "UTC":
                ZoneInfo(name)
        except (ZoneInfoNotFoundError, ValueError, OSError):
            raise ValueError(f"'{name}' is not a time zone. Use a name such as UTC or Europe/Madrid.") from None
        return name

    @field_validator("columns")
    @classmethod
    def _known_quantities(cls, columns: dict[str, Column]) -> dict[str, Column]:
        for quantity, column in columns.items():
            if quantity not in QUANTITIES:
                raise SettingError(quantity, f"'{quantity}' is not a quantity. {did_you_mean(quantity, QUANTITIES)}")
            try:
                conversion(quantity, column.unit)
            except InputError as error:
                raise SettingError(quantity, str(error)) from None
        return columns
