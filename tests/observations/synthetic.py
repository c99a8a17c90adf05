"""Small atmospheres and tables."""

from datetime import UTC, datetime, timedelta

import numpy as np
import xarray as xr

from cycleda.grids.fields import ATTRIBUTES, stack_members
from cycleda.observations.qc.screening import ScreeningContext, screen
from cycleda.observations.settings import ObservationSettings
from cycleda.observations.table import make_table

TIME = datetime(2020, 1, 1, 12, tzinfo=UTC)
INTERVAL = timedelta(hours=6)
SIGMA = np.array([0.025, 0.095, 0.2, 0.34, 0.51, 0.685, 0.835, 0.95])
LATITUDE, LONGITUDE = np.arange(-82.5, 90, 15), np.arange(0.0, 360, 15)
G, R, LAPSE = 9.80665, 287.05, 0.0065


def atmosphere(sigma=SIGMA, **given):
    """Each field is a number or a function of (sigma, latitude, longitude)."""
    axes = {"level": sigma, "latitude": LATITUDE, "longitude": LONGITUDE}
    mesh = np.meshgrid(*axes.values(), indexing="ij")
    fields = {}
    for name, field in ({"u": 10, "v": -5, "t": 280, "q": 0, "ps": 1e5, "orography": 0} | given).items():
        values = np.zeros(mesh[0].shape) + (field(*mesh) if callable(field) else field)
        flat = name in ("ps", "orography")
        fields[name] = (tuple(axes)[flat:], values[-1] if flat else values, ATTRIBUTES[name])
    return xr.Dataset(fields, axes).set_coords("orography")


def weather(seed):
    """Every field differs at every point."""
    random = np.random.default_rng(seed)

    def noisy(mean, size):
        return lambda s, *_: mean(s) + size * random.standard_normal(s.shape)

    return atmosphere(
        u=noisy(lambda s: 30 - 25 * s, 4),
        v=noisy(lambda s: 0, 4),
        t=noisy(lambda s: np.maximum(290 * s**0.19, 215), 2),
        q=lambda s, *_: 0.01 * s**3 * random.uniform(0.5, 1, s.shape),
        ps=noisy(lambda s: 98000, 500),
        orography=lambda s, lat, lon: 150 + 100 * np.sin(np.radians(lon)) * np.cos(np.radians(lat)),
    )


def ensemble(offsets=(-1, 0, 1), **given):
    """Uniform members whose temperatures are 280 K plus these offsets."""
    return stack_members([atmosphere(t=280 + offset, **given) for offset in offsets])


def rows(**given):
    """A table with as many rows as its longest column."""
    columns = {"time": TIME, "latitude": 40.0, "longitude": 20.0, "pressure": 5e4, "station": "A"}
    columns |= {"platform": "sonde", "variable": "t", "value": 280.0} | given
    size = max(np.size(column) for column in columns.values())
    return make_table(**columns | {"value": np.broadcast_to(columns["value"], size)})


def settings(**given):
    return ObservationSettings.model_validate(given)


def run_screening(table, **given):
    return screen(table, ScreeningContext(settings(**given), TIME, INTERVAL))


def flags(table, **given):
    return run_screening(table, **given)["flag"].tolist()
