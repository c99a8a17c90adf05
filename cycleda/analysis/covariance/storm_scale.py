"""A prescribed B for a model that resolves storms.

A storm's errors are confined to the storm, so statistics over a whole domain would be far too small just where a radar
sees anything. These are the sizes of errors inside one. No balance holds at this scale, and no variable is tied to
another: in 4D-Var the model ties them.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr

from cycleda.analysis.covariance.static import control_names
from cycleda.analysis.covariance.training import FORMAT
from cycleda.analysis.covariance.vertical import vertical_sqrt
from cycleda.analysis.state_layout import StateLayout
from cycleda.grids.base import Floats
from cycleda.grids.modes import min_length_scale_km

_SCALE_HEIGHT_KM = 8.0
_KEPT_VARIANCE = 0.995  # by the vertical modes
_FADING_KM = 3.0
_EDGE_CELLS = 4


class Errors(NamedTuple):
    """The background error of one control variable: its standard deviation in SI units, and its scales."""

    std: float
    length_km: float
    depth_km: float
    """The vertical L."""
    top_km: float
    """Above this height over the ground the standard deviation fades to nothing."""


ERRORS = {
    "u": Errors(4.0, 6.0, 1.5, 13.0),
    "v": Errors(4.0, 6.0, 1.5, 13.0),
    "w": Errors(2.0, 4.0, 2.0, 11.0),
    "t": Errors(1.0, 6.0, 1.5, 11.0),
    "rh": Errors(0.1, 6.0, 1.0, 9.0),
    "ps": Errors(0.0, 6.0, 1.0, 0.0),  # it follows from the flow
    "qc": Errors(2e-4, 4.0, 1.0, 10.0),
    **dict.fromkeys(("qr", "qs", "qg"), Errors(1e-3, 4.0, 1.5, 11.0)),
}


def storm_scale_covariance(state: xr.Dataset) -> xr.Dataset:
    """Build the statistics of a univariate B, as `train` gives them, for a state's grid, levels and variables.

    No length is shorter than the grid resolves.
    """
    layout, heights = StateLayout.of(state), _heights_km(state)
    latitude, finest = layout.grid.locations()[0], min_length_scale_km(layout.grid)
    found: dict[str, tuple[tuple[str, ...], Floats]] = {"band": (("band",), np.array([latitude.mean()]))}
    for name, rows in zip(control_names(layout, "univariate"), layout.rows.values(), strict=True):
        errors, mode = ERRORS[name], f"{name}_mode"
        level, km = ("level", heights) if rows.stop - rows.start > 1 else ("surface", np.zeros(1))
        eofs = vertical_sqrt(km / errors.depth_km, 1 - _KEPT_VARIANCE, cumulative=True)
        taper = np.clip(1 - (km - errors.top_km) / _FADING_KM, 0, 1)
        found[f"{name}_std"] = (level, "band"), errors.std * taper[:, None]
        found[f"{name}_eofs"] = (level, mode), eofs
        found[f"{name}_length_km"] = (mode,), np.full(eofs.shape[1], max(errors.length_km, finest))
    found["edge_taper"] = ("column",), _edge_taper(layout.grid.shape)
    about = {"cycleda_covariance": FORMAT, "form": "univariate", "samples": 0, "variables": " ".join(layout.rows)}
    geometry = {name: state.variables[name] for name in ("latitude", "longitude", "level")}
    return xr.Dataset(found, geometry, about | {"columns": layout.shape[1], "storm_scale": 1})


def _edge_taper(shape: tuple[int, ...]) -> Floats:
    """Nothing at the sides: air that flows in copies the outermost cells, so a change there feeds storms for ever."""
    inward = (np.minimum(np.arange(count), np.arange(count)[::-1]) for count in shape)
    rows, columns = (np.sin(np.pi / 2 * np.minimum(cells / _EDGE_CELLS, 1)) ** 2 for cells in inward)
    return np.outer(rows, columns).ravel()


def _heights_km(state: xr.Dataset) -> Floats:
    if "level_height" in state.variables:
        return (state.variables["level_height"].values - state.variables["orography"].values.mean()) / 1e3
    return -_SCALE_HEIGHT_KM * np.log(state.variables["level"].values.astype(float))
