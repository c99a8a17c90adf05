"""The synthetic case of `make bench-scale`.

The full size is that of Yang et al. (2022): 540 x 432 x 50 points 12 km apart, 40 members and 200,000 observations.
The smaller domains keep its spacing, levels, members and density of observations.
"""

from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import xarray as xr
import yaml
from scipy.ndimage import gaussian_filter

from cycleda.analysis.covariance.generic import generic_covariance
from cycleda.analysis.time_slots import trajectory
from cycleda.base import netcdf
from cycleda.grids import grid_of
from cycleda.grids.base import Floats
from cycleda.grids.fields import ATTRIBUTES
from cycleda.observations.operators.hofx import observe
from cycleda.observations.table import make_table
from cycleda.store import provenance

FULL, FULL_OBSERVATIONS = (432, 540), 200_000
SMALL, MEDIUM = (48, 60), (150, 192)
LEVELS, MEMBERS, SPACING_DEGREES = 50, 40, 12 / 111.2
TIME = datetime(2024, 1, 15, tzinfo=UTC)
FIELDS = {"u": (10.0, 1.5), "v": (0.0, 1.5), "t": (260.0, 1.0), "q": (3e-3, 5e-4)}  # mean and spread
SETTINGS = {
    "analysis": {
        "localization": {"sigma_km": 50, "sigma_ln_p": 0.2, "max_observations": 150},
        "covariance": {"path": "b.nc"},
    },
    "observations": {"top_hpa": 0, "thinning": {"horizontal_km": 0}},
}
SLOT = timedelta(hours=3)


def state(shape: tuple[int, int], number: int) -> xr.Dataset:
    """Smooth random fields on a rotated grid across the date line. Number 0 is the truth."""
    random = np.random.default_rng(number)
    y, x = np.radians(SPACING_DEGREES * (np.indices(shape) - np.reshape(shape, (2, 1, 1)) / 2))
    tilt = np.radians(38)
    latitude = np.arcsin(np.sin(y) * np.cos(tilt) + np.cos(y) * np.cos(x) * np.sin(tilt))
    turn = np.arctan2(np.cos(y) * np.sin(x), np.cos(y) * np.cos(x) * np.cos(tilt) - np.sin(y) * np.sin(tilt))

    def noise() -> Floats:
        modes = gaussian_filter(random.standard_normal((4, *shape), np.float32), (0, 6, 6))
        profiles = np.cos(np.outer(np.linspace(0, np.pi, LEVELS), np.arange(4))).astype(np.float32)
        field = np.tensordot(profiles, modes, 1)
        return field / (modes.std() * np.float32(1.6))

    dims = ("level", "y", "x")
    fields = {name: (dims, mean + spread * noise(), ATTRIBUTES[name]) for name, (mean, spread) in FIELDS.items()}
    coordinates = {
        "level": np.linspace(0.05, 0.995, LEVELS),
        "latitude": (dims[1:], np.degrees(latitude)),
        "longitude": (dims[1:], np.degrees(turn) % 360 - 180),
        "orography": (dims[1:], np.zeros(shape)),
    }
    ps = (dims[1:], 1e5 + 100 * noise()[-1], ATTRIBUTES["ps"])
    return xr.Dataset(fields | {"ps": ps}, coordinates, {"valid_time": TIME.isoformat()})


def write_input(folder: Path, shape: tuple[int, int]) -> None:
    """Write the members, a static B, the settings, and observations of the truth that are spread over 6 h."""
    folder.mkdir()
    for member in range(1, MEMBERS + 1):
        (folder / f"member_{member:03}.nc").write_bytes(netcdf.encode(state(shape, member)))
    truth, random = state(shape, 0), np.random.default_rng(0)
    count = round(FULL_OBSERVATIONS * np.prod(shape) / np.prod(FULL))
    latitude, longitude = grid_of(truth).random_locations(count, random)
    kinds = random.integers(len(FIELDS), size=count)
    errors = np.array([spread for _, spread in FIELDS.values()])[kinds]
    what = {"variable": np.array(list(FIELDS))[kinds], "pressure": random.uniform(1e4, 9.8e4, count), "error": errors}
    table = make_table(time=TIME, latitude=latitude, longitude=longitude, platform="aircraft", value=errors, **what)
    table["value"] = random.normal(observe(truth, table), errors)
    table["time"] += random.integers(-179, 180, count) * np.timedelta64(1, "m")
    netcdf.write_table(folder / "observations.nc", table)
    (folder / "b.nc").write_bytes(netcdf.encode(generic_covariance(truth, "balanced")))
    (folder / "settings.yaml").write_text(yaml.safe_dump(SETTINGS))


def give_three_times(folder: Path, shape: tuple[int, int]) -> None:
    """Replace each member by one that also has a state a slot earlier and later, as its fields drift eastward."""
    for member in range(1, MEMBERS + 1):
        now = state(shape, member)
        states = trajectory([now.roll(x=step) for step in (-1, 0, 1)], [TIME - SLOT, TIME, TIME + SLOT])
        (folder / f"member_{member:03}.nc").write_bytes(netcdf.encode(states))


def write_experiment(folder: Path, shape: tuple[int, int], method: str) -> None:
    """Write cycle.yaml: one cycle of a model that copies its input, with the truth as the reanalysis."""
    before = TIME - 2 * SLOT
    for name, number in (("start.nc", 1), ("reanalysis.nc", 0)):
        provenance.write(folder / name, provenance.fingerprint(name), state(shape, number), before)
    experiment = {
        "start": TIME.isoformat(),
        "cycles": 1,
        "model": {"kind": "command", "command": "cp {input} {output}", "state": "start.nc"},
        "ensemble": {"size": MEMBERS},
        "perturbations": {"scheme": "none"},
        "observations": SETTINGS["observations"] | {"sources": [{"path": "observations.nc"}]},
        "analysis": SETTINGS["analysis"] | {"method": method, "reanalysis": {"path": "reanalysis.nc"}},
        "executor": {"kind": "inline"},
    }
    (folder / "cycle.yaml").write_text(yaml.safe_dump(experiment))
