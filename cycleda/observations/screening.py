"""Quality control that needs no background: a chain of small named filters.

Each filter sees the rows that are still good and says which of them it rejects. Those get its name as their flag.
"""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cycleda.observations.errors import assign_errors
from cycleda.observations.redundancy import duplicates, thinned
from cycleda.observations.settings import ObservationSettings
from cycleda.observations.table import OK

Mask = NDArray[np.bool_]

WITHHELD = "withheld"

RANGES = {
    "u": (-150.0, 150.0),
    "v": (-150.0, 150.0),
    "t": (170.0, 333.15),
    "q": (0.0, 0.05),
    "rh": (0.0, 1.1),
    "ps": (4.5e4, 1.1e5),
    "mslp": (8.5e4, 1.1e5),
    "z": (-1e3, 6e4),
    "tpw": (0.0, 120.0),
}


@dataclass(frozen=True)
class Screening:
    settings: ObservationSettings
    time: datetime
    interval: timedelta

    def offset_seconds(self, table: pd.DataFrame) -> NDArray[np.float64]:
        return table["time"].to_numpy("datetime64[us]").astype(float) / 1e6 - self.time.timestamp()


def _position(table: pd.DataFrame, screening: Screening) -> Mask:
    return ~((np.abs(table["latitude"].to_numpy()) <= 90) & (np.abs(table["longitude"].to_numpy()) <= 180))


def _window(table: pd.DataFrame, screening: Screening) -> Mask:
    """Open at the start and closed at the end, so that no value serves two cycles."""
    half = (screening.settings.window or screening.interval).total_seconds() / 2
    offset = screening.offset_seconds(table)
    return ~((offset > -half) & (offset <= half))


def _range(table: pd.DataFrame, screening: Screening) -> Mask:
    codes, variables = pd.factorize(table["variable"])
    limits = RANGES if screening.settings.range_check else {}
    low, high = np.array([limits.get(variable, (-np.inf, np.inf)) for variable in variables])[codes].T
    value, pressure = table["value"].to_numpy(), table["pressure"].to_numpy()
    return (value < low) | (value > high) | (pressure <= 0) | (pressure > 1.15e5)


def _excluded(table: pd.DataFrame, screening: Screening) -> Mask:
    settings, hpa = screening.settings, table["pressure"].to_numpy() / 100
    unwanted = (hpa < settings.top_hpa) | (hpa > settings.bottom_hpa)
    if unwanted.any():
        unwanted &= (table["variable"] != "ps").to_numpy()
    if settings.variables is not None:
        unwanted |= ~table["variable"].isin(settings.variables).to_numpy()
    return unwanted


def _withheld(table: pd.DataFrame, screening: Screening) -> Mask:
    withhold = screening.settings.withhold
    names = table["station"]
    if withhold.fraction and (nameless := names == "").any():
        names = names.mask(nameless, table["latitude"].round(1).astype(str) + " " + table["longitude"].round(1).astype(str))
    codes, stations = pd.factorize(names)
    chosen = [
        station in withhold.stations or (withhold.fraction > 0 and _lot(station) < withhold.fraction)
        for station in stations.tolist()
    ]
    return np.array(chosen)[codes]


def _lot(station: str) -> float:
    return int.from_bytes(hashlib.sha256(station.encode()).digest()[:4]) / 2**32


FILTERS: dict[str, Callable[[pd.DataFrame, Screening], Mask]] = {
    "position": _position,
    "window": _window,
    "range": _range,
    "excluded": _excluded,
    "duplicate": lambda table, _: duplicates(table),
    WITHHELD: _withheld,
    "no_error": lambda table, _: np.isnan(table["error"].to_numpy()),
    "thinned": lambda table, screening: thinned(table, screening.offset_seconds(table), screening.settings.thinning),
}


def screen(table: pd.DataFrame, screening: Screening) -> pd.DataFrame:
    """The same rows, with errors assigned and flags set."""
    table = table.assign(error=assign_errors(table, screening.settings))
    flags = table["flag"].to_numpy(dtype=object, copy=True)
    rows = np.flatnonzero(flags == OK)
    good = table.iloc[rows]
    for name, rejects in FILTERS.items():
        if len(rows) and (rejected := rejects(good, screening)).any():
            flags[rows[rejected]] = name
            rows, good = rows[~rejected], good[~rejected]
    return table.assign(flag=pd.array(flags, dtype="str"))
