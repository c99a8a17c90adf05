"""What every reader shares: the file that it is given, and the step from reports to rows of the table."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from cycleda.base.errors import InputError, InputWarning
from cycleda.base.thermodynamics import LAPSE_RATE, saturation_vapour_pressure, specific_humidity
from cycleda.observations.columns import ReadOptions
from cycleda.observations.table import OK, PROVIDER, empty_table, make_table

# An impossible direction or speed gives plausible components, so no later check could find it.
IMPOSSIBLE_WIND = "range"


@dataclass
class Damage:
    """The first fault in a file, and how much was lost to all of them."""

    place: str
    cause: str
    unit: str
    count: int = 0
    faults: int = 0


@dataclass
class Source:
    """One file, decompressed, with its name for messages."""

    name: str
    data: bytes = field(repr=False)
    options: ReadOptions = field(default_factory=ReadOptions)
    cut_off: bool = False  # the archive that held it ended early
    damage: Damage | None = None

    def error(self, message: str) -> InputError:
        """The error to raise when nothing can be read. The message gives the cause and the remedy."""
        return InputError(f"{self.name}: {message}")

    def warn(self, message: str) -> None:
        """Tell of something that is sound but was not used."""
        warnings.warn(f"{self.name}: {message}", InputWarning, stacklevel=2)

    def damaged(self, place: str, cause: str, count: int = 1, unit: str = "report") -> None:
        """Note that `count` reports at `place` ("line 12", "byte 4096") are left out, or refuse them if strict."""
        if self.options.strict:
            raise self.error(f"{place}: {cause}. Replace the file, or turn 'strict' off to keep its whole reports.")
        self.damage = self.damage or Damage(place, cause, unit)
        self.damage.count += count
        self.damage.faults += 1

    def report_damage(self) -> None:
        """Issue the one warning for all the damage noted. `read_observations` calls this after the reader."""
        if self.damage is None:
            return
        damage, self.damage = self.damage, None
        others = f" (the first of {damage.faults} faults)" if damage.faults > 1 else ""
        lost = f"Left out {pluralise(damage.count, damage.unit)} and kept the rest" if damage.count else "Kept the rest"
        self.warn(f"{damage.place}: {damage.cause}{others}. {lost}; 'strict' refuses such a file.")


class Reader(Protocol):
    """One file format."""

    def recognises(self, data: bytes) -> bool:
        """Whether a whole, decompressed file is in this format. It is quick and never raises."""

    def read(self, source: Source) -> pd.DataFrame:
        """The file's observation table."""


def pluralise(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def join_tables(tables: list[pd.DataFrame]) -> pd.DataFrame:
    filled = [table for table in tables if len(table)]
    return pd.concat(filled, ignore_index=True) if filled else empty_table()


def station_pressure(altimeter: ArrayLike, elevation: ArrayLike) -> NDArray[np.float64]:
    """Undo an altimeter setting A in the ICAO atmosphere: p^n = A^n - p0^n L h / T0, with n = 0.190263."""
    n = 0.190263
    with np.errstate(all="ignore"):
        base = np.maximum(altimeter, 0.0) ** n - 101325**n * LAPSE_RATE * np.asarray(elevation) / 288.15
        return np.maximum(base, 0.0) ** (1 / n)


@dataclass(frozen=True)
class _Values:
    value: NDArray[np.float64]
    error: NDArray[np.float64]
    rejected: NDArray[np.bool_]

    def otherwise(self, other: "_Values") -> "_Values":
        absent = np.isnan(self.value)
        return _Values(
            np.where(absent, other.value, self.value),
            np.where(absent, other.error, self.error),
            np.where(absent, other.rejected, self.rejected),
        )


def build_rows(
    values: Mapping[str, ArrayLike],
    *,
    time: Any,
    latitude: ArrayLike,
    longitude: ArrayLike,
    station: Any = "",
    platform: Any = "unknown",
    pressure: ArrayLike = np.nan,
    height: ArrayLike = np.nan,
    errors: Mapping[str, ArrayLike] | None = None,
    rejected: Mapping[str, ArrayLike] | None = None,
    extra: Mapping[str, ArrayLike] | None = None,
) -> pd.DataFrame:
    """Turn levels into rows, in the order of the levels. A surface report is one level.

    Each array has one entry per level; all but those in `values` may be scalars. `values` is in SI units, with NaN
    where nothing was reported. Its keys are the table's variables, or `dewpoint`, `wind_direction` (degrees) and
    `wind_speed`. `errors` and `rejected` (by the provider) have the same keys, and pass to what is derived from them.

    - A level gives one humidity: q if reported or if dew point and pressure are known, and otherwise rh.
    - `z` is geopotential height. It makes a row only where `pressure` is known, and stands in for an unknown `height`.
    - `ps` stands in for an unknown `pressure`.
    """
    if not values:
        return empty_table()
    size = np.size(next(iter(values.values())))

    def spread(given: ArrayLike, dtype: type = float) -> NDArray[Any]:
        return np.broadcast_to(np.asarray(given, dtype=dtype), size)

    def reported(name: str) -> _Values:
        error, bad = (errors or {}).get(name, np.nan), (rejected or {}).get(name, False)
        return _Values(spread(values.get(name, np.nan)), spread(error), spread(bad, bool))

    pressure, height = spread(pressure), spread(height)
    found = {name: reported(name) for name in values if name not in ("dewpoint", "wind_direction", "wind_speed")}
    if "z" in found:
        z = found["z"]
        height = np.where(np.isnan(height), z.value, height)
        found["z"] = _Values(np.where(np.isnan(pressure), np.nan, z.value), z.error, z.rejected)
    if "ps" in found:
        pressure = np.where(np.isnan(pressure), found["ps"].value, pressure)
    impossible = {}
    with np.errstate(all="ignore"):
        if values.keys() & {"q", "rh", "dewpoint"}:
            found["q"], found["rh"] = _humidity(*map(reported, ("q", "rh", "dewpoint", "t")), pressure=pressure)
        if "wind_speed" in values:
            direction, speed = reported("wind_direction"), reported("wind_speed")
            wrong = (speed.value < 0) | ((speed.value > 0) & (np.abs(direction.value - 180) > 180))
            for name, component in zip("uv", _wind(direction, speed), strict=True):
                impossible[name] = wrong & np.isnan(reported(name).value)
                found[name] = reported(name).otherwise(component)
    if not found:
        return empty_table()

    present = ~np.isnan(np.stack([part.value for part in found.values()], axis=1))
    level, variable = np.nonzero(present)

    def gather(parts: list[NDArray[Any]]) -> NDArray[Any]:
        return np.stack(parts, axis=1)[present]

    flag = 2 * gather([spread(impossible.get(name, False), bool) for name in found])
    flag[gather([part.rejected for part in found.values()])] = 1
    return make_table(
        time=time if np.ndim(time) == 0 else pd.DatetimeIndex(pd.to_datetime(time, utc=True))[level],
        latitude=spread(latitude)[level],
        longitude=spread(longitude)[level],
        pressure=pressure[level],
        height=height[level],
        station=_text_at(station, level),
        platform=_text_at(platform, level),
        variable=_text_at(list(found), variable),
        value=gather([part.value for part in found.values()]),
        error=gather([part.error for part in found.values()]),
        flag=_text_at([OK, PROVIDER, IMPOSSIBLE_WIND], flag),
        **{name: np.broadcast_to(np.asarray(column), size)[level] for name, column in (extra or {}).items()},
    )


def _text_at(text: Any, index: NDArray[Any]) -> Any:
    return text if isinstance(text, str) else pd.array(text, dtype="str").take(index)


def _humidity(
    q: _Values, rh: _Values, dewpoint: _Values, t: _Values, *, pressure: NDArray[np.float64]
) -> tuple[_Values, _Values]:
    """An error in relative humidity becomes one in q through the saturation value."""
    vapour, saturation = saturation_vapour_pressure(dewpoint.value), saturation_vapour_pressure(t.value)
    q_error = np.where(np.isnan(q.error), rh.error * specific_humidity(saturation, pressure), q.error)
    q = q.otherwise(_Values(specific_humidity(vapour, pressure), q_error, dewpoint.rejected))
    rh = rh.otherwise(_Values(vapour / saturation, rh.error, dewpoint.rejected | t.rejected))
    return q, _Values(np.where(np.isnan(q.value), rh.value, np.nan), rh.error, rh.rejected)


def _wind(direction: _Values, speed: _Values) -> tuple[_Values, _Values]:
    """u = -s sin(d) and v = -s cos(d). A calm needs no direction."""
    angle = np.radians(np.where(speed.value == 0, 0, direction.value))
    rejected = direction.rejected | speed.rejected
    u, v = 0 - speed.value * np.sin(angle), 0 - speed.value * np.cos(angle)
    return _Values(u, speed.error, rejected), _Values(v, speed.error, rejected)
