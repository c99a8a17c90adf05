"""LITTLE_R, for WRF's OBSPROC and OBSGRID."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from cycleda.base.thermodynamics import vapour_pressure
from cycleda.base.units import ZERO_CELSIUS
from cycleda.observations.readers.base import pluralise
from cycleda.observations.readers.standard_atmosphere import pressure_at_altitude
from cycleda.observations.readers.wrf_codes import END_OF_LEVELS, FM_CODES, MISSING
from cycleda.observations.table import COLUMNS, ELEVATION, OK, PROFILE_PLATFORMS, SURFACE_PLATFORMS
from cycleda.observations.writers.losses import Losses

_REPORT = ["platform", "station", "time", "latitude", "longitude"]
_MAX_MAGNITUDE = 700_000  # F13.5 holds more, but the format's special values lie just beyond
_MIN_REFERENCE_RATIO = 0.8  # of the pressure in OBSPROC's reference atmosphere, which its user sets, to the ICAO one

_Levels = dict[tuple[float, float], dict[str, float]]


def encode_little_r(table: pd.DataFrame, losses: Losses) -> bytes:
    """Encode a report for each station, time and position, with its levels from the ground up.

    Flagged rows, and whatever else the format cannot hold, are left out and noted in `losses`.
    """
    rows = losses.keep_located(table.reset_index(drop=True))
    rows = rows.assign(**{ELEVATION: _find_elevations(rows)})
    rows = losses.keep(rows, rows["flag"] == OK, "that are flagged")
    rows = losses.keep(rows, rows["platform"].isin(FM_CODES), "from platforms that have no FM code")
    rows = losses.keep(rows, _has_field(rows), "for which it has no field")
    rows = losses.keep(
        rows, ~rows[["value", "pressure", "height"]].abs().gt(_MAX_MAGNITUDE).any(axis=1), "that are too wide"
    )
    rows = rows.fillna({"pressure": MISSING, "height": MISSING})
    rows = losses.keep(rows, ~rows.duplicated([*_REPORT, "pressure", "height", "variable"]), "that repeat another")
    others = [name for name in table if name not in (*COLUMNS, ELEVATION)]
    losses.note_columns(["error"] * bool(rows["error"].notna().any()) + others)
    if not rows["station"].str.fullmatch(r"[ -~]{0,40}").all():
        losses.notes.append("station names beyond 40 ASCII characters")

    rows["time"] = rows["time"].dt.round("s").dt.strftime("%Y%m%d%H%M%S")
    reports: dict[tuple[Any, ...], _Levels] = {}
    rows[ELEVATION] = rows.groupby(_REPORT, dropna=False)[ELEVATION].transform("first").fillna(MISSING)
    columns = (rows[name].tolist() for name in [*_REPORT, ELEVATION, "pressure", "height", "variable", "value"])
    for *report, pressure, height, variable, value in zip(*columns, strict=True):
        reports.setdefault(tuple(report), {}).setdefault((pressure, height), {})[variable] = value
    if moved := sum(_give_top_levels_pressures(levels) for levels in reports.values() if len(levels) > 1):
        losses.notes.append(
            f"the height of {pluralise(moved, 'level')} near a sounding's top, on which OBSPROC can crash "
            "(the sounding's pressure at that height is written instead)"
        )
    lines = (line for number, report in enumerate(reports.items(), 1) for line in _format_report(number, *report))
    return "".join(f"{line}\n" for line in lines).encode("ascii", "replace")


def _find_elevations(rows: pd.DataFrame) -> pd.Series:
    """The ground's height below each row of a profile: the stated one, or that of the surface pressure of its report.

    A balloon drifts, so its levels take the height of their station, if that has only one.
    """
    stated = pd.to_numeric(rows[ELEVATION], errors="coerce") if ELEVATION in rows else pd.Series(np.nan, rows.index)
    ground = rows["height"].where(rows["variable"] == "ps")
    by_report = ground.groupby([rows[name] for name in _REPORT]).transform("first")
    by_station = ground.where(rows["station"] != "").groupby([rows["platform"], rows["station"]])
    fixed = by_station.transform("min").where(lambda lowest: lowest == by_station.transform("max"))
    found = stated.fillna(by_report).fillna(fixed)
    return found.where(rows["platform"].isin(PROFILE_PLATFORMS) & (found.abs() < _MAX_MAGNITUDE))


def _estimate_pressures(levels: _Levels, heights: list[float]) -> list[float]:
    """The ICAO pressures at some heights, times the ratio to them of the sounding's own, which is interpolated."""
    pairs = sorted((height, pressure) for pressure, height in levels if pressure > 0 and height != MISSING)
    standard = pressure_at_altitude(heights)
    if not pairs:
        return standard.tolist()
    known_heights, known_pressures = np.array(pairs).T
    ratios = np.log(known_pressures / pressure_at_altitude(known_heights))
    return (standard * np.exp(np.interp(heights, known_heights, ratios))).tolist()


def _give_top_levels_pressures(levels: _Levels) -> int:
    """Replace by pressures the heights on which OBSPROC could crash, and return how many there were.

    OBSPROC sorts a level that has only a height by its pressure in a reference atmosphere. If that puts it above a
    level that is higher, it drops the level, and if that was the last it follows a null pointer (hp_missing_check).
    """
    with_pressure = [level for level in levels if level[0] > 0]
    if len(with_pressure) in (0, len(levels)):
        return 0
    highest, top = max(height for _, height in with_pressure), min(with_pressure)[0]
    heights = [
        height
        for pressure, height in levels
        if pressure == MISSING != height
        and height <= highest
        and _MIN_REFERENCE_RATIO * pressure_at_altitude(height) < top
    ]
    for height, pressure in zip(heights, _estimate_pressures(levels, heights), strict=True):
        levels[pressure, MISSING] = levels.pop((MISSING, height)) | levels.get((pressure, MISSING), {})
    return len(heights)


def _sort_upwards(levels: _Levels) -> list[tuple[float, float]]:
    heights = [height for pressure, height in levels if pressure == MISSING != height] if len(levels) > 1 else []
    estimates = dict(zip(heights, _estimate_pressures(levels, heights), strict=True)) if heights else {}
    return sorted(
        levels, key=lambda level: (-(estimates.get(level[1], 0) if level[0] == MISSING else level[0]), level[1])
    )


def _has_field(rows: pd.DataFrame) -> pd.Series:
    variable, platform = rows["variable"], rows["platform"]
    anywhere = variable.isin(["t", "u", "v", "rh", "tpw"]) | (
        (variable == "q") & (rows["pressure"] > 0) & (rows["value"] > 0)
    )
    at_surface = variable.isin(["ps", "mslp"]) & platform.isin(SURFACE_PLATFORMS)
    in_sounding = (variable == "z") & (platform == "sonde") & rows["pressure"].notna()
    return (anywhere | at_surface | in_sounding).where(platform != "gpsro", variable == "refractivity")


def _format_report(number: int, report: tuple[Any, ...], levels: _Levels) -> Iterator[str]:
    platform, station, time, latitude, longitude, elevation = report
    name, code, *_ = FM_CODES[platform]
    merged = {variable: value for level in levels.values() for variable, value in level.items()}
    at_ground = platform in (*SURFACE_PLATFORMS, "gpspw")
    if at_ground:
        elevation = max(height for _, height in levels)
        levels = {(merged.get("ps", max(pressure for pressure, _ in levels)), elevation): merged}
    count = sum(map(len, levels.values()))
    surface = [merged.get("mslp", MISSING), *[MISSING] * 3, merged.get("ps", MISSING), *[MISSING] * 8]
    if "tpw" in merged:
        surface.append(merged["tpw"] / 10)
    station = " ".join(station.split())
    yield (
        f"{latitude:20.5f}{longitude:20.5f}{station:40.40}{station:40.40}{f'FM-{code} {name}':40}{'cycleda':40}"
        f"{elevation:20.5f}{count:10d}{0:10d}{0:10d}{number:10d}{0:10d}"
        f"{'F' if at_ground else 'T':>10}{'T' if platform == 'bogus' else 'F':>10}{'F':>10}"
        f"{MISSING:10.0f}{MISSING:10.0f}{time:>20}{_format_pairs(surface)}"
    )
    for pressure, height in _sort_upwards(levels):
        yield _format_pairs(_level_fields(pressure, height, levels[pressure, height], platform))
    yield _format_pairs([END_OF_LEVELS, END_OF_LEVELS, *[MISSING] * 8])
    yield f"{min(count, 9_999_999):7d}{0:7d}{0:7d}"


def _level_fields(pressure: float, height: float, values: dict[str, float], platform: str) -> list[float]:
    u, v = values.get("u", MISSING), values.get("v", MISSING)
    speed = direction = MISSING
    if MISSING not in (u, v):
        speed, direction = math.hypot(u, v), math.degrees(math.atan2(-u, -v)) % 360
    if platform == "scatterometer":  # its u and v fields are for errors
        u = v = MISSING
    dewpoint = _dewpoint(values["q"], pressure) if "q" in values else values.get("refractivity", MISSING)
    rh = 100 * values["rh"] if abs(values.get("rh", math.inf)) < _MAX_MAGNITUDE / 100 else MISSING
    return [pressure, values.get("z", height), values.get("t", MISSING), dewpoint, speed, direction, u, v, rh, MISSING]


def _dewpoint(q: float, pressure: float) -> float:
    """The inverse of `saturation_vapour_pressure`, at e = q p / (eps + (1 - eps) q)."""
    with np.errstate(all="ignore"):
        logarithm = np.log(vapour_pressure(q, pressure) / 611.2)
        dewpoint = ZERO_CELSIUS + 243.5 * logarithm / (17.67 - logarithm)
    return float(dewpoint) if abs(dewpoint) < _MAX_MAGNITUDE else MISSING


def _format_pairs(values: list[float]) -> str:
    return "".join(f"{value:13.5f}{0:7d}" for value in values)
