"""LITTLE_R, for WRF's OBSPROC and OBSGRID."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from cycleda.base.thermodynamics import vapour_pressure
from cycleda.base.units import ZERO_CELSIUS
from cycleda.observations.readers.wrf_codes import END_OF_LEVELS, FM_CODES, MISSING
from cycleda.observations.table import COLUMNS, OK, SURFACE_PLATFORMS
from cycleda.observations.writers.losses import Losses

_REPORT = ["platform", "station", "time", "latitude", "longitude"]
_MAX_MAGNITUDE = 700_000  # F13.5 holds more, but the format's special values lie just beyond

_Levels = dict[tuple[float, float], dict[str, float]]


def encode_little_r(table: pd.DataFrame, losses: Losses) -> bytes:
    """Encode a report for each station, time and position, with its levels from the ground up.

    Flagged rows, and whatever else the format cannot hold, are left out and noted in `losses`.
    """
    rows = losses.keep_located(table.reset_index(drop=True))
    rows = losses.keep(rows, rows["flag"] == OK, "that are flagged")
    rows = losses.keep(rows, rows["platform"].isin(FM_CODES), "from platforms that have no FM code")
    rows = losses.keep(rows, _has_field(rows), "for which it has no field")
    rows = losses.keep(
        rows, ~rows[["value", "pressure", "height"]].abs().gt(_MAX_MAGNITUDE).any(axis=1), "that are too wide"
    )
    rows = rows.fillna({"pressure": MISSING, "height": MISSING})
    rows = losses.keep(rows, ~rows.duplicated([*_REPORT, "pressure", "height", "variable"]), "that repeat another")
    losses.note_columns(["error"] * bool(rows["error"].notna().any()) + [name for name in table if name not in COLUMNS])
    if not rows["station"].str.fullmatch(r"[ -~]{0,40}").all():
        losses.notes.append("station names beyond 40 ASCII characters")

    rows["time"] = rows["time"].dt.round("s").dt.strftime("%Y%m%d%H%M%S")
    reports: dict[tuple[Any, ...], _Levels] = {}
    columns = (rows[name].tolist() for name in [*_REPORT, "pressure", "height", "variable", "value"])
    for *report, pressure, height, variable, value in zip(*columns, strict=True):
        reports.setdefault(tuple(report), {}).setdefault((pressure, height), {})[variable] = value
    lines = (line for number, report in enumerate(reports.items(), 1) for line in _format_report(number, *report))
    return "".join(f"{line}\n" for line in lines).encode("ascii", "replace")


def _has_field(rows: pd.DataFrame) -> pd.Series:
    variable, platform = rows["variable"], rows["platform"]
    anywhere = variable.isin(["t", "u", "v", "rh", "tpw"]) | (
        (variable == "q") & (rows["pressure"] > 0) & (rows["value"] > 0)
    )
    at_surface = variable.isin(["ps", "mslp"]) & platform.isin(SURFACE_PLATFORMS)
    in_sounding = (variable == "z") & (platform == "sonde") & rows["pressure"].notna()
    return (anywhere | at_surface | in_sounding).where(platform != "gpsro", variable == "refractivity")


def _format_report(number: int, report: tuple[Any, ...], levels: _Levels) -> Iterator[str]:
    platform, station, time, latitude, longitude = report
    name, code, *_ = FM_CODES[platform]
    merged = {variable: value for level in levels.values() for variable, value in level.items()}
    at_ground = platform in (*SURFACE_PLATFORMS, "gpspw")
    elevation = max(height for _, height in levels) if at_ground else MISSING
    if at_ground:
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
    for pressure, height in sorted(levels, key=lambda level: (-level[0], level[1])):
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
