"""Superobs: the means of a volume's gates in the boxes of a square lattice around the radar."""

import numpy as np
import pandas as pd

from cycleda.grids.base import Floats
from cycleda.observations.radar import beam
from cycleda.observations.radar.physics import EXPONENT
from cycleda.observations.radar.rows import make_radar_rows
from cycleda.observations.radar.settings import VolumeOptions
from cycleda.observations.radar.volume import Sweep, Volume
from cycleda.observations.table import NO_ECHO_DBZ

MAX_HEIGHT_M = 20_000.0
MIN_GATES = 3
MIN_ECHO_COVER, MIN_VELOCITY_COVER = 0.5, 0.2  # the share of a box's gates that must be known
MAX_SCATTER_M_S = 12.0
_SIDE = 2**20


def superob_reflectivity(volume: Volume, options: VolumeOptions) -> pd.DataFrame:
    """Return a row for each box with enough known gates, holding the reflectivity of its mean water.

    A mean of dBZ would hold too little water, and a mean of Z too much.
    """
    parts = []
    for sweep in volume.of("reflectivity"):
        parts.append(_sum_boxes(sweep, options, {"water": 10 ** (sweep.values / np.float32(10 * EXPONENT))}))
    boxes = _average_boxes(parts, MIN_ECHO_COVER)
    with np.errstate(divide="ignore"):
        dbz = np.maximum(10 * EXPONENT * np.log10(boxes["water"].to_numpy()), NO_ECHO_DBZ)
    return _to_rows(volume, boxes, "reflectivity", dbz, None)


def superob_velocity(volume: Volume, options: VolumeOptions) -> pd.DataFrame:
    """Return a row for each box with enough known gates that agree, holding their mean radial velocity.

    The beam's direction is averaged too, so a uniform wind gives the box's mean exactly, however wide it is.
    """
    parts = []
    for sweep in volume.of("velocity"):
        tilt = beam.local_elevation(*beam.locate_gates(sweep.range, sweep.elevation))
        azimuth, level = np.radians(sweep.azimuth)[:, None], np.cos(tilt)
        pointing = {"x": np.sin(azimuth) * level, "y": np.cos(azimuth) * level, "z": np.sin(tilt)}
        parts.append(_sum_boxes(sweep, options, {"value": sweep.values, "square": sweep.values**2, **pointing}))
    boxes = _average_boxes(parts, MIN_VELOCITY_COVER)
    boxes = boxes[boxes["square"] - boxes["value"] ** 2 <= MAX_SCATTER_M_S**2]
    return _to_rows(volume, boxes, "radial_velocity", boxes["value"].to_numpy(), boxes[["x", "y", "z"]].to_numpy().T)


def _sum_boxes(sweep: Sweep, options: VolumeOptions, quantities: dict[str, Floats]) -> pd.DataFrame:
    ground, rise = beam.locate_gates(sweep.range, sweep.elevation)
    azimuth = np.radians(sweep.azimuth)[:, None]
    east, north = np.sin(azimuth) * ground, np.cos(azimuth) * ground
    column, row = (np.floor(part / (1e3 * options.spacing_km)).astype(np.int64) for part in (east, north))
    box, keys = pd.factorize(((column * _SIDE + row) * _SIDE + (rise // options.layer_m).astype(np.int64)).ravel())
    known = ~np.isnan(sweep.values) & (rise < MAX_HEIGHT_M)
    used, parts = box[known.ravel()], {"east": east, "north": north, "rise": rise, **quantities}
    sums = {
        name: np.bincount(used, np.broadcast_to(part, known.shape)[known], len(keys)) for name, part in parts.items()
    }
    return pd.DataFrame(sums | {"known": np.bincount(used, minlength=len(keys)), "gates": np.bincount(box)}, keys)


def _average_boxes(parts: list[pd.DataFrame], cover: float) -> pd.DataFrame:
    sums = pd.concat(parts).groupby(level=0).sum()
    sums = sums[sums["known"] >= np.maximum(MIN_GATES, cover * sums["gates"])]
    return sums.div(sums["known"], axis=0).assign(known=sums["known"])


def _to_rows(
    volume: Volume, boxes: pd.DataFrame, variable: str, value: Floats, pointing: Floats | None
) -> pd.DataFrame:
    east, north, rise = (boxes[name].to_numpy() for name in ("east", "north", "rise"))
    latitude, longitude = beam.destination(*volume.site[:2], east, north)
    height = volume.site[2] + rise
    if pointing is not None and np.isfinite(volume.site[:2]).all():  # north at the gate is not north at the radar
        there = beam.direction((*volume.site[:2], 0), latitude, longitude, rise)
        turned = (pointing[0] + 1j * pointing[1]) * np.exp(
            1j * np.angle((there[0] + 1j * there[1]) * (east - 1j * north))
        )
        pointing = np.stack([turned.real, turned.imag, pointing[2]])
    where = {"time": volume.time, "latitude": latitude, "longitude": longitude, "height": height}
    return make_radar_rows(variable, pointing, station=volume.name, value=value, averaged=boxes["known"] * 1.0, **where)
