"""CRTM's answers in the sample data, and how far cycleda's are from them."""

import numpy as np
import xarray as xr

from cycleda import brightness_temperature
from cycleda.observations.satellite.absorption import compute_absorption
from cycleda.observations.satellite.sensor import SENSORS, Scene
from cycleda.observations.satellite.transfer import differentiate_channel, tabulate_spectrum

REFERENCES = ("ecmwf80", "metoffice100")
TEMPERATURE_CHANNELS = {"amsua": range(4, 12), "atms": range(6, 13)}


def open_reference(sample_data, name):
    return xr.load_dataset(sample_data / f"radiances/crtm_reference_{name}.nc").astype(float)


def read_profiles(reference):
    """The arguments of `brightness_temperature` after the sensor."""
    ratio = reference["mixing_ratio"].values
    surface = (reference[name].values for name in ("t_skin", "emissivity", "zenith"))
    return 100 * reference["p_level"].values, reference["t"].values, ratio / (1 + ratio), *surface


def measure_rms(reference, sensor, channels):
    """The rms difference from CRTM in each of these channels, in K."""
    difference = brightness_temperature(sensor, *read_profiles(reference)) - reference[f"{sensor}_tb"].values
    return np.sqrt(np.mean(difference**2, axis=0))[np.array(channels) - 1]


def measure_jacobian_errors(reference, sensor, channel):
    """For each profile, the norm of the temperature Jacobian's difference from CRTM's, over the norm of that."""
    bounds, t, q, skin, emissivity, zenith = read_profiles(reference)
    spectrum = tabulate_spectrum(*SENSORS[sensor].channels[channel].sample())
    ours = differentiate_channel(spectrum, Scene(bounds, t, q, skin, zenith, None, None), emissivity, 0).t
    theirs = reference[f"{sensor}_dtb_dt"].values[:, channel - 1]
    return np.linalg.norm(ours - theirs, axis=1) / np.linalg.norm(theirs, axis=1)


def sum_line_by_line(sensor, bounds, t, q, skin, emissivity, zenith):
    """The brightness temperatures [profile, channel] with no table and no series."""
    samples = [channel.sample() for channel in sensor.channels.values()]
    ghz, weights = map(np.concatenate, zip(*samples, strict=True))
    skin, emissivity, zenith, c = *(np.array(x)[:, None] for x in (skin, emissivity, zenith)), 0.0479924 * ghz
    pressure = np.diff(bounds) / np.diff(np.log(bounds))
    dz = 287.05 / 9.80665 * t * (1 + 0.608 * q) * np.diff(np.log(bounds))
    dz /= (1 - (np.cumsum(dz[:, ::-1], axis=1)[:, ::-1] - dz / 2) / 6.371e6) ** 2
    absorption = compute_absorption(ghz, pressure, t, pressure * q / (0.622 + 0.378 * q))
    depth = absorption * (dz / np.cos(np.radians(zenith)))[..., None]
    above, whole = np.cumsum(depth, axis=1) - depth, depth.sum(axis=1)
    emitted = c / np.expm1(c / t[..., None]) * -np.expm1(-depth)
    sky = np.sum(emitted * np.exp(above + depth - whole[:, None]), axis=1) + c / np.expm1(c / 2.7255) * np.exp(-whole)
    ground = emissivity * c / np.expm1(c / skin) + (1 - emissivity) * sky
    radiance = np.sum(emitted * np.exp(-above), axis=1) + np.exp(-whole) * ground
    starts = np.cumsum([0, *(len(part) for part, _ in samples[:-1])])
    return np.add.reduceat(weights * c / np.log1p(c / radiance), starts, axis=1)
