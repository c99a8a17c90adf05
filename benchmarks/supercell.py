"""WRF's idealised supercell from the sample data, as states of the cloud model."""

import os
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from benchmarks.workspace import BENCH
from cycleda.grids.base import Floats
from cycleda.models.cloud import Cloud
from cycleda.models.cloud.atmosphere import exner

SPACING_KM = 2.0
BUBBLE = {"east_km": -2, "north_km": -2, "warming": 2.85}  # WRF's: 3 K of potential temperature


@cache
def wrf_run() -> xr.Dataset:
    return xr.load_dataset(Path(os.environ["CYCLEDA_SAMPLE_DATA"]) / "wrf_runs/supercell/supercell.nc")


def model_like_wrf(folder: Path = BENCH, **changes: Any) -> Cloud:
    """A model with WRF's sounding and bubble, and by default its 41 x 41 columns. The sounding goes in `folder`."""
    column = wrf_run().isel(time=0, y=0, x=0)
    rows = np.column_stack([column["height"], column["theta"], 1000 * column["qv"], column["u"], column["v"]])
    folder.mkdir(parents=True, exist_ok=True)
    np.savetxt(path := folder / "supercell_sounding", rows, "%10.3f", header="1000.0 300.0 14.0", comments="")
    grid = {"columns": 41, "rows": 41, "spacing_km": SPACING_KM}
    return Cloud.model_validate(grid | {"sounding": {"path": str(path)}, "bubbles": [BUBBLE]} | changes)


def wrf_state(model: Cloud, minute: int) -> xr.Dataset:
    """At 0, or 30 to 120 min in tens, averaged over the model's cells. `precip` is the rain since minute 0.

    The two grids share their centre. Beyond WRF's 82 km its outermost values go on.
    """
    wrf, heights = wrf_run().sel(time=minute), model.heights()[::-1]
    north, east = (_overlaps(km.ravel(), model.spacing_km) for km in model.offsets_km())
    given = wrf["height"].values.reshape(wrf.sizes["level"], -1).T

    def regrid(values: xr.DataArray) -> Floats:
        columns = [
            np.interp(heights, *pair) for pair in zip(given, values.values.reshape(given.T.shape).T, strict=True)
        ]
        return north @ np.transpose(columns).reshape(-1, *wrf["rain"].shape) @ east.T

    arrays = {name: regrid(wrf[name]) for name in "uvw"} | {name: regrid(wrf[name].clip(0)) for name in ("qc", "qr")}
    arrays["t"] = regrid(wrf["theta"]) * exner(model.atmosphere().at(heights)["p"])[:, None, None]
    arrays["q"] = regrid((wrf["qv"] / (1 + wrf["qv"])).clip(0))
    return model.fields(arrays | {"precip": north @ wrf["rain"].values.clip(0) @ east.T})


def _overlaps(centres_km: Floats, width_km: float) -> Floats:
    """[cell, WRF's cell]: the share of each cell that lies in each of WRF's."""
    edges = SPACING_KM * (np.arange(42) - 20.5)
    edges[[0, -1]] = -np.inf, np.inf
    return np.diff(np.clip(edges, centres_km[:, None] - width_km / 2, centres_km[:, None] + width_km / 2)) / width_km
