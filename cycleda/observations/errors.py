"""Observation errors by platform, variable and level, as standard deviations in SI units."""

import numpy as np
import pandas as pd

from cycleda.grids.base import Floats
from cycleda.observations.settings import ObservationSettings

Profile = float | dict[float, float]  # one number, or hPa -> number

_SONDE_WIND: Profile = {
    800: 1.1, 750: 1.3, 700: 1.4, 650: 1.6, 600: 1.8, 550: 2.0, 500: 2.3, 450: 2.5, 400: 2.8, 350: 3.0, 300: 3.3,
    200: 3.3, 150: 3.0, 100: 2.7,
}  # fmt: skip

DEFAULTS: dict[str, dict[str, Profile]] = {
    "sonde": {
        "u": _SONDE_WIND,
        "v": _SONDE_WIND,
        "t": 1.0,
        "rh": {1000: 0.15, 850: 0.10},
        "q": {1000: 2e-3, 850: 1.5e-3, 700: 1e-3, 500: 5e-4, 300: 1e-4},
        "ps": 100.0,
    },
}


def assign_errors(table: pd.DataFrame, settings: ObservationSettings) -> Floats:
    """The user's table comes first, then the file's own error, then ours. NaN where there is none."""
    errors, hpa = table["error"].to_numpy(copy=True), table["pressure"].to_numpy() / 100
    errors[~(errors > 0) | np.isinf(errors)] = np.nan
    if not (settings.errors or settings.representativeness or np.isnan(errors).any()):
        return errors
    for (platform, variable), rows in table.groupby(["platform", "variable"]).indices.items():
        chosen = settings.errors.get(platform, {}).get(variable)
        default = DEFAULTS.get(platform, {}).get(variable)
        if chosen is not None:
            errors[rows] = _at_level(chosen, hpa[rows])
        elif default is not None:
            errors[rows] = np.where(np.isnan(errors[rows]), _at_level(default, hpa[rows]), errors[rows])
        errors[rows] = np.hypot(errors[rows], settings.representativeness.get(variable, 0))
    return errors


def _at_level(profile: Profile, hpa: Floats) -> Floats | float:
    if not isinstance(profile, dict):
        return profile
    levels = sorted(profile)
    return np.interp(np.nan_to_num(hpa, nan=np.inf), levels, [profile[level] for level in levels])
