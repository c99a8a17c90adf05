"""Moist-air relations, in SI units. Relative humidity is a fraction, and is taken over liquid water."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cycleda.base.units import ZERO_CELSIUS

GRAVITY = 9.80665
DRY_GAS_CONSTANT = 287.05
EPSILON = 0.622
LAPSE_RATE = 0.0065


def _as_double(given: ArrayLike) -> NDArray[np.float64]:
    """Complex numbers pass through, because the observation operators are differentiated with them."""
    return np.asarray(given, dtype=complex if np.iscomplexobj(given) else float)


def saturation_vapour_pressure(t: ArrayLike) -> NDArray[np.float64]:
    """Compute the saturation vapour pressure in Pa from temperature in K (Bolton's fit).

    e_s = 611.2 exp(17.67 c / (c + 243.5)), with c in Celsius
    """
    celsius = _as_double(t) - ZERO_CELSIUS
    return 611.2 * np.exp(17.67 * celsius / (celsius + 243.5))


def specific_humidity(vapour_pressure: ArrayLike, pressure: ArrayLike) -> NDArray[np.float64]:
    """Compute specific humidity in kg/kg from the vapour pressure and the pressure, both in Pa.

    q = eps e / (p - (1 - eps) e)
    """
    e = _as_double(vapour_pressure)
    return EPSILON * e / (np.asarray(pressure) - (1 - EPSILON) * e)


def vapour_pressure(q: ArrayLike, pressure: ArrayLike) -> NDArray[np.float64]:
    """Compute the vapour pressure in Pa from specific humidity in kg/kg and pressure in Pa.

    e = q p / (eps + (1 - eps) q)
    """
    q = _as_double(q)
    return q * np.asarray(pressure) / (EPSILON + (1 - EPSILON) * q)


def relative_humidity(q: ArrayLike, t: ArrayLike, pressure: ArrayLike) -> NDArray[np.float64]:
    """Compute the fraction e / e_s(T) from specific humidity in kg/kg, temperature in K and pressure in Pa."""
    return vapour_pressure(q, pressure) / saturation_vapour_pressure(t)


def refractivity(q: ArrayLike, t: ArrayLike, pressure: ArrayLike) -> NDArray[np.float64]:
    """Compute refractivity in N units from q in kg/kg, T in K and p in Pa (Smith and Weintraub's fit).

    N = 77.6 p / T + 3.73e5 e / T^2, with both pressures in hPa
    """
    t = _as_double(t)
    return 0.776 * np.asarray(pressure) / t + 3730 * vapour_pressure(q, pressure) / t**2


def virtual_temperature(t: ArrayLike, q: ArrayLike) -> NDArray[np.float64]:
    """Compute virtual temperature in K from temperature in K and specific humidity in kg/kg.

    T_v = T (1 + (1 / eps - 1) q)
    """
    return _as_double(t) * (1 + (1 / EPSILON - 1) * np.asarray(q))
