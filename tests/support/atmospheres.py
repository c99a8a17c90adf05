"""Small grids of every kind."""

import numpy as np
import pyproj

from cycleda.grids.regional import RegionalGrid


def projected(definition, rows=24, columns=30, km=80.0):
    x, y = np.meshgrid(*(1e3 * km * (np.arange(count) - count / 2 + 0.3) for count in (columns, rows)))
    longitude, latitude = pyproj.Proj(definition + " +R=6371000")(x, y, inverse=True)
    return RegionalGrid(latitude, longitude)


REGIONS = {
    "lambert across 180": projected("+proj=lcc +lat_0=45 +lon_0=178 +lat_1=30 +lat_2=60"),
    "over the south pole": projected("+proj=stere +lat_0=-90 +lon_0=20"),
    "latitude and longitude": RegionalGrid(
        *np.meshgrid(np.arange(55, 35, -1.0), np.arange(-15, 15.0), indexing="ij"), ("latitude", "longitude")
    ),
}
