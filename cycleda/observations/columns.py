"""How to read an observation file: the options, and the mapping from a table's columns to quantities and units."""

import codecs
from typing import Any, Literal
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from pydantic import ConfigDict, Field, field_validator, model_validator

from cycleda.base.errors import InputError, did_you_mean
from cycleda.base.section import Section, SettingError
from cycleda.base.times import Time
from cycleda.base.units import find_conversion, list_units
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


def column_conversion(quantity: str, unit: str | None) -> tuple[float, float]:
    """Return the scale and offset that take a column to the observation table's unit.

    Args:
        quantity: A key of QUANTITIES.
        unit: As the user or the file spells it. Only angles have a default unit.

    Raises:
        InputError: The unit is missing or unknown, or the quantity takes none.
    """
    kind = QUANTITIES[quantity]
    if unit is None and kind in (None, "angle"):
        return 1, 0
    if kind is None:
        raise InputError(f"'{quantity}' takes no unit. Leave the unit out.")
    if unit is not None and (found := find_conversion(unit, kind)):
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
                column_conversion(quantity, column.unit)
            except InputError as error:
                raise SettingError(quantity, str(error)) from None
        return columns
