"""Radar volumes of a known wind, and a writer of ODIM files that does not use xradar."""

from dataclasses import replace

import h5py
import numpy as np

from cycleda.observations.radar.volume import Sweep

AZIMUTH, RANGE = np.arange(1.0, 360, 2), np.arange(250.0, 60_000, 500)
SITE = {"lat": 60.0, "lon": 179.9, "height": 100.0}


def sweep(quantity, values, elevation=1.0, **more):
    values = np.broadcast_to(values, (len(AZIMUTH), len(RANGE))).astype(np.float32)
    return Sweep(quantity, elevation, AZIMUTH, RANGE, values, **more)


def radial_velocity(elevation, u=25.0, v=-10.0, shear=0.0):
    """What a level wind gives, with u rising by `shear` for each km."""
    rise = RANGE * np.sin(np.radians(elevation)) + RANGE**2 / 17e6
    azimuth = np.radians(AZIMUTH)[:, None]
    return np.cos(np.radians(elevation)) * ((u + shear * rise / 1e3) * np.sin(azimuth) + v * np.cos(azimuth))


def fold(values, nyquist):
    return (values + nyquist) % (2 * nyquist) - nyquist


def refold(sweeps, nyquist):
    return [replace(one, values=fold(one.values, nyquist), nyquist=nyquist, unfolded=False) for one in sweeps]


def write_odim(path, fields, how=None, site=SITE, kind="PVOL", nodata=65535, time="120000", elevation=1.0):
    """One sweep. In `fields`, NaN is "nodata" and -inf is "undetect"."""

    def describe(group, name, attributes):
        group.create_group(name).attrs.update(
            {key: np.bytes_(value) if isinstance(value, str) else value for key, value in attributes.items()}
        )

    with h5py.File(path, "w") as file:
        file.attrs["Conventions"] = np.bytes_("ODIM_H5/V2_2")
        describe(file, "what", {"object": kind, "date": "20200601", "time": time, "source": "NOD:test"})
        describe(file, "where", site)
        describe(file, "how", how or {})
        scan = file.create_group("dataset1")
        describe(scan, "what", {"startdate": "20200601", "starttime": "120000", "endtime": "120018"})
        shape = {"nrays": len(AZIMUTH), "nbins": len(RANGE), "rscale": 500.0, "rstart": 0.0}
        describe(scan, "where", {"elangle": elevation, "a1gate": 0, **shape})
        for number, (name, given) in enumerate(fields.items(), 1):
            values, data = sweep("", given).values, scan.create_group(f"data{number}")
            codes = np.select([np.isnan(values), np.isinf(values)], [nodata, 0], np.round(100 * values + 10_000))
            data["data"] = codes.astype(np.uint16)
            describe(data, "what", {"quantity": name, "gain": 0.01, "offset": -100.0, "nodata": nodata, "undetect": 0})
    return path
