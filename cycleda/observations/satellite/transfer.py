"""Clear-sky radiative transfer through isothermal, plane layers over a mirror-like surface, and its derivatives.

    I = up + t_s (e B(T_skin) + (1 - e) down),    B(T) = c / (exp(c / T) - 1),    c = h f / k

`up` is the air's emission to space, `down` the sky's at the surface, and t_s the transmittance of the whole path.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import njit
from numpy.typing import NDArray

from cycleda.base.thermodynamics import DRY_GAS_CONSTANT, EPSILON, GRAVITY
from cycleda.grids.base import EARTH_RADIUS_KM, Floats
from cycleda.observations.satellite.absorption import compute_absorption
from cycleda.observations.satellite.sensor import Response, Scene

_KELVIN_PER_GHZ, _COSMIC_K = 0.0479924, 2.7255
_VIRTUAL = 1 / EPSILON - 1
_SCALE_HEIGHT_IN_RADII = 7.0 / EARTH_RADIUS_KM

# The table's axes: ln(p / Pa), temperature in K, and the vapour's share of the pressure.
_FIRST_LN_P, _STEP_LN_P, _PRESSURES = math.log(0.2), 0.105, 128
_FIRST_T, _STEP_T, _TEMPERATURES = 140.0, 5.0, 41
_VAPOUR_SHARES = np.array([0.0, 0.008, 0.035])

_compiled = njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract"})


class Spectrum(NamedTuple):
    """The frequencies that sample some passbands, and the air's absorption at each.

    Attributes:
        ghz: [frequency].
        weights: Each one's share in its channel.
        table: alpha / p = c0 + c1 x + c2 x^2 in 1 / (m Pa), with x = e / p, as [ln p, T, coefficient, frequency].
    """

    ghz: Floats
    weights: Floats
    table: NDArray[np.float32]


def tabulate_spectrum(ghz: Floats, weights: Floats) -> Spectrum:
    """Compute the absorption table of some frequencies, line by line."""
    t, fit = _FIRST_T + _STEP_T * np.arange(_TEMPERATURES)[:, None], np.linalg.inv(np.vander(_VAPOUR_SHARES, 3, True))
    ln_p = _FIRST_LN_P + _STEP_LN_P * np.arange(_PRESSURES)
    pressures = np.exp(ln_p).reshape(-1, 4, 1, 1)  # in sets that fit a cache
    samples = np.concatenate([compute_absorption(ghz, p, t, p * _VAPOUR_SHARES) / p[..., None] for p in pressures])
    return Spectrum(ghz, weights, np.ascontiguousarray(np.einsum("cx,ptxf->ptcf", fit, samples), np.float32))


def simulate_spectrum(spectrum: Spectrum, scene: Scene, emissivity: Floats) -> Floats:
    """Return the brightness temperatures in K as [profile, frequency], over a surface with emissivities [profile]."""
    return _simulate(spectrum.table, _KELVIN_PER_GHZ * spectrum.ghz, *_to_arrays(scene, emissivity))


def differentiate_channel(spectrum: Spectrum, scene: Scene, emissivity: Floats, emissivity_slope: Floats) -> Response:
    """Return the response of the one channel that a spectrum samples. `emissivity_slope` is per K of the skin."""
    arrays = _to_arrays(scene, emissivity)
    *air, skin, surface = _differentiate(spectrum.table, _KELVIN_PER_GHZ * spectrum.ghz, spectrum.weights, *arrays)
    transmittance, bounds, t, q = air
    return Response(transmittance, bounds, t, q, skin + surface * emissivity_slope)


def _to_arrays(scene: Scene, emissivity: Floats) -> list[Floats]:
    secant = 1 / np.cos(np.radians(scene.zenith))
    given = scene.pressure_bounds, scene.t, scene.q, scene.skin_temperature, emissivity, secant
    return [np.require(array, float, ("C", "W")) for array in given]


@_compiled
def _planck(t: float, c: float) -> float:
    """The series in c / T, which is good to 1e-5 K in air below 200 GHz and needs no exponential."""
    return t - 0.5 * c + c * c * (1 / (12 * t))


@_compiled
def _transmit(depth: float) -> float:
    """exp(-depth) to 1e-9, as the 64th power of a series. Unlike the library's, it vectorizes."""
    x = depth * (1 / 64)
    result = 1 / (1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120))))))
    for _ in range(6):
        result *= result
    return result


@_compiled
def _locate(place: float, count: int) -> tuple[int, float]:
    """The node below a place on an axis, and the next one's weight. Beyond the ends the outer cell is extended."""
    node = int(min(place, count - 2)) if place > 0 else 0
    return node, place - node


@_compiled
def _describe_layer(top: float, bottom: float, t: float, q: float) -> tuple[float, float, float, float]:
    """ln p, the vapour's share of p, the geometric over the geopotential thickness's root, and p dz in m Pa."""
    ln_p, q = math.log((bottom - top) / math.log(bottom / top)), max(q, 0.0)
    stretch = 1 / (1 - _SCALE_HEIGHT_IN_RADII * (math.log(101325.0) - ln_p))
    path = DRY_GAS_CONSTANT / GRAVITY * t * (1 + _VIRTUAL * q) * (bottom - top) * stretch**2
    return ln_p, q / (EPSILON + (1 - EPSILON) * q), stretch, path


@_compiled
def _look_up(table: NDArray[np.float32], ln_p: float, t: float, x: float, path: float, depths: Floats) -> None:
    i, a = _locate((ln_p - _FIRST_LN_P) / _STEP_LN_P, _PRESSURES)
    j, b = _locate((t - _FIRST_T) / _STEP_T, _TEMPERATURES)
    depths[:] = 0.0
    for corner in range(4):
        up, warm = corner >> 1, corner & 1
        weight = path * (a if up else 1 - a) * (b if warm else 1 - b)
        for f in range(len(depths)):
            c0, c1, c2 = table[i + up, j + warm, 0, f], table[i + up, j + warm, 1, f], table[i + up, j + warm, 2, f]
            depths[f] += weight * (c0 + x * (c1 + x * c2))


@_compiled
def _look_up_slopes(table: NDArray[np.float32], ln_p: float, t: float, x: float, f: int) -> tuple[float, float, float]:
    """The derivatives of alpha / p by ln p, T and x."""
    i, a = _locate((ln_p - _FIRST_LN_P) / _STEP_LN_P, _PRESSURES)
    j, b = _locate((t - _FIRST_T) / _STEP_T, _TEMPERATURES)
    by_ln_p = by_t = by_x = 0.0
    for corner in range(4):
        up, warm = corner >> 1, corner & 1
        c0, c1, c2 = table[i + up, j + warm, 0, f], table[i + up, j + warm, 1, f], table[i + up, j + warm, 2, f]
        value, along_p, along_t = c0 + x * (c1 + x * c2), a if up else 1 - a, b if warm else 1 - b
        by_ln_p += (2 * up - 1) * along_t * value / _STEP_LN_P
        by_t += (2 * warm - 1) * along_p * value / _STEP_T
        by_x += along_p * along_t * (c1 + 2 * x * c2)
    return by_ln_p, by_t, by_x


@_compiled
def _descend(
    table: NDArray[np.float32], c: Floats, bounds: Floats, t: Floats, q: Floats, secant: float, work: Floats
) -> None:
    """Fill work [4, bound, frequency] with the transmittance to space, up and down, and the next layer's depth."""
    clear, up, down, depths = work[0], work[1], work[2], work[3]
    for k in range(len(t)):
        ln_p, x, _, path = _describe_layer(bounds[k], bounds[k + 1], t[k], q[k])
        _look_up(table, ln_p, t[k], x, path * secant, depths[k])
        through, own, kelvin = clear[k + 1], depths[k], t[k]
        for f in range(len(c)):
            through[f] = _transmit(own[f])
        for f in range(len(c)):
            emitted = _planck(kelvin, c[f]) * (1 - through[f])
            up[k + 1, f] = up[k, f] + emitted * clear[k, f]
            down[k + 1, f] = down[k, f] * through[f] + emitted
            through[f] *= clear[k, f]


@_compiled
def _start_in_space(c: Floats, bounds: int) -> Floats:
    work = np.zeros((4, bounds, len(c)))
    for f in range(len(c)):
        work[0, 0, f], work[2, 0, f] = 1.0, c[f] / math.expm1(c[f] / _COSMIC_K)
    return work


@_compiled
def _leave_top(work: Floats, f: int, c: float, skin: float, emissivity: float) -> float:
    return work[1, -1, f] + work[0, -1, f] * (emissivity * _planck(skin, c) + (1 - emissivity) * work[2, -1, f])


@_compiled
def _simulate(
    table: NDArray[np.float32], c: Floats, bounds: Floats, t: Floats, q: Floats, skin: Floats, e: Floats, secant: Floats
) -> Floats:
    result, work = np.empty((len(t), len(c))), _start_in_space(c, bounds.shape[1])
    for n in range(len(t)):
        _descend(table, c, bounds[n], t[n], q[n], secant[n], work)
        for f in range(len(c)):
            result[n, f] = c[f] / math.log1p(c[f] / _leave_top(work, f, c[f], skin[n], e[n]))
    return result


@_compiled
def _differentiate(
    table: NDArray[np.float32],
    c: Floats,
    weights: Floats,
    bounds: Floats,
    t: Floats,
    q: Floats,
    skin: Floats,
    e: Floats,
    secant: Floats,
) -> tuple[Floats, Floats, Floats, Floats, Floats, Floats]:
    """The transmittance, and the derivatives by the bounds, t, q, the skin and the emissivity, in one reverse sweep."""
    transmittance, by_bounds = np.zeros(bounds.shape), np.zeros(bounds.shape)
    by_t, by_q, by_skin, by_e = np.zeros(t.shape), np.zeros(t.shape), np.zeros(len(t)), np.zeros(len(t))
    work = _start_in_space(c, bounds.shape[1])
    clear, up, down, depths = work[0], work[1], work[2], work[3]
    for n in range(len(t)):
        _descend(table, c, bounds[n], t[n], q[n], secant[n], work)
        for f in range(len(c)):
            radiance = _leave_top(work, f, c[f], skin[n], e[n])
            gain = weights[f] * (c[f] / math.log1p(c[f] / radiance)) ** 2 / (radiance * (radiance + c[f]))
            by_skin[n] += gain * clear[-1, f] * e[n] * (1 - c[f] ** 2 / (12 * skin[n] ** 2))
            by_e[n] += gain * clear[-1, f] * (_planck(skin[n], c[f]) - down[-1, f])
            transmittance[n, 0] += weights[f]
            mirrored = (1 - e[n]) * clear[-1, f]  # from the bottom of a layer to space, by way of the surface
            for k in range(t.shape[1] - 1, -1, -1):
                top, bottom, kelvin, moist = bounds[n, k], bounds[n, k + 1], t[n, k], max(q[n, k], 0.0)
                ln_p, x, stretch, path = _describe_layer(top, bottom, kelvin, moist)
                slope_ln_p, slope_t, slope_x = _look_up_slopes(table, ln_p, kelvin, x, f)
                depth, source, path = depths[k, f], _planck(kelvin, c[f]), path * secant[n]
                through = _transmit(depth)
                from_below = radiance - up[k + 1, f]
                by_depth = gain * (source * clear[k + 1, f] - from_below + mirrored * through * (source - down[k, f]))
                by_source = gain * (1 - through) * (clear[k, f] + mirrored) * (1 - c[f] ** 2 / (12 * kelvin**2))
                by_t[n, k] += by_source + by_depth * (path * slope_t + depth / kelvin)
                if q[n, k] >= 0:
                    x_by_q = EPSILON / (EPSILON + (1 - EPSILON) * moist) ** 2
                    by_q[n, k] += by_depth * (path * slope_x * x_by_q + depth * _VIRTUAL / (1 + _VIRTUAL * moist))
                by_ln_p = by_depth * (path * slope_ln_p - 2 * depth * stretch * _SCALE_HEIGHT_IN_RADII)
                by_mass, by_ratio = (by_depth * depth + by_ln_p) / (bottom - top), by_ln_p / math.log(bottom / top)
                by_bounds[n, k] += by_ratio / top - by_mass
                by_bounds[n, k + 1] += by_mass - by_ratio / bottom
                transmittance[n, k + 1] += weights[f] * clear[k + 1, f]
                mirrored *= through
    return transmittance, by_bounds, by_t, by_q, by_skin, by_e
