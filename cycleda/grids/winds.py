"""Interpolating the wind as a vector, whose components turn with the meridians."""

from dataclasses import replace

import numpy as np

from cycleda.grids.base import Floats, Grid, Interpolation, east_and_north

WINDS = (("u", "v"), ("u10", "v10"))

_MIN_LATITUDE = 60.0
_MIN_LATITUDE_ON_AXES = 80.0  # where rows follow the parallels, the meridians turn no faster towards a pole
_MIN_TURN_DEGREES = 6.0  # between the meridians of a cell's corners; up to here, not turning errs by 0.14 % at most


def build_wind_interpolation(
    grid: Grid, latitude: Floats, longitude: Floats, pair: tuple[str, str] = WINDS[0]
) -> dict[str, dict[str, Interpolation]]:
    """Build the interpolation of the wind to points.

    In a polar cell across which the meridians turn, each corner's wind is first turned by the angle a from the point's
    east to its own. Elsewhere a is 0, and each component depends on itself alone.

        u = sum_j w_j (u_j cos a_j - v_j sin a_j),  v = sum_j w_j (u_j sin a_j + v_j cos a_j)

    Args:
        grid: The wind's grid.
        latitude: Of the points [point], in degrees north.
        longitude: In degrees east. On a pole it says which way is east.
        pair: The names of the eastward and the northward component.

    Returns:
        Component at the points -> component on the grid -> its share. The shares add up.
    """
    (u, v), own = pair, grid.interpolation(latitude, longitude, vector=True)
    if len(polar := np.flatnonzero(np.abs(latitude) > _MIN_LATITUDE)) and len(grid.dims) == 2:
        plain = grid.interpolation(latitude[polar], longitude[polar]).weights
        north, east = (degrees[own.indices[polar]] for degrees in grid.locations())
        turn = (east - longitude[polar, None] + 180 * (plain * own.weights[polar] < 0) + 180) % 360 - 180
        is_polar = (north[:, 0] != north[:, 1]) | (np.abs(latitude[polar]) > _MIN_LATITUDE_ON_AXES)
        if (turns := is_polar & (np.ptp(turn, axis=1) > _MIN_TURN_DEGREES)).any():
            rows = polar[turns]
            axes = east_and_north(latitude[rows], longitude[rows]), east_and_north(north[turns], east[turns])
            dots = np.einsum("apx,bpcx->abpc", *axes)
            angle = np.arctan2(dots[1, 0] - dots[0, 1], dots[0, 0] + dots[1, 1])
            cosine, sine = own.weights.copy(), np.zeros_like(own.weights)
            cosine[rows], sine[rows] = plain[turns] * np.cos(angle), plain[turns] * np.sin(angle)
            own = replace(own, weights=cosine)
            return {u: {u: own, v: replace(own, weights=-sine)}, v: {v: own, u: replace(own, weights=sine)}}
    return {u: {u: own}, v: {v: own}}
