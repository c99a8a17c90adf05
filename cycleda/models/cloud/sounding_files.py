"""The atmosphere in a user's file: WRF's `input_sounding`, or a radiosonde in any format of observations."""

import re
from datetime import datetime
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.integrate import cumulative_trapezoid

from cycleda.base import thermodynamics as air
from cycleda.base.errors import InputError, did_you_mean, warn
from cycleda.base.files import read_up_to
from cycleda.base.text import decode, detect_encoding
from cycleda.base.thermodynamics import DRY_GAS_CONSTANT, GRAVITY
from cycleda.base.times import format_time
from cycleda.grids.base import Floats, to_cartesian
from cycleda.models.cloud.atmosphere import HEAT_CAPACITY, HEIGHTS, Atmosphere, exner
from cycleda.models.cloud.settings import Sounding
from cycleda.observations.readers import read_observations
from cycleda.observations.table import OK

MAX_TEXT_BYTES = 5_000_000
MIN_TOP_HEIGHT = 8000.0  # m above the ground that a sounding must reach, unless the model ends lower
_MAX_BASE_HEIGHT = 1000.0  # m above the ground at which it must have begun
_MIN_LEVELS = 5  # of temperature, that make a radiosonde
_VAPOUR_SCALE_HEIGHT = 2000.0
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[ed][-+]?\d+)?"
_SURFACE = (("pressure", 400, 1100, "hPa"), ("potential temperature", 200, 400, "K"), ("mixing ratio", 0, 40, "g/kg"))
_ALOFT = (
    ("height", 0, 60_000, "m"),
    ("potential temperature", 200, 4000, "K"),
    ("mixing ratio", 0, 40, "g/kg"),
    ("u", -150, 150, "m/s"),
    ("v", -150, 150, "m/s"),
)

Profile = tuple[Floats, Floats]
"""Increasing heights above the ground, and the values there."""


def read_sounding(settings: Sounding, place: tuple[float, float, float], top: float) -> Atmosphere:
    """Read the base state from the file at `settings.path`.

    Args:
        settings: The file, and which of its stations and times to take.
        place: The latitude and longitude in degrees, and the altitude in metres, of the model's ground.
        top: The model's depth in metres.

    Raises:
        InputError: The file is unreadable, or holds no sounding that spans enough of the model's depth.
    """
    path = Path(str(settings.path))
    try:
        data = read_up_to(path, MAX_TEXT_BYTES)
    except OSError as error:
        raise InputError(f"model.sounding.path: {path} cannot be read ({error.strerror}). Check its name.") from None
    if _is_input_sounding(data):
        if len(data) > MAX_TEXT_BYTES:
            raise InputError(f"{path}: an input_sounding may have {MAX_TEXT_BYTES:,} bytes. Keep fewer levels.")
        pressure, profiles = _parse_input_sounding(decode(data, str(path), settable=False), path)
    else:
        rows = _select_launch(read_observations(path), settings, place, path)
        pressure, profiles = _radiosonde_profiles(rows, place[2], path)
    if settings.wind:
        profiles |= dict.fromkeys("uv", (HEIGHTS, 0 * HEIGHTS))
    return _build_atmosphere(pressure, profiles, top, path)


def _split_line(line: str) -> list[str]:
    """As Fortran reads a list: blanks or commas separate the numbers. A remark may follow them."""
    return re.split(r"[!#]", line)[0].lower().replace("\u2212", "-").replace(",", " ").split()


def _is_input_sounding(data: bytes) -> bool:
    """Its first line of numbers is shorter than the second. Near misses count, to get this format's advice."""
    lines = data[:4000].decode(detect_encoding(data) or "latin-1", "replace").splitlines()
    rows = [
        row for line in lines[:40] if (row := _split_line(line.replace(";", " "))) and re.fullmatch(_NUMBER, row[0])
    ]
    numeric = all(re.fullmatch(_NUMBER, field) for row in rows[:2] for field in row)
    return len(rows) > 1 and numeric and len(rows[0]) < len(rows[1]) <= 10


def _parse_input_sounding(text: str, path: Path) -> tuple[float, dict[str, Profile]]:
    rows: list[list[float]] = []
    for number, line in enumerate(text.split("\n"), 1):
        fields, columns = _split_line(line), _ALOFT if rows else _SURFACE
        if not fields or not (rows or re.match(_NUMBER, fields[0])):  # titles may come first
            continue
        if len(fields) != len(columns) or not all(re.fullmatch(_NUMBER, field) for field in fields):
            wanted = ", ".join(f"{name} ({unit})" for name, _, _, unit in columns)
            raise InputError(
                f"{path}: line {number} should hold {wanted}. "
                f"Write {len(columns)} numbers with decimal points, and blanks between them."
            )
        values = [float(field.replace("d", "e")) for field in fields]
        for value, (name, low, high, unit) in zip(values, columns, strict=True):
            if not low <= value <= high:
                raise InputError(
                    f"{path}: line {number} has a {name} of {value:g}. Give it in {unit}, from {low} to {high}."
                )
        if len(rows) > 1 and values[0] <= rows[-1][0]:
            raise InputError(f"{path}: line {number} is not above the one before. List each height once, going up.")
        rows.append(values)
    if len(rows) < 3:
        raise InputError(f"{path}: it has fewer than two levels. Give a line for the ground, and one for each height.")
    (pressure, *ground), aloft = rows[0], np.array(rows[1:])
    heights, theta, ratio = np.vstack([[0, *ground], aloft[aloft[:, 0] > 0, :3]]).T
    profiles = {"theta": (heights, theta), "q": (heights, ratio / (1000 + ratio))}
    return 100 * pressure, profiles | {"u": (aloft[:, 0], aloft[:, 3]), "v": (aloft[:, 0], aloft[:, 4])}


def _select_launch(
    table: pd.DataFrame, settings: Sounding, place: tuple[float, float, float], path: Path
) -> pd.DataFrame:
    """The named station's rows, or the nearest one's, within three hours of one time."""
    table = table[(table["flag"] == OK) & np.isfinite(table["value"])]
    temperatures = table[(table["variable"] == "t") & table["pressure"].notna()]
    if settings.time:
        table, temperatures = (_select_near_time(each, settings.time) for each in (table, temperatures))
    sites = temperatures.groupby("station", observed=True).agg(
        levels=("pressure", "nunique"), latitude=("latitude", "first"), longitude=("longitude", "first")
    )
    sites = sites[sites["levels"] >= _MIN_LEVELS]
    if sites.empty:
        when = f" within 3 h of {format_time(settings.time)}" if settings.time else ""
        raise InputError(
            f"{path}: no station has temperatures at {_MIN_LEVELS} pressures{when}. "
            "Check model.sounding.time, and name a file of radiosondes or a WRF input_sounding."
        )
    if (station := settings.station) is None:
        positions = to_cartesian(sites["latitude"].to_numpy(), sites["longitude"].to_numpy())
        away = positions - to_cartesian(*np.array(place[:2]))
        station = sites.index[np.nan_to_num(np.linalg.norm(away, axis=1), nan=np.inf).argmin()]
    elif station not in sites.index:
        known = did_you_mean(station, map(str, sites.index[:500]))
        raise InputError(f"model.sounding.station: {path} has no radiosonde of '{station}'. {known}")
    times = temperatures.loc[temperatures["station"] == station, "time"]
    if times.max() - times.min() > pd.Timedelta(hours=6):
        span = f"{format_time(times.min())} to {format_time(times.max())}"
        raise InputError(f"{path}: {station} has soundings from {span}. Choose one with model.sounding.time.")
    rows = table[table["station"] == station]
    return rows if times.isna().all() else _select_near_time(rows, times.min() + (times.max() - times.min()) / 2)


def _select_near_time(table: pd.DataFrame, time: datetime) -> pd.DataFrame:
    return table[(table["time"] - time).abs() <= pd.Timedelta(hours=3)]


def _radiosonde_profiles(rows: pd.DataFrame, altitude: float, path: Path) -> tuple[float, dict[str, Profile]]:
    """Heights follow from the hydrostatic equation, and are tied to those reported, or else begin at the ground."""

    def by(coordinate: str, variable: str) -> Profile:
        means = rows[rows["variable"] == variable].groupby(coordinate)["value"].mean()
        return means.index.to_numpy(float), means.to_numpy(float)

    pressure, t = (each[::-1] for each in by("pressure", "t"))
    if not 150 < t.min() <= t.max() < 340 or pressure[-1] <= 0:
        raise InputError(f"{path}: the sounding's temperatures span {t.min():g} to {t.max():g} K. Correct the file.")
    rising, (moist, q) = -np.log(pressure), by("pressure", "q")
    if not len(q):
        moist, relative = by("pressure", "rh")
        saturated = air.saturation_vapour_pressure(np.interp(-np.log(moist), rising, t))
        q = air.specific_humidity(relative * saturated, moist)
    virtual = air.virtual_temperature(t, np.interp(pressure, moist, q, left=0) if len(q) else 0)
    heights = np.append(0, cumulative_trapezoid(DRY_GAS_CONSTANT / GRAVITY * virtual, rising))
    reported = rows[rows["variable"] == "z"].set_index("pressure")["value"]
    reported = reported if len(reported) else rows[rows["variable"] == "t"].set_index("pressure")["height"]
    reported = reported[reported.notna() & (reported.index <= pressure[0]) & (reported.index >= pressure[-1])]
    if reported.nunique() > 1:
        lowest = reported.sort_index().iloc[-3:]
        heights += np.median(lowest - np.interp(-np.log(lowest.index), rising, heights)) - altitude

    def to_heights(pressures: Floats, values: Floats) -> Profile:
        inside = (pressures <= pressure[0]) & (pressures >= pressure[-1])
        return np.interp(-np.log(pressures[inside]), rising, heights)[::-1], values[inside][::-1]

    profiles = {"theta": (heights, t / exner(pressure)), "q": to_heights(moist, q)}
    for name in "uv":
        pilot = rows[(rows["variable"] == name) & rows["pressure"].isna()].groupby("height")["value"].mean()
        levels, values = np.hstack([to_heights(*by("pressure", name)), [pilot.index - altitude, pilot]])
        profiles[name] = (np.sort(levels), values[np.argsort(levels)])
    below = GRAVITY * max(heights[0], 0) / (DRY_GAS_CONSTANT * virtual[0])
    return float(np.exp(below - np.interp(0, heights, rising))), profiles


def _build_atmosphere(surface_pressure: float, profiles: dict[str, Profile], top: float, path: Path) -> Atmosphere:
    """Above its end a sounding is isothermal, its vapour thins out and its wind stays."""
    for name, (heights, _) in profiles.items():
        word = {"theta": "temperature", "q": "humidity"}.get(name, "wind")
        remedy = "Choose another sounding" + (", or give model.sounding.wind." if word == "wind" else ".")
        if not len(heights):
            raise InputError(f"{path}: the sounding has no {word}. {remedy}")
        if heights[0] > _MAX_BASE_HEIGHT:
            cause = f"its {word} begins {heights[0]:.0f} m above the ground"
            raise InputError(f"{path}: {cause}. Check model.altitude. {remedy}")
        if name != "q" and heights[-1] < 0.95 * min(top, MIN_TOP_HEIGHT):
            raise InputError(f"{path}: its {word} ends at {heights[-1]:.0f} m, far below the model's top. {remedy}")
    values = {name: np.interp(HEIGHTS, *profile) for name, profile in profiles.items()}
    ends = {name: heights[-1] for name, (heights, _) in profiles.items()}
    if ends["theta"] < top - 1000:
        warn(f"{path}: the sounding ends at {ends['theta']:.0f} m, and is taken as isothermal up to {top:.0f} m.")
    values["q"] *= np.exp(-np.maximum(HEIGHTS - ends["q"], 0) / _VAPOUR_SCALE_HEIGHT)
    last = Atmosphere(surface_pressure, **values).at(np.array(ends["theta"]))["t"]
    values["theta"] *= np.exp(GRAVITY * np.maximum(HEIGHTS - ends["theta"], 0) / (HEAT_CAPACITY * last))
    return Atmosphere(surface_pressure, **values)
