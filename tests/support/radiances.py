"""CRTM's answers in the sample data, and how far cycleda's are from them."""

import numpy as np
import xarray as xr

from cycleda import brightness_temperature, read_observations
from cycleda.observations.satellite.absorption import compute_absorption
from cycleda.observations.satellite.sensor import SENSORS, Scene
from cycleda.observations.satellite.transfer import differentiate_channel, tabulate_spectrum

REFERENCES = ("ecmwf80", "metoffice100")
TEMPERATURE_CHANNELS = {"amsua": range(4, 12), "atms": range(6, 13)}

# File -> its instrument, its number of spots, and the first spot's place and values, as the data's README has them.
SAMPLES = {
    "amsa_55.bufr": (
        "amsua-4", 660, {"latitude": 49.2875, "longitude": 167.2984, "zenith": 57.55},
        {1: 162.72, 5: 238.08, 7: np.nan, 15: 221.79},
    ),
    "amsu_55.bufr": ("amsua-784", 277, {"latitude": 9.61734, "longitude": 172.83592}, {1: 212.11, 4: np.nan}),
    "mhsa_55.bufr": (
        "mhs-4", 1170, {"latitude": 53.4016, "longitude": 171.8431},
        {1: 220.25, 2: 254.69, 3: 237.02, 4: 251.57, 5: 262.30},
    ),
    "atms_201.bufr": (
        "atms-224", 189, {"latitude": 4.67613, "longitude": 32.87187, "zenith": 63.86}, {1: 279.67, 22: 235.85},
    ),
    "gdas.t00z.1bmhs.tm00.bufr_d": (
        "mhs-3", 22336, {"latitude": -72.0213, "longitude": 74.1241, "scan_position": 85, "zenith": 51.74},
        {1: 208.57, 2: 209.76, 3: 233.42, 4: 231.47, 5: 218.97},
    ),
    "atms_n20_obs_20191230T0000.nc4": (
        "atms-225", 100, {"latitude": 61.1041, "longitude": 103.9786, "scan_position": 5},
        {1: 226.83, 8: 209.56, 22: 236.96},
    ),
    "amsua_n19_hofx_2020121500.nc4": ("amsua-223", 100, {"latitude": -85.3235, "longitude": 57.4438}, {5: 222.89}),
}  # fmt: skip


def has_stated_values(sample_data, name):
    """Whether one of `SAMPLES` reads as it is described."""
    (instrument, spots, place, values), table = SAMPLES[name], read_observations(sample_data / "radiances" / name)
    first = table[(table["latitude"] == table["latitude"][0]) & (table["longitude"] == table["longitude"][0])]
    found = [*first[list(place)].iloc[0], *first.set_index("channel")["value"].reindex(list(values))]
    agree = np.allclose(found, [*place.values(), *values.values()], rtol=0, atol=1e-4, equal_nan=True)
    return agree and set(table["station"]) == {instrument} and (table["channel"] == 1).sum() == spots


def compare_real_departures(sample_data):
    """The standard deviation of O-B on the real ATMS spots over CRTM's, in channels 7 to 12.

    Our B comes from the Met Office's own levels, and not from the layers that CRTM was given.
    """
    table = read_observations(sample_data / "radiances/atms_n20_obs_20191230T0000.nc4")
    air = xr.load_dataset(sample_data / "radiances/atms_n20_geovals_20191230T0000.nc4", decode_times=False)
    bounds = np.column_stack([air["surface_pressure"], air["air_pressure_levels"][:, 1:]])[:, ::-1]
    t, q = (air[name].values[:, ::-1] for name in ("air_temperature", "specific_humidity"))
    observed, zenith = (table[name].to_numpy().reshape(-1, 22) for name in ("value", "zenith"))
    ours = brightness_temperature("atms", bounds, t, q, air["skin_temperature"], 0.85, zenith[:, 0])
    theirs = open_reference(sample_data, "metoffice100")["atms_tb"].values
    return (np.std(observed - ours, axis=0) / np.std(observed - theirs, axis=0))[6:12]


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
