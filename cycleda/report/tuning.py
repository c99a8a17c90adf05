"""The picture of what `cycleda tune` fitted."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from cycleda.analysis.tuning.length_scales import Fit
from cycleda.report.style import BLACK, BLUE, GREEN, ORANGE, PURPLE, RED, SKY

_COLOURS = (BLUE, RED, GREEN, ORANGE, PURPLE, SKY, BLACK)


def plot_tuning(fits: dict[str, Fit], factors: pd.DataFrame) -> Figure:
    """Draw the error factors by iteration, and each fit of O-B correlation against distance.

    Args:
        fits: A panel's title -> its binned correlations and fitted length scale.
        factors: Factors on the error standard deviation, with a row for each iteration and a column for each kind.
    """
    across = min(len(fits) + 1, 3)
    down = -(-(len(fits) + 1) // across)
    figure = Figure(figsize=(4 * across + 1, 3.2 * down), layout="constrained")
    axes = figure.add_subplot(down, across, 1)
    for index, (kind, values) in enumerate(factors.items()):
        colour, dashes = _COLOURS[index % 7], ("-", "--", ":")[index // 7 % 3]
        label = " ".join(kind).replace("$", r"\$")
        axes.plot([0, *factors.index], [1, *values], label=label, color=colour, linestyle=dashes, marker=".")
    axes.set(title="Error factors", xlabel="iteration", ylabel="factor on the standard deviation")
    axes.locator_params(axis="x", integer=True)
    axes.legend(fontsize="x-small", ncols=2)
    for place, (name, fit) in enumerate(fits.items(), 2):
        axes, km = figure.add_subplot(down, across, place), np.linspace(0, fit.distance_km[-1], 200)
        axes.errorbar(fit.distance_km, fit.correlation, fit.pairs**-0.5, fmt=".", color=BLUE, label="O-B")
        axes.plot(km, fit.curve(km), color=RED, label="fit")
        axes.axhline(0, color="0.7", linewidth=0.6)
        title = f"{name}: L = {fit.length_km:,.{int(fit.length_km < 100)}f} km".replace("$", r"\$")
        axes.set(title=title, xlabel="distance (km)", ylabel="correlation")
        axes.legend()
    return figure
