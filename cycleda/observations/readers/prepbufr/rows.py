"""From PrepBUFR's levels and units to the observation table."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cycleda.base.thermodynamics import saturation_vapour_pressure, specific_humidity, virtual_temperature
from cycleda.base.units import ZERO_CELSIUS
from cycleda.observations.readers.base import (
    Floats,
    Source,
    build_counted_rows,
    count_reports,
    first_known,
    join_tables,
    make_elevation_column,
)
from cycleda.observations.readers.ncep_types import FIRST_REJECTED_MARK, WIND_SPEED_ONLY, name_platforms
from cycleda.observations.readers.prepbufr.levels import Levels
from cycleda.observations.table import PROFILE_PLATFORMS, SURFACE_PLATFORMS

_SURFACE_LEVEL, _WIND_BY_HEIGHT = 0, 4  # values of CAT
_UNKNOWN_ELEVATION = 9999
_PRESSURE_NOT_MEASURED = (183, 192, 193, 194, 195)  # NCEP estimates their POB from the elevation
_SEA_LEVEL_BOGUS = (190, 191)  # their POB is sea-level pressure
_MAX_OFFSET_HOURS = 1e6
_PERIOD_HOURS = {"TP01": 1, "TP03": 3, "TP06": 6, "TP12": 12, "TP24": 24}
_TRACE = -0.1


@np.errstate(all="ignore")
def to_rows(found: Levels, source: Source) -> pd.DataFrame:
    """Make the observation table, in SI units, with sensible temperature and each level's drifted time and position."""
    level, owner = found.levels, found.report
    kind = found.reports["TYP"][owner]
    platform = name_platforms(found.reports["TYP"], found.reports["T29"])

    def on(*names: str) -> NDArray[np.bool_]:
        return np.isin(platform, names)[owner]

    def drifted(of_level: str, of_report: str) -> Floats:
        return first_known(level[of_level], found.reports[of_report][owner])

    def bad(mark: str) -> NDArray[np.bool_]:
        return level[mark] >= FIRST_REJECTED_MARK

    at_surface = on(*SURFACE_PLATFORMS, "gpspw")
    elevation = found.reports["ELV"][owner]
    elevation[elevation == _UNKNOWN_ELEVATION] = np.nan
    height = np.where(at_surface, elevation, level["ZOB"])

    # These instruments measure height. Their POB comes from a standard atmosphere or a forecast.
    by_height = (on("profiler") | (on("pilot") & (level["CAT"] == _WIND_BY_HEIGHT))) & ~np.isnan(height)
    pressure = np.where(by_height | np.isin(kind, _PRESSURE_NOT_MEASURED), np.nan, 100 * level["POB"])
    misplaced = bad("PQM") & ~at_surface & ~by_height

    is_mass, is_bogus = kind < 200, np.isin(kind, _SEA_LEVEL_BOGUS)
    has_ps = is_mass & (on(*SURFACE_PLATFORMS) | (on("sonde") & (level["CAT"] == _SURFACE_LEVEL)))
    has_wind = kind != WIND_SPEED_ONLY
    q = level["QOB"] / 1e6
    t = (level["TOB"] + ZERO_CELSIUS) / np.where(found.virtual, virtual_temperature(1.0, q), 1)
    values = {
        "ps": np.where(has_ps, pressure, np.nan),
        "mslp": np.where(is_bogus, pressure, np.where(is_mass, 100 * level["PMO"], np.nan)),
        "z": np.where(is_mass & on("sonde") & ~has_ps, level["ZOB"], np.nan),
        "t": t,
        "q": q,
        "u": np.where(has_wind, level["UOB"], np.nan),
        "v": np.where(has_wind, level["VOB"], np.nan),
        "tpw": level["PWO"],
    }
    marks = {"z": "ZQM", "t": "TQM", "q": "QQM", "u": "WQM", "v": "WQM"}
    rejected = {name: bad(mark) | misplaced for name, mark in marks.items()}
    rejected |= {"ps": bad("PQM"), "mslp": np.where(is_bogus, bad("PQM"), bad("PMQ")), "tpw": bad("PWQ")}
    errors = {"ps": 100 * level["POE"], "z": level["ZOE"], "t": level["TOE"], "tpw": level["PWE"]}
    errors |= {"u": level["WOE"], "v": level["WOE"], "q": _humidity_error(level["QOE"], t, pressure)}
    for reason, lost in {
        "surface pressures that NCEP estimated": np.isin(kind, _PRESSURE_NOT_MEASURED) & ~np.isnan(level["POB"]),
        "virtual temperatures without a humidity": np.isnan(t) & ~np.isnan(level["TOB"]),
        "of winds without a direction": ~np.isnan([level["UOB"][~has_wind], level["VOB"][~has_wind]]),
    }.items():
        source.accounts.discard("values", reason, np.count_nonzero(lost))
    table = build_counted_rows(
        source,
        values,
        time=found.cycle[owner] + _to_seconds(drifted("HRDR", "DHR")),
        latitude=drifted("YDR", "YOB"),
        longitude=drifted("XDR", "XOB"),
        station=pd.array(found.station, dtype="str").take(owner),
        platform=pd.array(platform, dtype="str").take(owner),
        pressure=pressure,
        height=height,
        errors=errors,
        rejected=rejected,
        extra={"report": owner} | make_elevation_column(on(*PROFILE_PLATFORMS), elevation),
    )
    rain = _read_precipitation(found, platform, source)
    return count_reports(source, table if rain is None else join_tables([table, rain]), len(found.station))


def _read_precipitation(found: Levels, platform: NDArray[np.object_], source: Source) -> pd.DataFrame | None:
    """Totals in mm over the hours that end at the report's time. A trace counts as 0."""
    reports, parts = found.reports, [found.totals]
    for mnemonic, hours in _PERIOD_HOURS.items():
        which = np.flatnonzero(~np.isnan(reports[mnemonic]))
        parts.append(np.column_stack([which, np.full(len(which), hours), reports[mnemonic][which]]))
    totals = np.concatenate(parts)
    totals = totals[~np.isnan(totals[:, 2])]
    if not len(totals):
        return None
    index, period, amount = totals[np.argsort(totals[:, 0], kind="stable")].T
    owner = index.astype(int)
    return build_counted_rows(
        source,
        {"precip": np.where(np.isclose(amount, _TRACE), 0, amount)},
        time=found.cycle[owner] + _to_seconds(reports["DHR"][owner]),
        latitude=reports["YOB"][owner],
        longitude=reports["XOB"][owner],
        station=pd.array(found.station, dtype="str").take(owner),
        platform=platform[owner],
        height=np.where(reports["ELV"] == _UNKNOWN_ELEVATION, np.nan, reports["ELV"])[owner],
        extra={"report": owner, "period_hours": period},
    )


def _humidity_error(tenths: Floats, t: Floats, pressure: Floats) -> Floats:
    """QOE is in tenths of saturation. High up, where e_s nears the pressure, there is no saturation value."""
    saturation = saturation_vapour_pressure(t)
    return tenths / 10 * specific_humidity(np.where(saturation < pressure, saturation, np.nan), pressure)


def _to_seconds(hours: Floats) -> NDArray[np.timedelta64]:
    return np.where(np.abs(hours) < _MAX_OFFSET_HOURS, np.rint(3600 * hours), np.nan).astype("m8[s]")
