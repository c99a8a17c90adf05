"""Small ensembles, and a textbook LETKF that shares no code with ours."""

from datetime import UTC, datetime

import numpy as np
import xarray as xr

from cycleda.observations.table import make_table

TIME = datetime(2024, 1, 15, tzinfo=UTC)
CUT_OFF = 2 * np.sqrt(10 / 3)
FIELDS = {"u": (5, 2), "t": (270, 1), "q": (5e-4, 2e-5), "ps": (1e5, 100)}


def gaussian(sigmas):
    return np.where(sigmas < CUT_OFF, np.exp(-0.5 * sigmas**2), 0)


def gaspari_cohn(sigmas):
    """Their equation 4.10."""
    z = np.maximum(sigmas / np.sqrt(10 / 3), 1e-300)
    near = -(z**5) / 4 + z**4 / 2 + 5 * z**3 / 8 - 5 * z**2 / 3 + 1
    far = z**5 / 12 - z**4 / 2 + 5 * z**3 / 8 + 5 * z**2 / 3 - 5 * z + 4 - 2 / (3 * z)
    return np.where(z <= 1, near, np.where(z < 2, far, 0))


def textbook_weights(y, values, errors, localization, rho=1.0):
    """Hunt et al. (2007), steps 4 to 7: the analysis is mean + W' perturbations."""
    k, spread = len(y), y - y.mean(axis=0)
    c = spread * localization / errors**2
    eigenvalues, vectors = np.linalg.eigh((k - 1) / rho * np.eye(k) + c @ spread.T)
    mean = (vectors / eigenvalues) @ vectors.T @ c @ (values - y.mean(axis=0))
    return (vectors * np.sqrt((k - 1) / eigenvalues)) @ vectors.T + mean[:, None]


def apply_weights(x, weights):
    return x.mean(axis=0) + np.tensordot(weights.T, x - x.mean(axis=0), 1)


def great_circle_km(latitude, longitude, other_latitude, other_longitude):
    a, b, turn = np.radians(latitude), np.radians(other_latitude), np.radians(longitude - other_longitude)
    return 2 * 6371 * np.arcsin(np.sqrt(np.sin((a - b) / 2) ** 2 + np.cos(a) * np.cos(b) * np.sin(turn / 2) ** 2))


def ensemble(latitude, longitude, members=9, seed=0):
    """Random fields on axes or on a 2-D mesh."""
    random, flat = np.random.default_rng(seed), np.ndim(latitude) == 1
    dims = ("latitude", "longitude") if flat else ("y", "x")
    shape = (len(latitude), len(longitude)) if flat else latitude.shape
    fields = {}
    for name, (mean, spread) in FIELDS.items():
        levels = {} if name == "ps" else {"level": 3}
        values = random.normal(mean, spread, (members, *levels.values(), *shape))
        fields[name] = (("member", *levels, *dims), values)
    coordinates = {
        "latitude": latitude if flat else (dims, latitude),
        "longitude": longitude if flat else (dims, longitude),
        "level": [0.3, 0.6, 0.95],
        "orography": (dims, np.zeros(shape)),
    }
    return xr.Dataset(fields, coordinates)


def observations(latitude, longitude, seed=1):
    random, count = np.random.default_rng(seed), len(latitude)
    variable = random.choice(["u", "t"], count)
    return make_table(
        time=TIME,
        latitude=latitude,
        longitude=longitude,
        pressure=random.uniform(3.5e4, 9e4, count),
        station=np.arange(count).astype(str),
        platform="aircraft",
        variable=variable,
        value=random.normal(np.where(variable == "u", 5, 270), 1.5),
        error=random.uniform(0.5, 1.5, count),
    )
