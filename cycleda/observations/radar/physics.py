"""How precipitation scatters and falls, as WRFDA has it. Mixing ratios are in kg/kg, and may be complex."""

from collections.abc import Collection, Mapping

import numpy as np

from cycleda.base import thermodynamics as air
from cycleda.grids.base import Floats
from cycleda.observations.table import NO_ECHO_DBZ

SPECIES = ("qr", "qs", "qg")
MAX_DBZ = 65.0
EXPONENT = 1.75
RAIN, DRY_SNOW, WET_SNOW, GRAUPEL = 3.63e9, 9.80e8, 4.26e11, 4.33e10
MIN_FALLING_RAIN = 1e-5


def density(t: Floats, q: Floats, pressure: Floats) -> Floats:
    """Return the density of moist air in kg m-3, from K, kg/kg and Pa: rho = p / (R Tv)."""
    return pressure / (air.DRY_GAS_CONSTANT * air.virtual_temperature(t, q))


def fall_speed(qr: Floats, rho: Floats, sigma: Floats) -> Floats:
    """Return the speed in m/s at which rain falls (Sun and Crook 1997), or 0 for a trace of it.

        Vt = 5.4 (ps / p)^0.4 (rho qr)^0.125, with qr in g/kg

    Args:
        qr: The rain's mixing ratio, in kg/kg.
        rho: The air's density, in kg m-3.
        sigma: p / ps.
    """
    falling = qr.real > MIN_FALLING_RAIN
    return np.where(falling, 5.4 * sigma**-0.4 * (1e3 * rho * np.where(falling, qr, 1)) ** 0.125, 0)


def reflectivity(water: Mapping[str, Floats], t: Floats, rho: Floats) -> Floats:
    """Return the reflectivity of precipitation in dBZ, from NO_ECHO_DBZ up to MAX_DBZ.

        dBZ = 10 log10 sum a (rho q)^1.75

    Args:
        water: Some of SPECIES -> its mixing ratio.
        t: The temperature in K. Snow is wet above freezing.
        rho: The air's density, in kg m-3.
    """
    factors, weakest, strongest = _factors(t), 10 ** (NO_ECHO_DBZ / 10), 10 ** (MAX_DBZ / 10)
    z = np.sum([factors[name] * (rho * np.where(q.real > 0, q, 0)) ** EXPONENT for name, q in water.items()], axis=0)
    return 10 * np.log10(np.where(z.real < weakest, weakest, np.where(z.real > strongest, strongest, z)))


def retrieve_water(dbz: Floats, t: Floats, rho: Floats, species: Collection[str]) -> dict[str, Floats]:
    """Invert `reflectivity`, for a model that has these `species`, and return the mixing ratio of each.

    Rain's share of Z falls from 1 at 5 C to 0 at -5 C. Snow and graupel divide the rest in the ratio of their
    factors, and so get the same mass. A model with neither takes everything as rain.
    """
    factors, z = _factors(t), np.where(dbz > NO_ECHO_DBZ, 10 ** (dbz / 10), 0)
    frozen = [name for name in SPECIES[1:] if name in species]
    liquid = np.clip((t - air.ZERO_CELSIUS + 5) / 10, 0, 1) if frozen else 1
    scaled = {name: (1 - liquid) * z / sum(factors[other] for other in frozen) for name in frozen}
    return {name: part ** (1 / EXPONENT) / rho for name, part in ({"qr": liquid * z / RAIN} | scaled).items()}


def _factors(t: Floats) -> dict[str, Floats | float]:
    return {"qr": RAIN, "qs": np.where(t.real > air.ZERO_CELSIUS, WET_SNOW, DRY_SNOW), "qg": GRAUPEL}
