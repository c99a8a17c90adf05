"""Maps of a day's precipitation, and of skill by station."""

import math
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from cycleda.grids.base import Floats
from cycleda.observations.table import OK
from cycleda.report.maps import add_map_axes, date_line_shifts

_LEVELS_MM = (0.5, 1, 2, 5, 10, 20, 30, 50, 75, 100, 150)
_MAX_DRAWN = 300  # cells along a side


def plot_day(day: xr.Dataset, gauges: pd.DataFrame) -> Figure:
    """Map the analysis under its gauges, the first guess, the uncertainty and the gauge count.

    Args:
        day: One day's stored map. Masked cells are drawn grey.
        gauges: That day's feedback, of which the usable totals are drawn.
    """
    step = math.ceil(max(day["cell_area"].shape) / _MAX_DRAWN)
    fields = day.isel(time=0).thin(dict.fromkeys(day["cell_area"].dims, step))
    north, east = (fields[name].broadcast_like(fields["cell_area"]).values for name in ("latitude", "longitude"))
    east = np.unwrap(np.unwrap(east, period=360, axis=1), period=360, axis=0)
    east = east - 360 * np.round(east.mean() / 360 - 1e-3)
    rain: dict[str, Any] = {
        "cmap": colormaps["YlGnBu"].with_extremes(under="white", bad="0.85"),
        "norm": BoundaryNorm(_LEVELS_MM, 256, extend="both"),
    }
    panels: dict[str, tuple[xr.DataArray, dict[str, Any]]] = {
        "analysis and gauges (mm)": (fields["precip"], rain),
        "first guess (mm)": (fields["background"], rain),
        "width of the 90 % interval (mm)": (fields["precip_upper"] - fields["precip_lower"], rain),
        "gauges used": (fields["gauge_count"], {"cmap": colormaps["cividis"].with_extremes(bad="0.85"), "vmin": 0}),
    }
    figure = Figure(figsize=(12, 2 + 8 * min(_height_ratio(north, east), 1.1)), layout="constrained")
    for number, (title, (field, style)) in enumerate(panels.items(), 1):
        axes = add_map_axes(figure, 2, 2, number)
        for turn in date_line_shifts(east):
            drawn = axes.pcolormesh(east + turn, north, field.values, shading="nearest", rasterized=True, **style)
        ticks = _LEVELS_MM if style is rain else MaxNLocator(integer=True)
        figure.colorbar(drawn, ax=axes, shrink=0.8, ticks=ticks, format="%g")
        _set_extent(axes, north, east, title)
    used = gauges[gauges["flag"] == OK]
    size = float(np.clip(6000 / len(used), 0.3, 25))
    dots: dict[str, Any] = {"s": size, "edgecolors": "k", "linewidths": min(size / 40, 0.4), "zorder": 4}
    figure.axes[0].scatter(used["longitude"], used["latitude"], c=used["value"], **dots, **rain)
    return figure


def plot_station_gains(stations: pd.DataFrame, method: str) -> Figure:
    """Map a method's gain over optimal interpolation, from rows of position, mad and tau."""
    north, east = stations["latitude"].to_numpy(), stations["longitude"].to_numpy()
    figure = Figure(figsize=(12, 1.5 + 4 * min(_height_ratio(north, east), 1.1)), layout="constrained")
    titles = {"mad": f"MAD of oi less that of {method} (mm)", "tau": f"Kendall's tau of {method} less that of oi"}
    for number, (name, title) in enumerate(titles.items(), 1):
        axes, gain = add_map_axes(figure, 1, 2, number), stations[name]
        limit = max(float(gain.abs().fillna(0).quantile(0.95)), 0.01)
        size = float(np.clip(4000 / len(stations), 0.5, 40))
        dots = axes.scatter(east, north, size, gain, cmap="RdBu_r", vmin=-limit, vmax=limit, zorder=4)
        figure.colorbar(dots, ax=axes, shrink=0.8, extend="both", label="red is better")
        _set_extent(axes, np.append(north - 0.5, north + 0.5), np.append(east - 0.5, east + 0.5), title)
    return figure


def _height_ratio(north: Floats, east: Floats) -> float:
    return float((np.ptp(north) + 1) / (np.ptp(east) + 1) * _map_aspect(north))


def _map_aspect(north: Floats) -> float:
    return 1 / max(math.cos(math.radians((north.min() + north.max()) / 2)), 0.3)


def _set_extent(axes: Axes, north: Floats, east: Floats, title: str) -> None:
    across = (-180, 180) if len(date_line_shifts(east)) > 1 else (east.min(), east.max())
    axes.locator_params(nbins=6)
    axes.set(xlim=across, ylim=(north.min(), north.max()), aspect=_map_aspect(north), title=title)
