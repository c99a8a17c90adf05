"""The microwave operator on plain arrays."""

import numpy as np
from numpy.typing import ArrayLike

from cycleda.base.errors import InputError, did_you_mean
from cycleda.grids.base import Floats
from cycleda.observations.satellite.microwave import MicrowaveSensor
from cycleda.observations.satellite.names import normalise_sensor_name
from cycleda.observations.satellite.sensor import SENSORS, Scene

_EMPTY_TOP = 1e-2  # of the next bound, in place of a top at zero


def brightness_temperature(
    sensor: str,
    pressure_bounds: ArrayLike,
    t: ArrayLike,
    q: ArrayLike,
    skin_temperature: ArrayLike,
    emissivity: ArrayLike,
    zenith: ArrayLike,
) -> Floats:
    """Compute what a microwave sounder sees of clear atmospheres, with absorption from ITU-R P.676-12.

    Layers are isothermal, the surface reflects like a mirror, and there is no air above the first bound.

    Args:
        sensor: amsua, mhs or atms.
        pressure_bounds: The layers' bounds in Pa, top first, as [profile, layer + 1].
        t: Their temperatures in K, as [profile, layer].
        q: Their specific humidities in kg/kg, as [profile, layer]. A negative one counts as zero.
        skin_temperature: In K, as [profile] or one number.
        emissivity: Of the surface, for all channels, likewise.
        zenith: The satellite's zenith angle in degrees, likewise. Its sign does not matter.

    Returns:
        K, as [profile, channel], with channel 1 first. A profile that holds a NaN gives NaN.

    Raises:
        InputError: The sensor is unknown, the shapes do not fit, or a value cannot be in the stated unit.
    """
    name = normalise_sensor_name(str(sensor))
    if name not in SENSORS.names() or not isinstance(instrument := SENSORS[name], MicrowaveSensor):
        known = [one for one in SENSORS.names() if isinstance(SENSORS[one], MicrowaveSensor)]
        raise InputError(f"sensor: '{sensor}' is not a known microwave sounder. {did_you_mean(name, known)}")
    t = _read_array("t", t, None, (80, 400), "K")
    if t.ndim != 2 or not t.shape[1]:
        raise InputError(f"t: its shape is {t.shape}. Give it as [profile, layer].")
    count, layers = t.shape
    bounds = _read_array("pressure_bounds", pressure_bounds, (count, layers + 1), (0, 1.2e5), "Pa").copy()
    if (np.diff(bounds) <= 0).any():
        raise InputError("pressure_bounds: they do not rise from each to the next. Give the top first.")
    if (bounds[:, -1] < 2e3).any():
        raise InputError(f"pressure_bounds: a surface lies at {np.nanmin(bounds[:, -1]):g}. Give Pa, not hPa.")
    bounds[:, 0] = np.where(bounds[:, 0] == 0, _EMPTY_TOP * bounds[:, 1], bounds[:, 0])
    q = _read_array("q", q, t.shape, (-0.05, 0.1), "kg/kg")
    skin = _read_array("skin_temperature", skin_temperature, (count,), (80, 400), "K")
    emissivity = _read_array("emissivity", emissivity, (count,), (0, 1), "a fraction")
    zenith = _read_array("zenith", zenith, (count,), (-89, 89), "degrees")
    scene = Scene(bounds, t, q, skin, np.abs(zenith), np.full(count, False), np.full(count, np.nan))
    return np.where(np.isnan(q).any(axis=1, keepdims=True), np.nan, instrument.simulate_all(scene, emissivity))


def _read_array(
    name: str, given: ArrayLike, shape: tuple[int, ...] | None, limits: tuple[float, float], unit: str
) -> Floats:
    try:
        array: Floats = np.ma.filled(np.ma.asarray(given, dtype=float), np.nan)
    except (TypeError, ValueError):
        raise InputError(f"{name}: it is not an array of numbers.") from None
    if len(wrong := array[(array < limits[0]) | (array > limits[1])]):
        raise InputError(f"{name}: {wrong[0]:g} is not between {limits[0]:g} and {limits[1]:g}. Give {unit}.")
    if shape is None or array.shape == shape:
        return array
    if array.ndim == 0 and len(shape) == 1:
        return np.full(shape, array)
    raise InputError(f"{name}: its shape is {array.shape}, but that of t calls for {shape}.")
