"""The look of every figure. The colours are Okabe and Ito's, which stay distinct for colour-blind readers."""

import gc
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from cycler import cycler
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from cycleda.verification.summary import customary_unit

PALETTE = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#F0E442", "#000000")
BLUE, ORANGE, GREEN, RED, PURPLE, SKY, YELLOW, BLACK = PALETTE
GREY = "#999999"
COLOURS = {"free": GREY, "background": ORANGE, "analysis": BLUE, "forecast": GREEN, "truth": BLACK}
WIDTH = 10.0  # inches

NAMES = {"ets": "ETS", "frequency_bias": "frequency bias", "pod": "POD", "far": "FAR", "csi": "CSI", "pofd": "POFD"}
NAMES |= {"fss": "FSS", "brier": "Brier score", "brier_skill": "Brier skill score", "rmse": "RMSE", "crps": "CRPS"}

_SETTINGS: Any = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.titley": 1.0,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.prop_cycle": cycler(color=PALETTE),
    "axes.axisbelow": True,
    "grid.alpha": 0.25,
    "legend.frameon": False,
    "lines.linewidth": 1.4,
    "lines.markersize": 3.5,
    "text.parse_math": False,  # a name may hold dollar signs
    "svg.fonttype": "none",
    "svg.hashsalt": "cycleda",
    "pdf.fonttype": 42,  # journals refuse Type 3
}


@contextmanager
def report_style() -> Iterator[None]:
    """Draw with the report's matplotlib settings, and with garbage collection paused, within this block."""
    with matplotlib.rc_context(_SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the browser has its own fonts
        collecting = gc.isenabled()
        gc.disable()  # drawing makes millions of objects, and each collection would walk them all
        try:
            yield
        finally:
            if collecting:
                gc.enable()


def make_panels(count: int, across: int, height: float = 2.5) -> tuple[Figure, list[Axes]]:
    """Make a figure of `count` axes, in rows of at most `across` that are `height` inches high.

    A few axes are not stretched over the whole width.
    """
    columns = min(count, across)
    rows = -(-count // columns)
    figure = Figure(figsize=(min(WIDTH, 3 + 3.5 * columns), 0.4 + height * rows), layout="constrained")
    panels = [figure.add_subplot(rows, columns, place) for place in range(1, count + 1)]
    for axes in panels:
        axes.grid()
    return figure, panels


def add_legend(figure: Figure, columns: int = 6) -> None:
    """Add one legend above a figure's panels, with each label once."""
    entries = {
        label: line for axes in figure.axes for line, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    if entries:
        figure.legend(list(entries.values()), list(map(printable, entries)), loc="outside upper center", ncols=columns)


def plot_interval(axes: Axes, along: Any, rows: pd.DataFrame, upright: bool = False, **style: Any) -> None:
    """Draw a score's values as a line, with their confidence interval shaded.

    Args:
        axes: Where to draw.
        along: The coordinate of each row.
        rows: They have value, low and high.
        upright: Whether `along` is the vertical axis, as in a profile.
        **style: Passed to `Axes.plot`.
    """
    along, (value, low, high) = np.asarray(along), rows[["value", "low", "high"]].to_numpy(float).T
    if np.isfinite(value).any():
        (line,) = axes.plot(*((value, along) if upright else (along, value)), marker="o", **style)
        shade = axes.fill_betweenx if upright else axes.fill_between
        shade(along, low, high, color=line.get_color(), alpha=0.18, linewidth=0)


def format_time_axis(axes: Axes) -> None:
    """Give the x axis a few concise date ticks."""
    axes.xaxis.set_major_locator(locator := AutoDateLocator(minticks=2, maxticks=6))
    axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))


def with_unit(words: str, variable: str) -> str:
    """Append a variable's customary unit, if it has one, to an axis label."""
    unit = customary_unit(variable)[1]
    return f"{words} ({printable(unit)})" if unit else words


def printable(text: object) -> str:
    """Replace the unprintable characters of a label with spaces."""
    return "".join(character if character.isprintable() else " " for character in str(text))
