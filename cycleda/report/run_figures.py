"""Figures of how a run went: its timeline, its observations, its increments and their impact."""

from datetime import timedelta
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.dates import date2num
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from cycleda.base.times import parse_time
from cycleda.grids import grid_of
from cycleda.grids.fields import flatten_columns
from cycleda.grids.sphere import GlobalGrid
from cycleda.observations.qc.background_check import ASSIMILATED
from cycleda.report import style
from cycleda.report.maps import add_map_axes, date_line_shifts
from cycleda.report.style import BLUE, COLOURS, GREEN, GREY, RED, WIDTH, add_legend, make_panels, printable, with_unit
from cycleda.verification.summary import customary_unit

_STATE_COLOURS = {
    "done": style.SKY,
    "failed": RED,
    "damaged": style.PURPLE,
    "stale": style.YELLOW,
    "interrupted": "0.2",
    "running": GREEN,
    "late": style.ORANGE,
    "held": "0.55",
    "pending": "0.85",
}
_STAGE_COLOURS = {"forecast": BLUE, "analysis": style.ORANGE, "verification": GREY}
_MAX_FLAGS = 7
_MAX_STEPS = 400
_RANKED = 8


def plot_timeline(status: dict[str, Any], interval: timedelta) -> Figure:
    """Draw each cycle's state, the stretches with warnings and the stages' wall times, from a run's status."""
    cycles, step = status["cycles"], interval / timedelta(days=1)
    days = date2num(parse_time(cycles[0]["cycle"])) + step * (np.arange(len(cycles) + 1) - 0.5)
    kinds = list(dict.fromkeys(warning["kind"] for warning in status["warnings"]))
    lost = [day for day, cycle in zip(days, cycles, strict=False) if cycle["failed_members"]]
    names = ["state", *kinds, *["lost members"] * bool(lost)]
    figure = Figure(figsize=(WIDTH, 2.7 + 0.22 * len(names)), layout="constrained")
    strips, seconds = figure.subplots(2, sharex=True, height_ratios=[0.22 * len(names), 1.8])

    def strip(row: int, spans: list[tuple[float, float]], colour: str, label: str = "") -> None:
        strips.broken_barh(spans, (row - 0.4, 0.8), facecolor=colour, edgecolor=colour, linewidth=0.8, label=label)

    stretches: dict[str, list[tuple[float, float]]] = {state: [] for state in _STATE_COLOURS}
    for state, group in groupby(zip(days, cycles, strict=False), key=lambda item: item[1]["state"]):
        own = list(group)
        stretches[state].append((own[0][0], step * len(own)))
    for state, spans in stretches.items():
        if spans:
            strip(0, spans, _STATE_COLOURS[state], state)
    for row, kind in enumerate(kinds, 1):
        episodes = [warning for warning in status["warnings"] if warning["kind"] == kind]
        ends = [date2num([parse_time(episode["first"]), parse_time(episode["last"])]) for episode in episodes]
        strip(row, [(first - step / 2, last - first + step) for first, last in ends], RED)
    strip(len(names) - 1, [(day, step) for day in lost], RED)
    strips.set(yticks=range(len(names)), yticklabels=names, ylim=(len(names) - 0.5, -0.5), xlim=days[[0, -1]])
    strips.spines[:].set_visible(False)
    strips.tick_params(length=0)

    table = pd.DataFrame([cycle["stages"] or {"whole cycle": cycle["seconds"]} for cycle in cycles])
    _plot_stacked(seconds, days, table.loc[:, table.sum() > 0], _STAGE_COLOURS | {"whole cycle": GREEN})
    seconds.set(ylabel="wall time of a cycle (s)")
    totals = table.sum(axis=1)
    if totals.max() > 4 * (usual := totals[totals > 0].quantile(0.9, interpolation="lower")):
        seconds.set(ylim=(0, 2 * usual), ylabel=f"wall time of a cycle (s)\nthe longest took {totals.max():,.0f}")
    style.format_time_axis(seconds)
    add_legend(figure, 8)
    return figure


def plot_flag_counts(times: list[Any], flags: pd.DataFrame, interval: timedelta) -> Figure:
    """Draw the number of values with each QC flag, stacked against time.

    Args:
        times: The cycles' times, in order.
        flags: Counts, with a row for each time and a column for each flag, the commonest first.
        interval: The time between cycles.
    """
    figure, step = Figure(figsize=(WIDTH, 2.9), layout="constrained"), interval / timedelta(days=1)
    places = np.rint((date2num(times) - date2num(times[0])) / step).astype(int)
    shown = flags.iloc[:, :_MAX_FLAGS].set_axis(places)
    if flags.shape[1] > _MAX_FLAGS:
        shown = shown.assign(other=flags.iloc[:, _MAX_FLAGS:].sum(axis=1).to_numpy())
    axes, days = figure.add_subplot(), date2num(times[0]) + step * (np.arange(places[-1] + 2) - 0.5)
    colours = dict(zip(shown.columns, (*style.PALETTE[:-1], GREY), strict=False))
    _plot_stacked(axes, days, shown.reindex(range(places[-1] + 1)), colours)
    axes.set(ylabel="values in a cycle", xlim=days[[0, -1]])
    style.format_time_axis(axes)
    add_legend(figure, 8)
    return figure


def plot_noise(table: pd.DataFrame) -> Figure:
    """Draw the surface-pressure tendency of the members and of the free run, in Pa/h, against each `cycle`."""
    figure = Figure(figsize=(WIDTH, 2.6), layout="constrained")
    axes, size = figure.add_subplot(), -(-len(table) // _MAX_STEPS)
    means = table.groupby(np.arange(len(table)) // size).mean()
    for name, label, source in (("members", "members", "background"), ("free", "free run", "free")):
        axes.plot(means["cycle"], means[name], label=label, color=COLOURS[source], marker="o" * (len(means) < 40))
    axes.set(ylabel="pressure tendency (Pa/h)", ylim=(0, None))
    axes.grid()
    style.format_time_axis(axes)
    add_legend(figure)
    return figure


def _plot_stacked(axes: Axes, edges: Any, table: pd.DataFrame, colours: dict[str, str]) -> None:
    """Cycles that are too many to tell apart are averaged."""
    size = -(-len(table) // _MAX_STEPS)
    means, below = table.fillna(0).groupby(np.arange(len(table)) // size).mean(), np.zeros(1)
    for name, column in means.items():
        top, colour = below + column.to_numpy(), colours.get(str(name))
        axes.stairs(top, [*edges[:-1:size], edges[-1]], baseline=below + 0 * top, fill=True, color=colour, label=name)
        below = top


def plot_increments(background: xr.Dataset, analysis: xr.Dataset, feedback: pd.DataFrame) -> Figure:
    """Map the analysis minus the background mean of t, u, q and ps, with the assimilated sites.

    On a ring, it draws both means of x and the observations instead.
    """
    grid = grid_of(analysis)
    latitude, longitude = grid.locations()
    used = feedback[feedback["flag"] == ASSIMILATED]
    if "level" not in analysis.dims:
        figure = Figure(figsize=(WIDTH, 3.2), layout="constrained")
        axes = figure.add_subplot()
        for source, fields in (("background", background), ("analysis", analysis)):
            axes.plot(longitude, flatten_columns(fields, "x", grid), color=COLOURS[source], label=source)
        axes.plot(used["longitude"] % 360, used["value"], "ko", label="observations")
        axes.set(xlabel="position on the ring (°)", ylabel="x")
        add_legend(figure)
        return figure

    figure, sigma = Figure(figsize=(WIDTH, 5.4), layout="constrained"), analysis["level"].values
    east, north = (values.reshape(analysis["ps"].shape) for values in (longitude, latitude))
    east = np.unwrap(np.unwrap(east, period=360), period=360, axis=0)
    sites = used[["longitude", "latitude"]].round(1).drop_duplicates()
    for place, (name, near) in enumerate((("t", 0.5), ("u", 0.3), ("q", 0.85), ("ps", None)), 1):
        change, title = (analysis[name].values - background[name].values) * customary_unit(name)[0], name
        if near:
            level = int(np.argmin(np.abs(sigma - near)))
            change, title = change[level], f"{name} near {1000 * sigma[level]:.0f} hPa"
        axes, limit = add_map_axes(figure, 2, 2, place), float(np.abs(change).max()) or 1.0
        for turn in date_line_shifts(east)[:2]:
            mesh = axes.pcolormesh(
                east + turn, north, change, cmap="RdBu_r", vmin=-limit, vmax=limit, shading="nearest", rasterized=True
            )
        axes.scatter(sites["longitude"], sites["latitude"], s=2.5, c="k", linewidths=0, zorder=4, rasterized=True)
        axes.set_title(title)
        if isinstance(grid, GlobalGrid):
            _zoom(axes, sites["latitude"].to_numpy(), sites["longitude"].to_numpy(), 15)
        else:
            _zoom(axes, latitude, longitude, 0)
        figure.colorbar(mesh, ax=axes, label=with_unit("increment", name), shrink=0.75)
    return figure


def _zoom(axes: Axes, latitude: Any, longitude: Any, margin: float = 3) -> None:
    east = (longitude + 180) % 360 - 180
    if len(east) and np.ptp(east) < 240:
        axes.set_xlim(*np.clip([east.min() - margin, east.max() + margin], -180, 180))
        axes.set_ylim(*np.clip([latitude.min() - margin, latitude.max() + margin], -90, 90))


def plot_impact_summary(total: pd.DataFrame, kinds: pd.DataFrame, stations: pd.DataFrame, unit: str) -> Figure:
    """Draw EFSO's estimate against the actual change of error, and the impact by kind and by station.

    Args:
        total: A row for each cycle, with the errors `before` and `after`, and the `estimated` change.
        kinds: The pooled impact by platform and variable, sorted.
        stations: The same by station.
        unit: Appended to the axes' labels.
    """
    figure, (check, by_kind, by_station) = make_panels(3, 3, 3.2)
    actual = total["after"] - total["before"]
    check.scatter(actual, total["estimated"], s=14 if len(total) < 100 else 4, color=BLUE, linewidths=0)
    check.axline((0, 0), slope=1, color="0.3", linewidth=0.7)
    check.set(xlabel=f"actual change of the error{unit}", ylabel=f"sum of the impacts{unit}", title="each cycle")
    check.xaxis.set_major_locator(MaxNLocator(4))
    for axes, table, names, title in (
        (by_kind, kinds, ["platform", "variable"], "by platform and variable"),
        (by_station, stations, ["station"], "the best and the worst stations"),
    ):
        ends = table if len(table) <= 2 * _RANKED else pd.concat([table.iloc[:_RANKED], table.iloc[-_RANKED:]])
        axes.barh(range(len(ends)), ends["impact"], color=np.where(ends["impact"] < 0, BLUE, RED).tolist())
        labels = [printable(" ".join(row))[:24] for row in ends[names].to_numpy()]
        axes.set(yticks=range(len(ends)), yticklabels=labels, xlabel=f"impact in a cycle{unit}", title=title)
        axes.axvline(0, color="0.3", linewidth=0.7)
        axes.invert_yaxis()
        axes.xaxis.set_major_locator(MaxNLocator(4))
    return figure


def plot_impact_map(stations: pd.DataFrame, unit: str) -> Figure:
    """Map each station's pooled impact. `unit` is appended to the colour bar's label."""
    figure = Figure(figsize=(WIDTH, 4.6), layout="constrained")
    axes, limit = add_map_axes(figure), float(stations["impact"].abs().quantile(0.98)) or 1.0
    colours: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit, "edgecolors": "0.3", "linewidths": 0.3}
    latitude, longitude, many = stations["latitude"].to_numpy(), stations["longitude"].to_numpy(), len(stations) > 1500
    dots = axes.scatter(
        longitude, latitude, 8 if many else 32, stations["impact"], zorder=4, rasterized=many, **colours
    )
    _zoom(axes, latitude, longitude)
    figure.colorbar(dots, ax=axes, label=f"impact in a cycle{unit}", shrink=0.8, extend="both")
    return figure
