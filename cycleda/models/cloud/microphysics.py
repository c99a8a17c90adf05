"""Kessler's warm rain, with the rates of Klemp and Wilhelmson (1978) and every corner rounded.

Cloud water is whatever exceeds saturation, so it is diagnosed from the liquid-water temperature T - L qc / c_p and
the airborne water q + qc, which condensation leaves unchanged. Rates that go as a fractional power of the rain are
linear below `LITTLE_RAIN`. Each function therefore has a continuous and bounded derivative, also in clear air.
"""

import jax.numpy as jnp
from jax import Array

from cycleda.base.thermodynamics import EPSILON, ZERO_CELSIUS
from cycleda.models.cloud.atmosphere import HEAT_CAPACITY, LATENT_HEAT

WARMING = LATENT_HEAT / HEAT_CAPACITY  # K for each kg/kg that condenses
LITTLE_RAIN = 5e-5  # kg/kg, about 20 dBZ
UNDERSHOOT = 1e-5  # kg/kg: the most negative rain that is left in place
_CLOUD_EDGE = 0.02  # cloud begins this far below saturation


def ramp(x: Array, width: Array | float) -> Array:
    """max(x, 0), with a parabola between -width and width."""
    return jnp.where(x > width, x, jnp.where(x > -width, (x + width) ** 2 / (4 * width), 0))


def saturation(t: Array, pressure: Array) -> tuple[Array, Array]:
    """The saturation specific humidity by Bolton's fit, and the derivative of its logarithm by temperature."""
    inverse = 1 / (t - (ZERO_CELSIUS - 243.5))
    share = 611.2 / pressure * jnp.exp(17.67 - 17.67 * 243.5 * inverse)
    moist = 1 + (1 - EPSILON) * share  # for 1 / (1 - 0.378 e / p), which has a pole in thin, warm air
    return EPSILON * share * moist, 17.67 * 243.5 * inverse**2 * moist


def cloud_water(liquid_t: Array, water: Array, pressure: Array) -> Array:
    """Diagnose cloud water by solving qc = water - q_s(liquid_t + L qc / c_p), with q_s to second order.

    Args:
        liquid_t: The liquid-water temperature in K.
        water: Vapour and cloud together, in kg/kg.
        pressure: In Pa.
    """
    saturated, slope = saturation(liquid_t, pressure)
    excess, growth = ramp(water - saturated, _CLOUD_EDGE * saturated), WARMING * slope
    linear = 1 + saturated * growth
    return 2 * excess / (linear + jnp.sqrt(linear**2 + 2 * saturated * growth**2 * excess))


def rain_processes(
    liquid_t: Array, water: Array, rain: Array, pressure: Array, density: Array, dt: Array
) -> tuple[Array, Array]:
    """Compute autoconversion, accretion, evaporation and fall speed for one step. Arrays are [z, y, x].

    Args:
        liquid_t: The liquid-water temperature in K.
        water: Vapour and cloud together, in kg/kg.
        rain: In kg/kg.
        pressure: In Pa.
        density: In kg/m3, from the ground up.
        dt: The step in seconds.

    Returns:
        The water that turns into rain less what evaporates, in kg/kg, and the rain's fall speed in m/s.
    """
    cloud = cloud_water(liquid_t, water, pressure)
    saturated, _ = saturation(liquid_t + WARMING * cloud, pressure)
    log_rain = 0.5 * jnp.log((rain / LITTLE_RAIN) ** 2 + 1) + jnp.log(LITTLE_RAIN)
    log_content = log_rain + jnp.log(1e-3 * density)  # g/cm3

    collection = dt * 2.2 * _positive_part(rain) * jnp.exp(-0.125 * log_rain)
    converted = (dt * 1e-3 * ramp(cloud - 1e-3, 5e-4) + collection * cloud) / (1 + collection)

    ventilation = 1.6 + 124.9 * jnp.exp(0.2046 * log_content)
    deficit = ramp(saturated - water, _CLOUD_EDGE * saturated)
    drying = dt * ventilation * jnp.exp(-0.475 * log_content) * deficit / (5.4e5 * saturated + 2.55e8 / pressure)
    evaporated = rain * drying / (1 + drying)

    speed = 36.34 * jnp.exp(0.1364 * log_content) * jnp.sqrt(density[0] / density)
    return converted - evaporated, speed


def shortfall(rain: Array) -> Array:
    """What must condense to fill the holes that advection digs beside a rain shaft."""
    return _positive_part(-rain)


def _positive_part(x: Array) -> Array:
    """Zero with zero slope up to x = 0, and x - UNDERSHOOT for large x."""
    x = jnp.where(x > 0, x, 0)
    return x * x / (x + UNDERSHOOT)
