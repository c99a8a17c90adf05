"""Moist-air relations, in SI units. Relative humidity is a fraction, and is taken over liquid water."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

GRAVITY = 9.80665
DRY_GAS_CONSTANT = 287.05
EPSILON = 0.622
ZERO_CELSIUS = 273.15
LAPSE_RATE = 0.0065


def saturation_vapour_pressure(t: ArrayLike) -> NDArray[np.float64]:
    """e_s = 611.2 exp(17.67 c / (c + 243.5)) with c in Celsius (Bolton's fit)."""
    celsius = np.asarray(t, dtype=float) - ZERO_CELSIUS
    return 611.2 * np.exp(17.67 * celsius / (celsius + 243.5))


def specific_humidity(vapour_pressure: ArrayLike, pressure: ArrayLike) -> NDArray[np.float64]:
    """q = eps e / (p - (1 - eps) e)."""
    e = np.asarray(vapour_pressure, dtype=float)
    return EPSILON * e / (np.asarray(pressure) - (1 - EPSILON) * e)


def relative_humidity(q: ArrayLike, t: ArrayLike, pressure: ArrayLike) -> NDArray[np.float64]:
    """e / e_s(T), with e = q p / (eps + (1 - eps) q)."""
    q = np.asarray(q, dtype=float)
    return q * np.asarray(pressure) / (EPSILON + (1 - EPSILON) * q) / saturation_vapour_pressure(t)


def virtual_temperature(t: ArrayLike, q: ArrayLike) -> NDArray[np.float64]:
    """T_v = T (1 + (1 / eps - 1) q)."""
    return np.asarray(t, dtype=float) * (1 + (1 / EPSILON - 1) * np.asarray(q))
