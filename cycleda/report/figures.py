"""Figures of scores. Pooled scores come as rows of one score each, in customary units."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import date2num
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullFormatter

from cycleda.report import style
from cycleda.report.style import COLOURS, NAMES, add_legend, make_panels, plot_interval, printable, with_unit
from cycleda.verification.summary import customary_unit

_ESTIMATES = ("background", "analysis")
_PLAIN = FuncFormatter(lambda number, _: f"{number:g}")


def plot_error_series(scores: pd.DataFrame) -> Figure:
    """Draw RMSE and spread against time for each variable, from one reference's stored rows in SI units."""
    groups = scores.groupby("variable", sort=False)
    words = "RMSE and spread" if scores["spread"].notna().any() else "RMSE"
    figure, all_axes = make_panels(len(groups), 4 if len(groups) == 4 else 3)
    for axes, (variable, rows) in zip(all_axes, groups, strict=True):
        factor = customary_unit(variable)[0]
        for source in ("free", *_ESTIMATES):
            line = rows[rows["source"] == source]
            marker, width = "o" * (len(line) < 40), 1.4 if len(line) < 150 else 0.9
            colour = COLOURS[source]
            axes.plot(line["cycle"], line["rmse"] * factor, label=source, color=colour, marker=marker, linewidth=width)
            if line["spread"].notna().any():
                axes.plot(line["cycle"], line["spread"] * factor, ":", label=f"{source} spread", color=colour)
        axes.set(title=printable(variable), ylabel=with_unit(words, variable), ylim=(0, None))
        axes.update_datalim([(date2num(time), 0) for time in scores["cycle"].agg(["min", "max"])])
        style.format_time_axis(axes)
    add_legend(figure)
    return figure


def plot_profiles(pooled: pd.DataFrame) -> Figure:
    """Draw RMSE and spread, bias, and spread over RMSE against pressure, from pooled scores on levels."""
    groups = pooled.groupby("variable", sort=False)
    words = "RMSE and spread" if pooled.loc[pooled["score"] == "spread", "value"].notna().any() else "RMSE"
    lines = [("rmse", words, None), ("bias", "bias", 0), ("spread_over_rmse", "spread / RMSE", 1)]
    lines = [line for line in lines if pooled.loc[pooled["score"] == line[0], "value"].notna().any()]
    figure, all_axes = make_panels(len(groups) * len(lines), len(groups), 2.6)
    for column, (variable, rows) in enumerate(groups):
        for axes, (score, words, perfect) in zip(all_axes[column :: len(groups)], lines, strict=True):
            for source in (name for name in (*_ESTIMATES, "forecast") if name in set(rows["source"])):
                own = rows[rows["source"] == source].sort_values("level_hpa")
                line, colour = own[own["score"] == score], COLOURS[source]
                plot_interval(axes, line["level_hpa"], line, upright=True, color=colour, label=source)
                if score == "rmse" and (spread := own[own["score"] == "spread"])["value"].notna().any():
                    axes.plot(spread["value"], spread["level_hpa"], ":", color=colour, label=f"{source} spread")
            if perfect is None:
                axes.set(xlim=(0, None), title=printable(variable))
            else:
                axes.axvline(perfect, color="0.3", linewidth=0.7)
            axes.set(xlabel=words if perfect else with_unit(words, variable), ylim=(1020, 0))
            axes.set_ylabel("" if column else "pressure (hPa)")
            axes.xaxis.set_major_locator(MaxNLocator(4))
    add_legend(figure)
    return figure


def plot_error_growth(pooled: pd.DataFrame) -> Figure:
    """Draw RMSE, spread and bias against forecast lead, from pooled scores. The analysis is lead 0."""
    groups = pooled.groupby("variable", sort=False)
    figure, all_axes = make_panels(len(groups), 4 if len(groups) == 4 else 3)
    for axes, (variable, rows) in zip(all_axes, groups, strict=True):
        ahead = rows[rows["source"].isin(("analysis", "forecast"))].sort_values("lead_hours")
        for score, dashes in (("rmse", "-"), ("spread", ":"), ("bias", "--")):
            line = ahead[ahead["score"] == score]
            if line["value"].count() > 1:
                colour = {"rmse": COLOURS["forecast"], "spread": COLOURS["background"], "bias": style.BLUE}[score]
                label = NAMES.get(score, score)
                plot_interval(axes, line["lead_hours"], line, color=colour, linestyle=dashes, label=label)
        for value in rows.loc[(rows["source"] == "free") & (rows["score"] == "rmse"), "value"]:
            axes.axhline(value, color=COLOURS["free"], label="RMSE of the free run")
        axes.set(title=printable(variable), xlabel="lead (h)", ylabel=with_unit("error", variable))
        leads = np.unique(ahead["lead_hours"])
        axes.set_xticks(leads[:: max(-(-len(leads) // 7), 1)])
    add_legend(figure)
    return figure


def plot_rank_histograms(ranks: pd.DataFrame) -> Figure:
    """Draw a rank histogram for each variable, from rows of variable, rank and cases."""
    groups = ranks.groupby("variable", sort=False)
    figure, all_axes = make_panels(len(groups), 6, 2.0)
    for axes, (variable, rows) in zip(all_axes, groups, strict=True):
        cases = rows.groupby("rank")["cases"].sum()
        axes.stairs(100 * cases / cases.sum(), np.arange(len(cases) + 1) + 0.5, fill=True, color=COLOURS["background"])
        axes.axhline(100 / len(cases), color="0.2", linewidth=0.8)
        axes.set(title=printable(variable), xlabel="rank")
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    all_axes[0].set_ylabel("share of values (%)")
    return figure


def plot_event_scores(pooled: pd.DataFrame) -> Figure:
    """Draw the contingency scores against the threshold, with a curve for each value of the column `line`."""
    names = ("ets", "frequency_bias", "csi", "pod", "far", "pofd")
    figure, all_axes = make_panels(len(names), 3, 2.3)
    for axes, name in zip(all_axes, names, strict=True):
        _plot_lines(axes, pooled[pooled["score"] == name], "threshold", pooled["line"].unique())
        _set_log_axis(axes, pooled["threshold"].dropna().unique())
        axes.set(xlabel="threshold (mm)", ylabel=NAMES[name])
        axes.set_ylim(bottom=min(0, pooled.loc[pooled["score"] == name, "value"].min()) * 1.1)
        if name == "frequency_bias":
            axes.axhline(1, color="0.3", linewidth=0.7)
    add_legend(figure)
    return figure


def plot_neighbourhood_scores(pooled: pd.DataFrame) -> Figure:
    """Draw the FSS and the Brier score, or its skill, against the neighbourhood's width.

    There is a column of panels for each threshold, and a curve for each value of the column `line`.
    """
    known = set(pooled.loc[pooled["value"].notna(), "score"])
    names = [name for name in ("fss", "brier_skill" if "brier_skill" in known else "brier") if name in known]
    thresholds = np.unique(pooled.loc[pooled["score"].isin(names) & pooled["value"].notna(), "threshold"])[:8]
    figure, all_axes = make_panels(len(names) * len(thresholds), len(thresholds), 2.1)
    for place, axes in enumerate(all_axes):
        name, threshold = names[place // len(thresholds)], thresholds[place % len(thresholds)]
        rows = pooled[(pooled["score"] == name) & (pooled["threshold"] == threshold)]
        _plot_lines(axes, rows, "width", pooled["line"].unique())
        title = f"{threshold:g} mm" if name == names[0] else ""
        axes.set(xlabel="width (grid points)", xticks=np.unique(pooled["width"]), title=title)
        axes.set_ylabel("" if place % len(thresholds) else NAMES[name])
        if name == "fss":
            axes.set_ylim(0, 1)
        elif name == "brier_skill":
            axes.axhline(0, color="0.3", linewidth=0.7)
    add_legend(figure)
    return figure


def plot_spectra(table: pd.DataFrame) -> Figure:
    """Draw each source's kinetic-energy spectrum, from rows of source, wavelength_km and energy."""
    figure, (axes,) = make_panels(1, 1, 3.4)
    for source, rows in table.groupby("source", sort=False):
        axes.loglog(rows["wavelength_km"], rows["energy"], label=source, color=COLOURS.get(str(source)))
    axes.set(xlabel="wavelength (km)", ylabel="kinetic energy (m³/s²)")
    axes.invert_xaxis()
    low, high = table["wavelength_km"].agg(["min", "max"])
    ticks = [step * 10.0**power for power in range(-2, 5) for step in (1, 2, 5) if low <= step * 10.0**power <= high]
    _set_log_axis(axes, ticks)
    axes.yaxis.set_major_formatter(FuncFormatter(lambda number, _: f"1e{np.log10(number):.0f}"))
    axes.yaxis.set_minor_formatter(NullFormatter())
    add_legend(figure)
    return figure


def _plot_lines(axes: Axes, rows: pd.DataFrame, along: str, names: Sequence[str]) -> None:
    """Every name keeps its colour, and those of a run's own sources are the usual ones."""
    spare = iter(
        [colour for colour in style.PALETTE if colour not in [COLOURS.get(name) for name in names]] * len(names)
    )
    for name in names:
        line, colour = rows[rows["line"] == name].sort_values(along), COLOURS.get(name) or next(spare)
        plot_interval(axes, line[along], line, color=colour, label=name)


def _set_log_axis(axes: Axes, ticks: Sequence[float]) -> None:
    axes.set_xscale("log")
    axes.set_xticks(ticks)
    axes.xaxis.set_major_formatter(_PLAIN)
    axes.set_xticks([], minor=True)
