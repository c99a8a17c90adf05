"""Figures of the differences between runs."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from cycleda.report import style
from cycleda.report.style import GREY, NAMES, WIDTH, add_legend, make_panels, plot_interval, printable, with_unit
from cycleda.verification.summary import customary_unit

_FULL_COLOUR = 20  # per cent


def plot_scorecard(rows: pd.DataFrame) -> Figure:
    """Draw one run's change of RMSE and CRPS in per cent, from its rows of `Comparison.overall`.

    There is a row for each variable and level, and a column for each source and lead. Significant changes are marked.
    """
    rows = rows.assign(change=100 * rows["difference"] / rows["reference"], level=rows["level_hpa"].fillna(np.inf))
    rows = rows.assign(column=list(zip(rows["score"] != "rmse", rows["lead_hours"], rows["source"], strict=True)))
    leads = sorted({lead for _, lead, source in rows["column"] if source == "forecast"})
    kept = leads[:: -max(-(-len(leads) // 8), 1)]
    column_keys = sorted({key for key in rows["column"] if key[2] != "forecast" or (key[1] in kept and not key[0])})
    row_keys = [
        (name, level) for name, own in rows.groupby("variable", sort=False) for level in np.unique(own["level"])
    ]
    figure = Figure(
        figsize=(min(WIDTH, 3.4 + 0.85 * len(column_keys)), 1.3 + 0.2 * max(len(row_keys), 6)), layout="constrained"
    )
    axes, changes = figure.add_subplot(), np.full((len(row_keys), len(column_keys)), np.nan)
    for row in rows[rows["column"].isin(column_keys) & np.isfinite(rows["change"])].itertuples():
        y, x = row_keys.index((row.variable, row.level)), column_keys.index(row.column)
        changes[y, x], mark = row.change, {"better": " ▼", "worse": " ▲"}.get(row.verdict, "")
        colour = "white" if abs(row.change) > 0.55 * _FULL_COLOUR else "black"
        weight = "bold" if mark else "normal"
        axes.text(x, y, f"{row.change:+.1f}{mark}", ha="center", va="center", size=8, color=colour, weight=weight)
    edges = np.arange(len(column_keys) + 1) - 0.5, np.arange(len(row_keys) + 1) - 0.5
    mesh = axes.pcolormesh(
        *edges, changes, cmap="RdBu_r", vmin=-_FULL_COLOUR, vmax=_FULL_COLOUR, edgecolors="white", linewidth=0.5
    )
    titles = [
        f"{'CRPS' if crps else 'RMSE'}\n{f'{lead:g} h' if source == 'forecast' else source}"
        for crps, lead, source in column_keys
    ]
    names = [printable(name) + (f" {level:g} hPa" if level < np.inf else ", all") for name, level in row_keys]
    axes.set(xticks=range(len(column_keys)), xticklabels=titles)
    axes.set(yticks=range(len(row_keys)), yticklabels=names, ylim=edges[1][[-1, 0]])
    axes.tick_params(length=0, labeltop=True, labelbottom=False)
    axes.spines[:].set_visible(False)
    for y in (y for y in range(1, len(row_keys)) if row_keys[y][0] != row_keys[y - 1][0]):
        axes.axhline(y - 0.5, color="0.3", linewidth=0.7)
    figure.colorbar(mesh, ax=axes, label="change (%)", shrink=min(1, 14 / len(row_keys)), extend="both")
    return figure


def plot_change_profiles(rows: pd.DataFrame, reference: str) -> Figure:
    """Draw profiles of the change of RMSE with its interval, and of each run's spread over RMSE.

    Args:
        rows: The background's rows of `Comparison.overall` that have a level.
        reference: The reference run's name, for the legend.
    """
    groups = rows.groupby("variable", sort=False)
    with_spread = rows.query("score == 'spread_over_rmse'")[["reference", "value"]].notna().any(axis=None)
    figure, all_axes = make_panels(len(groups) * (1 + with_spread), len(groups), 2.9)
    for column, (variable, own) in enumerate(groups):
        change, *ratio = all_axes[column :: len(groups)]
        for number, (run, lines) in enumerate(own.sort_values("level_hpa", kind="stable").groupby("run", sort=False)):
            colour, label = style.PALETTE[number % len(style.PALETTE)], f" {run}"
            line, ratios = (lines[lines["score"] == score] for score in ("rmse", "spread_over_rmse"))
            percent = line[["difference", "low", "high"]].div(line["reference"] / 100, axis=0)
            percent = percent.rename(columns={"difference": "value"})
            plot_interval(change, line["level_hpa"], percent, upright=True, color=colour, label=label)
            for axes in ratio:
                if not number:
                    axes.plot(ratios["reference"], ratios["level_hpa"], "o-", color=GREY, label=f" {reference}")
                axes.plot(ratios["value"], ratios["level_hpa"], "o-", color=colour, label=label)
        change.set_title(printable(variable))
        for axes, words, ideal in zip((change, *ratio), ("change of RMSE (%)", "spread / RMSE"), (0, 1), strict=False):
            axes.axvline(ideal, color="0.3", linewidth=0.7)
            axes.set(xlabel=words, ylabel="" if column else "pressure (hPa)", ylim=(1020, 0))
            axes.xaxis.set_major_locator(MaxNLocator(4))
    add_legend(figure)
    return figure


def plot_zonal_means(ours: pd.DataFrame, reference: pd.DataFrame | None = None) -> Figure:
    """Draw zonal-mean spread beside RMSE, against latitude and pressure.

    Args:
        ours: One run's rows of `Comparison.sections`.
        reference: The reference's rows. If they are given, the differences from them are drawn.
    """
    keys, variables = ["variable", "level_hpa", "latitude"], list(ours["variable"].unique())
    table = ours.set_index(keys)[["spread", "rmse"]]
    if reference is not None:
        table = table - reference.set_index(keys)[["spread", "rmse"]]
    names = [name for name in table.columns if table[name].notna().any()]
    figure, all_axes = make_panels(len(variables) * len(names), len(names), 1.9)
    for row, variable in enumerate(variables):
        own, pair = (
            table.loc[variable] * customary_unit(variable)[0],
            all_axes[row * len(names) : (row + 1) * len(names)],
        )
        limit = float(np.nanquantile(own.abs(), 0.99)) or 1.0
        levels = MaxNLocator(10, symmetric=reference is not None).tick_values(0 if reference is None else -limit, limit)
        cmap, extend = ("cividis", "max") if reference is None else ("RdBu_r", "both")
        for axes, name in zip(pair, names, strict=True):
            section = own[name].unstack("latitude")
            filled = axes.contourf(section.columns, section.index, section, levels, cmap=cmap, extend=extend)
            title = f"{variable}: {NAMES.get(name, name)}"
            axes.set(title=title, ylim=section.index[[-1, 0]], xticks=range(-60, 90, 30))
            axes.grid(False)
            axes.set_xlabel("latitude (°N)" if variable == variables[-1] else "")
        pair[0].set_ylabel("pressure (hPa)")
        label = with_unit(variable if reference is None else "difference", variable)
        figure.colorbar(filled, ax=pair, label=label, aspect=10, pad=0.02)
    return figure
