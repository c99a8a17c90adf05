"""The report's figures. The colours are Okabe and Ito's, which stay distinct for colour-blind readers."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from cycleda.grids import grid_of
from cycleda.grids.fields import columns
from cycleda.observations.feedback import ASSIMILATED
from cycleda.observations.screening import WITHHELD
from cycleda.report.maps import world_axes
from cycleda.verification.summary import customary_unit

COLOURS = {"free": "#999999", "background": "#E69F00", "analysis": "#0072B2"}


def error_curves(scores: pd.DataFrame) -> Figure:
    """RMSE over all levels against time, one panel for each variable. `scores` has a single reference."""
    groups = scores[scores["level_hpa"].isna()].groupby("variable", sort=False)
    across = min(len(groups), 3)
    down = -(-len(groups) // across)
    figure = Figure(figsize=(11, 0.4 + 2.7 * down), layout="constrained")
    for place, (variable, rows) in enumerate(groups, 1):
        axes, (factor, unit) = figure.add_subplot(down, across, place), customary_unit(variable)
        for source, colour in COLOURS.items():
            line = rows[rows["source"] == source]
            style: dict[str, Any] = {
                "color": colour,
                "marker": "." if len(line) < 60 else "",
                "linewidth": 1.5 if len(line) < 200 else 0.6,
            }
            axes.plot(line["cycle"], line["rmse"] * factor, label=source, **style)
            if source == "background":
                axes.plot(line["cycle"], line["spread"] * factor, linestyle=":", label="background spread", **style)
        axes.set(title=variable, ylabel=f"RMSE ({unit})" if unit else "RMSE", ylim=(0, None))
        axes.xaxis.set_major_locator(locator := AutoDateLocator(minticks=2, maxticks=7))
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
        axes.grid(alpha=0.3)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    return figure


def increment_map(background: xr.Dataset, analysis: xr.Dataset, feedback: pd.DataFrame) -> Figure:
    """The mean analysis and what the observations changed: temperature in the mid-troposphere, or the ring's x."""
    figure, grid = Figure(figsize=(11, 5.2), layout="constrained"), grid_of(analysis)
    latitude, longitude = grid.locations()
    if "level" not in analysis.dims:
        axes = figure.add_subplot()
        for source, fields in (("background", background), ("analysis", analysis)):
            axes.plot(longitude, columns(fields, "x", grid), color=COLOURS[source], label=source)
        axes.plot(feedback["longitude"] % 360, feedback["value"], "k.", label="observations")
        axes.set(xlabel="position on the ring (°)", ylabel="x")
        axes.legend()
        return figure

    sigma = analysis["level"].values
    level = int(np.argmin(np.abs(sigma - 0.5)))
    after, before = (columns(fields, "t", grid)[level] for fields in (analysis, background))
    shape = analysis["t"].shape[1:]
    east, north, change = (values.reshape(shape) for values in (longitude, latitude, after - before))
    axes, limit = world_axes(figure), float(np.abs(change).max()) or 1.0
    for turn in (0, -360):
        mesh = axes.pcolormesh(east + turn, north, change, cmap="RdBu_r", vmin=-limit, vmax=limit, shading="nearest")
    for flag, marker in ((ASSIMILATED, "."), (WITHHELD, "^")):
        sites = feedback.loc[feedback["flag"] == flag, ["longitude", "latitude"]].drop_duplicates()
        if len(sites):
            axes.scatter(
                sites["longitude"], sites["latitude"], s=14, marker=marker, c="k", linewidths=0, label=flag, zorder=4
            )
            axes.legend(loc="lower left")
    label = f"temperature increment near {1000 * sigma[level]:.0f} hPa (K)"
    figure.colorbar(mesh, ax=axes, label=label, shrink=0.8)
    return figure
