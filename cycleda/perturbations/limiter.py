"""Keeping perturbations from making negative humidity or supersaturation. It takes NumPy or JAX arrays."""

from typing import Any

from cycleda.base.thermodynamics import EPSILON, ZERO_CELSIUS


def limit_humidity(t: Any, q: Any, pressure: Any, dt: Any, dq: Any) -> tuple[Any, Any]:
    """Shrink perturbations of t and q until they make neither negative humidity nor supersaturation.

    They shrink whichever sign they have, because a limit on one sign alone would shift the ensemble mean. Air that is
    already saturated is left unperturbed. All arrays broadcast against each other.

    Args:
        t: The unperturbed temperature in K.
        q: The unperturbed specific humidity in kg/kg.
        pressure: In Pa.
        dt: The perturbation of t.
        dq: The perturbation of q.

    Returns:
        The limited dt and dq.
    """
    xp = t.__array_namespace__()
    dq = xp.clip(dq, -xp.maximum(q, 0), xp.maximum(q, 0))
    celsius = t - ZERO_CELSIUS
    vapour = xp.minimum(611.2 * xp.exp(17.67 * celsius / (celsius + 243.5)), pressure)
    dry = pressure - (1 - EPSILON) * vapour
    saturated = EPSILON * vapour / dry
    slope = saturated * pressure / dry * 17.67 * 243.5 / (celsius + 243.5) ** 2
    room, needed = xp.maximum(saturated - q, 0), xp.abs(dq - slope * dt)  # saturation is convex, so this errs safely
    share = xp.where(needed > room, room / xp.maximum(needed, 1e-30), 1)
    return share * dt, share * dq
