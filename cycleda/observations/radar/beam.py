"""Where a beam goes. Refraction is that of the standard atmosphere: straight rays over an earth of 4/3 the radius."""

import numpy as np
from numpy.typing import ArrayLike

from cycleda.grids.base import EARTH_RADIUS_KM, Floats, to_cartesian

RADIUS_M = 1e3 * EARTH_RADIUS_KM
EFFECTIVE_RADIUS_M = 4 / 3 * RADIUS_M


def locate_gates(slant_m: ArrayLike, elevation: ArrayLike) -> tuple[Floats, Floats]:
    """Return the metres over the ground, and over the antenna, of gates at these ranges and degrees of elevation."""
    slant, angle = np.asarray(slant_m, float), np.radians(np.asarray(elevation, float))
    across, up = slant * np.cos(angle), EFFECTIVE_RADIUS_M + slant * np.sin(angle)
    return EFFECTIVE_RADIUS_M * np.arctan2(across, up), np.hypot(across, up) - EFFECTIVE_RADIUS_M


def height_at_distance(ground_m: ArrayLike, elevation: ArrayLike) -> Floats:
    """Return the metres over the antenna of a beam at `elevation` degrees that has gone this far over the ground."""
    angle = np.radians(elevation)
    return EFFECTIVE_RADIUS_M * (np.cos(angle) / np.cos(angle + np.divide(ground_m, EFFECTIVE_RADIUS_M)) - 1)


def local_elevation(ground_m: ArrayLike, rise_m: ArrayLike) -> Floats:
    """Return the angle in radians over the local horizon of the beam that reaches a place. It exceeds the antenna's."""
    arc = np.divide(ground_m, EFFECTIVE_RADIUS_M)
    return np.arctan2(rise_m + 2 * EFFECTIVE_RADIUS_M * np.sin(arc / 2) ** 2, EFFECTIVE_RADIUS_M * np.sin(arc))


def destination(latitude: float, longitude: float, east_m: Floats, north_m: Floats) -> tuple[Floats, Floats]:
    """Return the latitude and longitude in degrees of places on the azimuthal equidistant map around a site."""
    arc, (east, north, up) = np.hypot(east_m, north_m) / RADIUS_M, _axes(np.array(latitude), np.array(longitude))
    outward = (np.multiply.outer(east_m, east) + np.multiply.outer(north_m, north)) / RADIUS_M
    x, y, z = (np.multiply.outer(np.cos(arc), up) + np.sinc(arc / np.pi)[:, None] * outward).T
    return np.degrees(np.arctan2(z, np.hypot(x, y))), (np.degrees(np.arctan2(y, x)) + 180) % 360 - 180


def direction(site: tuple[float, float, float], latitude: Floats, longitude: Floats, height: Floats) -> Floats:
    """Return the beam's unit vector at each gate, pointing away from the radar.

    Args:
        site: The antenna's latitude and longitude in degrees, and its height in metres.
        latitude: Of the gates, in degrees.
        longitude: Likewise.
        height: Of the gates, in metres from the same datum as the antenna's.

    Returns:
        [component, gate]: eastward, northward and upward at the gate.
    """
    origin, (east, north, up) = to_cartesian(np.array(site[0]), np.array(site[1]), 1), _axes(latitude, longitude)
    x, y = -east @ origin, -north @ origin
    azimuth, ground = np.arctan2(x, y), RADIUS_M * np.arctan2(np.hypot(x, y), up @ origin)
    tilt = local_elevation(ground, height - site[2])
    return np.stack([np.cos(tilt) * np.sin(azimuth), np.cos(tilt) * np.cos(azimuth), np.sin(tilt)])


def _axes(latitude: Floats, longitude: Floats) -> tuple[Floats, Floats, Floats]:
    """The unit vectors to the east, the north and the zenith."""
    east = to_cartesian(np.zeros_like(latitude), longitude + 90, 1)
    return east, to_cartesian(latitude + 90, longitude, 1), to_cartesian(latitude, longitude, 1)
