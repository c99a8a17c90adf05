"""What each kind of report measures. Kinds are told by category and content, so national templates are read too."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cycleda.base.thermodynamics import GRAVITY
from cycleda.base.units import KNOT
from cycleda.observations.readers.base import first_known, station_pressure
from cycleda.observations.readers.standard_atmosphere import pressure_at_altitude
from cycleda.observations.readers.wmo_bufr import descriptors as d
from cycleda.observations.readers.wmo_bufr.reports import Levels, Reports

_LAND, _SEA, _SOUNDING, _SINGLE_LEVEL, _SATELLITE_WIND, _RADAR, _SATELLITE_SURFACE = 0, 1, 2, 4, 5, 6, 12
_ASCAT_FAILED = 0b11111 << 14  # bits 6 to 10 of 24: quality control, land and ice
_SEAWINDS_FAILED = 0b111 << 7  # bits 8 to 10 of 17: land, ice and no retrieval
_NOAA_PROFILER_FAILED = 0b1100  # bits 1 and 2 of 4: the median and shear checks
_OCCULTATION_FAILED = 1 << 15 | 1 << 10  # bits 1 and 6 of 16: the whole profile, and its refractivity


@dataclass(frozen=True)
class Measurements:
    """What a group of reports measured, as `build_rows` takes it. Everything broadcasts to [report, level]."""

    platform: Any
    values: dict[str, NDArray[np.float64]]
    pressure: Any = np.nan
    height: Any = np.nan
    rejected: dict[str, NDArray[np.bool_]] = field(default_factory=dict)
    errors: dict[str, NDArray[np.float64]] = field(default_factory=dict)
    levels: Levels | None = None
    """Set for a profile, whose levels may have times and positions of their own."""
    dropped: dict[str, int] = field(default_factory=dict)
    """How many values were left out, for each reason."""


def read_measurements(reports: Reports) -> Measurements | None:
    """Pick out what a group of reports measured, or return None for a kind that is not read."""
    category, whole = reports.category, reports.whole
    if reports.has(d.REFRACTIVITY):
        return _read_occultation(reports)
    if reports.has(d.PATH_DELAY):
        return Measurements("gpspw", {"tpw": whole.get(d.PRECIPITABLE_WATER)}, height=whole.get(*d.ELEVATION))
    if category in (_LAND, _SEA):
        return _read_surface(reports)
    if category == _SOUNDING or (category == _RADAR and reports.has(*d.SPEED, d.U)):
        return _read_profile(reports)
    if category == _SINGLE_LEVEL:
        return _read_aircraft(reports)
    if category == _SATELLITE_WIND and reports.has(*d.SPEED):
        return _read_motion_vector(whole)
    if category == _SATELLITE_SURFACE and reports.has(d.DIRECTION_AT_10M):
        return _read_scatterometer(reports)
    return None


def _read_air(levels: Levels) -> tuple[dict[str, NDArray[np.float64]], dict[str, NDArray[np.bool_]]]:
    """Temperature, humidity and wind, and which of them their associated fields reject."""
    values = {name: levels.get(*codes) for name, codes in d.AIR.items()}
    ratio = levels.get(d.MIXING_RATIO)
    values["q"] = first_known(levels.get(d.SPECIFIC_HUMIDITY), ratio / (1 + ratio))
    values["rh"] /= 100
    return values, {name: levels.suspect(*codes) for name, codes in d.AIR.items()}


def _reject_wind(rejected: dict[str, NDArray[np.bool_]], where: NDArray[np.bool_]) -> None:
    for name in ("wind_speed", "u", "v"):
        rejected[name] |= where


def _read_surface(reports: Reports) -> Measurements:
    whole = reports.whole
    values, rejected = _read_air(whole)
    is_buoy = reports.has(*d.BUOY_NUMBERS) and not reports.has(d.BLOCK)
    at_sea = is_buoy or reports.category == _SEA
    platform = "buoy" if is_buoy else "ship" if at_sea else "metar" if reports.has(d.ICAO_STATION) else "synop"
    elevation = first_known(whole.get(*d.ELEVATION), 0.0 if at_sea else np.nan)
    speed = first_known(
        values["wind_speed"], KNOT * whole.get(d.SPEED_IN_KNOTS), whole.get(d.SPEED_IN_KM_PER_HOUR) / 3.6
    )
    variable = (values["wind_direction"] == 0) & (speed > 0)  # north is 360
    values |= {
        "wind_speed": np.where(variable, np.nan, speed),
        "ps": first_known(whole.get(d.STATION_PRESSURE), station_pressure(whole.get(d.ALTIMETER), elevation)),
        "mslp": whole.get(d.SEA_LEVEL_PRESSURE),
    }
    rejected |= {"ps": whole.suspect(d.STATION_PRESSURE, d.ALTIMETER), "mslp": whole.suspect(d.SEA_LEVEL_PRESSURE)}
    values["wind_direction"] = np.where(variable, np.nan, values["wind_direction"])
    dropped = {"of winds of variable direction": 2 * int(np.count_nonzero(variable))}
    return Measurements(platform, values, height=elevation, rejected=rejected, dropped=dropped)


def _read_profile(reports: Reports) -> Measurements:
    levels, elevation = reports.levels(), reports.whole.get(*d.ELEVATION)
    values, rejected = _read_air(levels)
    pressure = levels.get(d.PRESSURE)
    z = first_known(levels.get(*d.GEOPOTENTIAL_HEIGHT), levels.get(*d.GEOPOTENTIAL) / GRAVITY)
    at_ground = np.logical_or.reduce([levels.any_bit(*flag) for flag in d.LEVEL_KIND_SURFACE_BIT.items()])
    above_station = np.where(at_ground, 0, levels.get(d.HEIGHT_ABOVE_STATION))
    height = first_known(z, levels.get(*d.HEIGHT, *d.MEASURED_HEIGHT), elevation + above_station)
    if reports.category == _RADAR or (reports.has(*d.PROFILER_SIGNS) and not reports.has(d.SONDE_TYPE)):
        platform = "profiler"
    else:
        platform = "sonde" if reports.has(*d.TEMPERATURE) else "pilot"
    if platform == "sonde":
        # The list of wind shears repeats levels, but with nothing measured.
        values["ps"] = np.where(at_ground & ~np.isnan(first_known(values["t"], z)), pressure, np.nan)
        values["z"] = np.where(at_ground, np.nan, z)
        rejected |= {"ps": levels.suspect(d.PRESSURE), "z": levels.suspect(*d.GEOPOTENTIAL_HEIGHT)}
    _reject_wind(
        rejected, (levels.get(d.QUALITY) == 1) | levels.any_bit(d.NOAA_PROFILER_QUALITY, _NOAA_PROFILER_FAILED)
    )
    placed = ~np.isnan(first_known(pressure, height))
    dropped = {"at levels with neither pressure nor height": sum(_count(value, ~placed) for value in values.values())}
    values = {name: np.where(placed, value, np.nan) for name, value in values.items()}
    return Measurements(platform, values, pressure, height, rejected, levels=levels, dropped=dropped)


def _count(values: NDArray[np.float64], where: NDArray[np.bool_]) -> int:
    return int(np.count_nonzero(where & ~np.isnan(values)))


def _read_aircraft(reports: Reports) -> Measurements:
    is_profile = any(reports.every(code).shape[1] > 1 for code in (d.FLIGHT_LEVEL, d.INDICATED_ALTITUDE))
    levels = reports.levels() if is_profile else reports.whole
    values, rejected = _read_air(levels)
    _reject_wind(rejected, levels.get(d.ROLL_ANGLE_QUALITY) == 1)
    altitude = levels.get(d.FLIGHT_LEVEL, *reversed(d.HEIGHT), d.INDICATED_ALTITUDE, *d.MEASURED_HEIGHT)
    pressure = first_known(levels.get(d.PRESSURE), pressure_at_altitude(altitude))
    return Measurements("aircraft", values, pressure, altitude, rejected, levels=levels if is_profile else None)


def _read_motion_vector(whole: Levels) -> Measurements:
    """The later pressures and winds of the template are other height assignments and intermediate vectors."""
    values = {"wind_direction": whole.get(*d.DIRECTION), "wind_speed": whole.get(*d.SPEED)}
    return Measurements("amv", values, pressure=whole.get(d.PRESSURE))


def _read_scatterometer(reports: Reports) -> Measurements:
    """A cell has up to four wind solutions, of which the provider chooses one."""
    whole = reports.whole
    chosen = whole.get(d.CHOSEN_WIND) if reports.has(d.CHOSEN_WIND) else np.ones(whole.shape)

    def solution(code: int) -> NDArray[np.float64]:
        solutions = reports.every(code)
        is_chosen = chosen == np.arange(1, solutions.shape[1] + 1)
        return np.fmax.reduce(np.where(is_chosen, solutions, np.nan), axis=1, keepdims=True, initial=np.nan)

    failed = whole.any_bit(d.ASCAT_QUALITY, _ASCAT_FAILED) | whole.any_bit(d.SEAWINDS_QUALITY, _SEAWINDS_FAILED)
    values = {"wind_direction": solution(d.DIRECTION_AT_10M), "wind_speed": solution(d.SPEED_AT_10M)}
    return Measurements("scatterometer", values, height=0.0, rejected={"wind_speed": failed})


def _read_occultation(reports: Reports) -> Measurements:
    """Each level gives its refractivity twice: the value, then its error."""
    levels = reports.levels()
    return Measurements(
        "gpsro",
        {"refractivity": levels.get(d.REFRACTIVITY)},
        height=levels.get(*d.HEIGHT, *d.MEASURED_HEIGHT),
        rejected={"refractivity": reports.whole.any_bit(d.OCCULTATION_QUALITY, _OCCULTATION_FAILED)},
        errors={"refractivity": levels.get(d.REFRACTIVITY, occurrence=1)},
    )
