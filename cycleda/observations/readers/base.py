"""What every reader shares: the file that it is given, and the step from reports to rows of the table."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any, Protocol

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from cycleda.base.errors import InputError, warn
from cycleda.base.thermodynamics import LAPSE_RATE, saturation_vapour_pressure, specific_humidity
from cycleda.observations.columns import ReadOptions
from cycleda.observations.readers.accounts import Accounts
from cycleda.observations.table import ELEVATION, OK, PROVIDER, adopt_columns, empty_table, to_utc_index

Floats = NDArray[np.float64]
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
    """One file as a reader receives it, with the means to report what is wrong with it.

    Attributes:
        name: The file's name for messages, followed by the member's if it came from a zip archive.
        data: Its whole content, decompressed.
        options: What the user said about it.
        cut_off: The archive that held it ended early, so its last line or record may be incomplete.
        damage: What `damaged` has noted and `report_damage` has not yet reported.
        accounts: What was read and not used. `read_observations` gives its notes after the last file.
        read_beside: Given a name, returns the file of that name in the same folder or zip archive, or None.
    """

    name: str
    data: bytes = field(repr=False)
    options: ReadOptions = field(default_factory=ReadOptions)
    cut_off: bool = False  # the archive that held it ended early
    damage: Damage | None = None
    accounts: Accounts = field(default_factory=Accounts, repr=False)
    read_beside: Callable[[str], bytes | None] | None = field(default=None, repr=False)

    def error(self, message: str) -> InputError:
        """Return the error to raise when nothing can be read. The message gives the cause and the remedy."""
        return InputError(f"{self.name}: {message}")

    def warn(self, message: str) -> None:
        """Issue an `InputWarning`, under the file's name, about something that is sound but was not used."""
        warn(f"{self.name}: {message}")

    def damaged(self, place: str, cause: str, count: int = 1, unit: str = "report") -> None:
        """Note that part of the file is damaged and left out. All such notes become one warning.

        Args:
            place: Where, such as "line 12" or "byte 4096".
            cause: What is wrong there, without a full stop.
            count: How many were lost, or 0 if that is unknown.
            unit: What `count` counts, in the singular.

        Raises:
            InputError: The option `strict` is on.
        """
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
    """One file format: any object or module with these two functions.

    A package adds one under the entry-point group `cycleda.readers`. The first reader that recognises a file reads
    it, and `cycleda.testing.check_reader` tests the contract.
    """

    def recognises(self, data: bytes) -> bool:
        """Tell whether a whole, decompressed file is in this format. It must be quick and must never raise."""

    def read(self, source: Source) -> pd.DataFrame:
        """Read a file, keeping its whole reports and noting the others with `source.damaged`.

        Returns:
            The observation table in SI units, as `build_rows` makes it.

        Raises:
            InputError: Nothing can be read. `source.error` makes it.
        """


def pluralise(count: int, noun: str) -> str:
    """Return a count with its noun, such as "1 report" or "3 reports"."""
    return f"{count} {noun}{'' if count == 1 else 's'}"


def join_tables(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """Concatenate observation tables under a new index. Without any rows, the result is the empty table."""
    filled = [table for table in tables if len(table)]
    return pd.concat(filled, ignore_index=True) if filled else empty_table()


def keep_where(condition: ArrayLike, values: ArrayLike) -> Floats:
    """Return the values where the condition holds, and NaN elsewhere."""
    return np.where(condition, values, np.nan)


def first_known(*choices: Any) -> Floats:
    """Return, element by element, the first of the arrays or scalars that is not NaN."""
    return reduce(lambda found, choice: np.where(np.isnan(found), choice, found), choices)


def select_levels(filled: NDArray[np.bool_], arrays: Mapping[str, Any]) -> dict[str, Any]:
    """Flatten arrays that broadcast to [report, level], keeping the levels that are marked in `filled`."""
    return {name: np.broadcast_to(array, filled.shape)[filled] for name, array in arrays.items()}


def station_pressure(altimeter: ArrayLike, elevation: ArrayLike) -> Floats:
    """Compute station pressure in Pa from an altimeter setting A in Pa and an elevation h in m.

    p^n = A^n - p0^n L h / T0, with n = 0.190263 and the ICAO atmosphere's p0, L and T0
    """
    n = 0.190263
    with np.errstate(all="ignore"):
        base = np.maximum(altimeter, 0.0) ** n - 101325**n * LAPSE_RATE * np.asarray(elevation) / 288.15
        return np.maximum(base, 0.0) ** (1 / n)


@dataclass(frozen=True)
class Series:
    """One quantity at each level: its value (NaN if not reported), its error, and whether the provider rejected it."""

    value: Floats
    error: Floats
    rejected: NDArray[np.bool_]

    def fill_from(self, other: "Series") -> "Series":
        """Return this series, with the other's value, error and verdict wherever this one has no value."""
        absent = np.isnan(self.value)
        return Series(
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
    """Turn levels into rows of the observation table, in the order of the levels. A surface report is one level.

    Each array has one entry per level, and all but those in `values` may be scalars. A level gives one humidity: q
    if reported or if dew point and pressure are known, and otherwise rh. `z` is geopotential height, which makes a
    row only where `pressure` is known.

    Args:
        values: In SI units, with NaN where nothing was reported. The keys are the table's variables, or `dewpoint`,
            `wind_direction` (degrees) and `wind_speed`, from which humidity, u and v are derived.
        time: UTC, unless it states a zone.
        latitude: Degrees north.
        longitude: Degrees east.
        station: The station's identifier.
        platform: Such as sonde or synop.
        pressure: Pa. Where it is NaN, `ps` stands in.
        height: Metres above sea level. Where it is NaN, `z` stands in.
        errors: Standard deviations, with the keys and units of `values`. They pass to what is derived.
        rejected: Which values the provider rejected, likewise.
        extra: Further columns, by name.

    Returns:
        One row for each reported or derived value. Rejected values and impossible winds are flagged.
    """
    if not values:
        return empty_table()
    size = np.size(next(iter(values.values())))

    def broadcast(given: ArrayLike, dtype: type = float) -> NDArray[Any]:
        return np.broadcast_to(np.asarray(given, dtype=dtype), size)

    def reported(name: str) -> Series:
        error, bad = (errors or {}).get(name, np.nan), (rejected or {}).get(name, False)
        return Series(broadcast(values.get(name, np.nan)), broadcast(error), broadcast(bad, bool))

    pressure, height = broadcast(pressure), broadcast(height)
    found = {name: reported(name) for name in values if name not in ("dewpoint", "wind_direction", "wind_speed")}
    if "z" in found:
        z = found["z"]
        height = first_known(height, z.value)
        found["z"] = replace(z, value=keep_where(~np.isnan(pressure), z.value))
    if "ps" in found:
        pressure = first_known(pressure, found["ps"].value)
    impossible = {}
    with np.errstate(all="ignore"):
        if values.keys() & {"q", "rh", "dewpoint"}:
            found["q"], found["rh"] = _derive_humidity(*map(reported, ("q", "rh", "dewpoint", "t")), pressure=pressure)
        if "wind_speed" in values:
            direction, speed = reported("wind_direction"), reported("wind_speed")
            wrong = (speed.value < 0) | ((speed.value > 0) & (np.abs(direction.value - 180) > 180))
            for name, component in zip("uv", _to_wind_components(direction, speed), strict=True):
                impossible[name] = wrong & np.isnan(reported(name).value)
                found[name] = reported(name).fill_from(component)
    if not found:
        return empty_table()

    present = ~np.isnan(np.stack([part.value for part in found.values()], axis=1))
    level, variable = np.divmod(np.flatnonzero(present), len(found))
    by_variable = variable * size + level

    def gather(parts: list[NDArray[Any]]) -> NDArray[Any]:
        return np.concatenate(parts).take(by_variable)

    flag = 2 * gather([broadcast(impossible.get(name, False), bool) for name in found])
    flag[gather([part.rejected for part in found.values()])] = 1
    return adopt_columns(
        time=time if np.ndim(time) == 0 else to_utc_index(time)[level],
        latitude=broadcast(latitude)[level],
        longitude=broadcast(longitude)[level],
        pressure=pressure[level],
        height=height[level],
        station=_take_text(station, level),
        platform=_take_text(platform, level),
        variable=_take_text(list(found), variable),
        value=gather([part.value for part in found.values()]),
        error=gather([part.error for part in found.values()]) if errors else np.full(len(level), np.nan),
        flag=_take_text([OK, PROVIDER, IMPOSSIBLE_WIND], flag),
        **{name: np.broadcast_to(np.asarray(column), size)[level] for name, column in (extra or {}).items()},
    )


def build_counted_rows(source: Source, values: Mapping[str, ArrayLike], **columns: Any) -> pd.DataFrame:
    """Call `build_rows`, and account in the source for each value that makes no row.

    A wind counts as two values, also when it is a calm without a direction. A height without a pressure is no value.
    """
    given = {name: np.asarray(value, dtype=float) for name, value in values.items()}
    if np.isinf(speed := given.get("wind_speed", np.nan)).any():
        values = {**values, "wind_speed": keep_where(np.isfinite(speed), speed)}
    table = build_rows(values, **columns)
    has = defaultdict(lambda: np.False_, {name: ~np.isnan(value) for name, value in given.items()})
    pressure = np.asarray(columns.get("pressure", np.nan), dtype=float)
    direction = given.get("wind_direction", np.nan)
    has["z"] = has["z"] & ~np.isnan(pressure)
    has["wind_direction"] = has["wind_direction"] | (speed == 0)
    whole_wind = np.isfinite(speed) & (np.isfinite(direction) | (speed == 0))
    has_other = has["q"] | has["rh"]
    with np.errstate(all="ignore"):
        lone = np.broadcast_arrays(
            has["dewpoint"] & ~has_other,
            given.get("dewpoint", np.nan),
            given.get("t", np.nan),
            first_known(pressure, given.get("ps", np.nan)),
        )
        dewpoint, t, pressure = (array[lone[0]] for array in lone[1:])
        vapour = saturation_vapour_pressure(dewpoint)
        unusable = np.isnan(specific_humidity(vapour, pressure)) & np.isnan(vapour / saturation_vapour_pressure(t))

    def count(*masks: Any) -> int:
        return sum(map(np.count_nonzero, masks))

    source.accounts.count("values", count(*has.values()), len(table))
    for reason, number in {
        "of a wind that lacks its speed or direction": count(
            has["wind_speed"] & ~whole_wind, has["wind_direction"] & ~whole_wind
        ),
        "of a wind that is also given as u and v": count(whole_wind & has["u"], whole_wind & has["v"]),
        "that repeat a level's humidity": count(has["q"] & has["rh"], has["dewpoint"] & has_other),
        "dew points with neither pressure nor temperature": count(unusable),
    }.items():
        source.accounts.explain("values", reason, number)
    return table


def count_reports(source: Source, table: pd.DataFrame, read: int) -> pd.DataFrame:
    """Account for those of the `read` reports that made no row, and return the table without its column `report`."""
    used = np.count_nonzero(np.bincount(table.pop("report"))) if "report" in table else 0
    source.accounts.count("reports", read, used)
    source.accounts.explain("reports", "that hold no value that cycleda can use", read - used)
    return table


def make_elevation_column(is_profile: ArrayLike, elevation: ArrayLike) -> dict[str, Floats]:
    """Return, for the `extra` of `build_rows`, the ground's height in m below profiles, if any is known."""
    known = keep_where(is_profile, elevation)
    return {} if np.isnan(known).all() else {ELEVATION: known}


def _take_text(text: Any, index: NDArray[Any]) -> Any:
    return text if isinstance(text, str) else pd.array(text, dtype="str").take(index)


def _derive_humidity(q: Series, rh: Series, dewpoint: Series, t: Series, *, pressure: Floats) -> tuple[Series, Series]:
    """An error in relative humidity becomes one in q through the saturation value."""
    vapour, saturation = saturation_vapour_pressure(dewpoint.value), saturation_vapour_pressure(t.value)
    q_error = first_known(q.error, rh.error * specific_humidity(saturation, pressure))
    q = q.fill_from(Series(specific_humidity(vapour, pressure), q_error, dewpoint.rejected))
    rh = rh.fill_from(Series(vapour / saturation, rh.error, dewpoint.rejected | t.rejected))
    return q, Series(np.where(np.isnan(q.value), rh.value, np.nan), rh.error, rh.rejected)


def _to_wind_components(direction: Series, speed: Series) -> tuple[Series, Series]:
    """u = -s sin(d) and v = -s cos(d). A calm needs no direction."""
    angle = np.radians(np.where(speed.value == 0, 0, direction.value))
    rejected = direction.rejected | speed.rejected
    u, v = 0 - speed.value * np.sin(angle), 0 - speed.value * np.cos(angle)
    return Series(u, speed.error, rejected), Series(v, speed.error, rejected)
