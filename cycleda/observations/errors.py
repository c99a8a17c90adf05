"""Observation errors by platform, variable and level, as standard deviations in SI units."""

import numpy as np

from cycleda.base import thermodynamics as air
from cycleda.grids.base import Floats
from cycleda.observations.operators import load_operators
from cycleda.observations.operators.base import interpolate_error
from cycleda.observations.readers.standard_atmosphere import temperature_at_pressure
from cycleda.observations.rows import Mask, Rows
from cycleda.observations.settings import ObservationSettings
from cycleda.observations.table import SURFACE_NAMES, SURFACE_PLATFORMS

MIN_SATURATION = 1e-4  # kg/kg; in colder air neither a sonde's sensor nor a model resolves a share of saturation
MAX_SATURATION = 0.04  # at 37 C


def assign_errors(rows: Rows, settings: ObservationSettings) -> Floats:
    """Return each row's standard deviation in the unit of its value, or NaN where none is known.

        error = factor sqrt(stated^2 + representativeness^2)

    The stated error is that of `settings.errors`, or else the file's own, or else the operator's default. Wherever q
    has no figure of its own, it takes that of rh times the saturation at its report's temperature.
    """
    errors = np.where((rows.error > 0) & np.isfinite(rows.error), rows.error, np.nan)
    if not (settings.errors or settings.representativeness or settings.error_factors or np.isnan(errors).any()):
        return errors
    hpa, operators, saturation = rows.level / 100, load_operators(), np.full(len(rows), np.nan)
    if (is_q := rows.variable.among(("q",))).any():
        saturation[is_q] = estimate_saturation(rows, is_q)
    for platform, variable, where in rows.by_kind():
        scales: dict[str, Floats | float] = {variable: 1.0} | ({"rh": saturation[where]} if variable == "q" else {})
        chosen, found = settings.errors.get(platform, {}), errors[where]
        if name := next((name for name in scales if name in chosen), None):
            found = scales[name] * interpolate_error(chosen[name], hpa[where]) + np.zeros(len(where))
        for name in (name for name in scales if name in operators):
            default = operators[name].default_error(platform, hpa[where], rows.value[where])
            found = np.where(np.isnan(found), scales[name] * default, found)
        unresolved = (
            scale * settings.representativeness[key]
            for name, scale in scales.items()
            for key in ((SURFACE_NAMES.get(name), name) if platform in SURFACE_PLATFORMS else (name,))
            if key in settings.representativeness
        )
        factor = settings.error_factors.get(platform, {}).get(variable, 1)
        errors[where] = factor * np.hypot(found, next(unresolved, 0))
    return errors


@np.errstate(all="ignore")
def estimate_saturation(rows: Rows, humidities: Mask) -> Floats:
    """Return the saturation specific humidity in kg/kg at some rows of q, which is never below their own value.

    It is taken at the temperature of the same report and level, or else at that of the standard atmosphere.
    """
    low, high = load_operators()["t"].bounds
    t = rows.find_in_report(rows.variable.among(("t",)) & (rows.value >= low) & (rows.value <= high), humidities)
    pressure = rows[humidities].estimate_pressure()
    vapour = air.saturation_vapour_pressure(np.where(np.isnan(t), temperature_at_pressure(pressure), t))
    saturation = air.specific_humidity(np.minimum(vapour, pressure), pressure)
    return np.clip(np.fmax(saturation, rows.value[humidities]), MIN_SATURATION, MAX_SATURATION)
