"""The ICAO standard atmosphere, by which aviation states pressures as altitudes."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cycleda.base.thermodynamics import DRY_GAS_CONSTANT, GRAVITY, LAPSE_RATE

_SEA_LEVEL_PRESSURE = 101325.0
_SEA_LEVEL_TEMPERATURE = 288.15
_TROPOPAUSE = 11000.0
_EXPONENT = GRAVITY / (DRY_GAS_CONSTANT * LAPSE_RATE)


@np.errstate(all="ignore")
def pressure_at_altitude(altitude: ArrayLike) -> NDArray[np.float64]:
    """Compute the pressure in Pa at a pressure altitude in m.

    p = p0 (T / T0)^(g / R L) with T = T0 - L z up to 11 km, and isothermal from there to 20 km.
    """
    altitude = np.asarray(altitude, dtype=float)
    t = _SEA_LEVEL_TEMPERATURE - LAPSE_RATE * np.minimum(altitude, _TROPOPAUSE)
    above = np.maximum(altitude - _TROPOPAUSE, 0)
    decay = np.exp(-GRAVITY * above / (DRY_GAS_CONSTANT * t))
    return _SEA_LEVEL_PRESSURE * (t / _SEA_LEVEL_TEMPERATURE) ** _EXPONENT * decay


def temperature_at_pressure(pressure: ArrayLike) -> NDArray[np.float64]:
    """Compute the temperature in K at a pressure in Pa. It is constant above the tropopause."""
    t = _SEA_LEVEL_TEMPERATURE * (np.asarray(pressure) / _SEA_LEVEL_PRESSURE) ** (1 / _EXPONENT)
    return np.maximum(t, _SEA_LEVEL_TEMPERATURE - LAPSE_RATE * _TROPOPAUSE)
