"""The horizontally uniform atmosphere that the model starts from, and about which its equations are written."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.integrate import cumulative_trapezoid

from cycleda.base import thermodynamics as air
from cycleda.base.thermodynamics import DRY_GAS_CONSTANT, GRAVITY
from cycleda.grids.base import Floats

HEAT_CAPACITY = 3.5 * DRY_GAS_CONSTANT
LATENT_HEAT = 2.5e6
KAPPA = DRY_GAS_CONSTANT / HEAT_CAPACITY
STANDARD_PRESSURE = 1e5
HEIGHTS = np.arange(0.0, 25_001.0, 25.0)
"""Metres above the ground, at which every profile is held."""


def exner(pressure: Floats | float) -> Floats:
    """Return the Exner function (p / 1000 hPa)^(R / c_p) of a pressure in Pa."""
    return (np.asarray(pressure) / STANDARD_PRESSURE) ** KAPPA


@dataclass(frozen=True, eq=False)
class Atmosphere:
    """Potential temperature, specific humidity and wind at `HEIGHTS`, in hydrostatic balance."""

    surface_pressure: float
    theta: Floats
    q: Floats
    u: Floats
    v: Floats

    @cached_property
    def pressure(self) -> Floats:
        """The pressure in Pa at `HEIGHTS`, from d(Exner) / dz = -g / (c_p theta_v)."""
        fall = cumulative_trapezoid(GRAVITY / HEAT_CAPACITY / air.virtual_temperature(self.theta, self.q), HEIGHTS)
        return STANDARD_PRESSURE * np.maximum(exner(self.surface_pressure) - np.append(0, fall), 0.01) ** (1 / KAPPA)

    def at(self, heights: Floats) -> dict[str, Floats]:
        """Interpolate theta, q, u, v, p, t and rho, in SI units, to heights in metres above the ground."""
        pressure = self.pressure
        t = self.theta * exner(pressure)
        density = pressure / (DRY_GAS_CONSTANT * air.virtual_temperature(t, self.q))
        profiles = {"theta": self.theta, "q": self.q, "u": self.u, "v": self.v, "p": pressure, "t": t, "rho": density}
        return {name: np.interp(heights, HEIGHTS, values) for name, values in profiles.items()}

    def buoyancy_frequency(self, heights: Floats) -> float:
        """Return the largest Brunt-Vaisala frequency, in 1/s, between these heights in metres."""
        growth = np.diff(np.log(np.interp(heights, HEIGHTS, self.theta))) / np.diff(heights)
        return float(np.sqrt(GRAVITY * growth.max(initial=0)))


def weisman_klemp(surface_pressure: float, mixing_ratio: float) -> Atmosphere:
    """The sounding of Weisman and Klemp (1982), with a hodograph that turns through a quarter circle.

    The wind turns on a radius of 7 m/s up to 2 km, and then grows to 31 m/s at 6 km. (12.5, 3) m/s is taken off, so
    that a supercell stays near where it began.

    Args:
        surface_pressure: In Pa.
        mixing_ratio: The cap on the water vapour, in kg/kg.
    """
    share = np.minimum(HEIGHTS / 12_000, 1) ** 1.25
    theta = (300 + 43 * share) * np.exp(GRAVITY * np.maximum(HEIGHTS - 12_000, 0) / (HEAT_CAPACITY * 213))
    turn = np.pi / 2 * np.minimum(HEIGHTS / 2000, 1)
    u, v = 7 * (1 - np.cos(turn)) + np.interp(HEIGHTS, [2000, 6000], [0, 24]) - 12.5, 7 * np.sin(turn) - 3
    q = 0 * HEIGHTS
    for _ in range(3):  # pressure depends on humidity, and humidity on pressure
        pressure = Atmosphere(surface_pressure, theta, q, u, v).pressure
        vapour = (1 - 0.75 * share) * air.saturation_vapour_pressure(theta * exner(pressure))
        q = np.minimum(air.specific_humidity(vapour, pressure), mixing_ratio / (1 + mixing_ratio))
    return Atmosphere(surface_pressure, theta, q, u, v)


def neutral(surface_pressure: float) -> Atmosphere:
    """Dry air at rest, with a potential temperature of 300 K."""
    return Atmosphere(surface_pressure, 300 + 0 * HEIGHTS, 0 * HEIGHTS, 0 * HEIGHTS, 0 * HEIGHTS)
