"""A static B from theory, for a model that is too costly to train its own.

Correlations are Gaussian in distance and in ln(sigma). The balanced geopotential is f psi, and by the hydrostatic
equation T = -(f / R) dpsi / dln(sigma) and ps = rho f psi. The sizes are those of a short forecast's errors.
"""

import numpy as np
import xarray as xr

from cycleda.analysis.covariance.static import control_names
from cycleda.analysis.covariance.training import FORMAT
from cycleda.analysis.covariance.vertical import vertical_sqrt
from cycleda.analysis.state_layout import StateLayout
from cycleda.base.thermodynamics import DRY_GAS_CONSTANT
from cycleda.grids.base import Floats
from cycleda.grids.derivatives import EARTH_ROTATION
from cycleda.grids.modes import min_length_scale_km

_AIR_DENSITY = 1.2
_SIGMAS = (0.05, 0.25, 0.5, 0.85, 1.0)
_WIND = (2.0, 3.5, 2.5, 2.0, 1.5)  # m/s at those levels
_TEMPERATURE = (1.0, 0.7, 0.6, 0.9, 1.3)  # K, beyond the balanced part
_HUMIDITY = (0.0, 0.1, 0.13, 0.1, 0.07)


def generic_covariance(like: xr.Dataset, form: str) -> xr.Dataset:
    """Build the statistics of B, as `train` gives them, for the grid, levels and variables of the state `like`.

    `form` is "balanced", with psi and chi as control variables, or "univariate".
    """
    layout = StateLayout.of(like)
    sigma, finest, latitude = layout.sigma, min_length_scale_km(layout.grid), layout.grid.locations()[0]
    length = max(70 * finest ** (1 / 3), finest)  # 340 km on a 90 km grid, and 175 km on a 12 km one
    wind, temperature, humidity = (np.interp(sigma, _SIGMAS, sizes) for sizes in (_WIND, _TEMPERATURE, _HUMIDITY))
    rain = np.where(sigma > 0.2, 5e-4, 0.0), 3 * finest, 0.15
    structures: dict[str, tuple[Floats, float, float]] = {  # standard deviation, length in km, and depth in ln(sigma)
        "psi": (1e3 * length * wind, length, 0.35),
        "chi": (400 * length * wind, length, 0.2),
        "u": (wind, 0.7 * length, 0.3),
        "v": (wind, 0.7 * length, 0.3),
        "t": (temperature, 0.6 * length, 0.12),
        "rh": (humidity, 0.4 * length, 0.12),
        "ps": (np.array([60.0]), length, 1.0),
        "w": (np.minimum(10 / finest, 2) * np.sin(np.pi * sigma), 3 * finest, 0.3),
    }
    names = control_names(layout, form)
    found: dict[str, tuple[tuple[str, ...], Floats]] = {"band": (("band",), np.array([latitude.min(), latitude.max()]))}
    for name in names:
        std, km, depth = structures.get(name, rain)
        sqrt = vertical_sqrt(np.log(sigma) / depth, 1e-5, normalize=False)[:, ::-1]
        level, eofs = ("level", sqrt) if len(std) > 1 else ("surface", np.ones((1, 1)))
        found[f"{name}_std"] = ((level, "band"), np.stack([std, std], axis=1))
        found[f"{name}_eofs"] = ((level, f"{name}_mode"), eofs)
        found[f"{name}_length_km"] = ((f"{name}_mode",), np.full(eofs.shape[1], max(km, finest)))
    if "psi" in names:
        regression = np.zeros((layout.shape[0], len(sigma)))
        slope = np.asarray(np.gradient(np.eye(len(sigma)), np.log(sigma), axis=0))
        regression[layout.rows["t"]] = -2 * EARTH_ROTATION / DRY_GAS_CONSTANT * slope
        regression[layout.rows["ps"], -1] = 2 * EARTH_ROTATION * _AIR_DENSITY
        found["regression"] = (("row", "level"), regression)
    about = {"cycleda_covariance": FORMAT, "form": form, "samples": 0, "variables": " ".join(layout.rows)}
    geometry = {name: like.variables[name] for name in ("latitude", "longitude", "level")}
    return xr.Dataset(found, geometry, about | {"columns": layout.shape[1]})
