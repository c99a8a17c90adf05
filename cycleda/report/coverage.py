"""A map of where observations are."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from cycleda.base.errors import InputError
from cycleda.base.files import write_atomically
from cycleda.observations.rows import Mask
from cycleda.report.maps import add_map_axes

_IMAGE_FORMATS = ("png", "svg", "pdf", "jpg")
_MARGIN_DEGREES = 5


def plot_coverage(table: pd.DataFrame, usable: Mask) -> Figure:
    """Map each platform's usable values in a colour of its own, the rarest on top, and the rest in grey.

    Args:
        table: Observations, with platform, latitude and longitude.
        usable: Which of its rows passed their checks.
    """
    figure = Figure(figsize=(11, 6), layout="constrained")
    axes = add_map_axes(figure)
    placed = ((table["latitude"].abs() <= 90) & (table["longitude"].abs() <= 180)).to_numpy()
    where = table[["platform", "longitude", "latitude"]]
    by_platform = sorted(where[placed & usable].groupby("platform"), key=lambda item: -len(item[1]))
    for name, rows in [("not usable", where[placed & ~usable]), *by_platform]:
        if len(rows):
            east, north = rows[["longitude", "latitude"]].round(2).drop_duplicates().to_numpy().T
            colour = "0.7" if name == "not usable" else None
            axes.scatter(east, north, s=7, c=colour, linewidths=0, label=f"{name}: {len(rows):,}", rasterized=True)
    if placed.any():
        figure.legend(loc="outside lower center", ncols=6, markerscale=2.5, frameon=False, title="values")
        for name, limit, set_limits in (("longitude", 180, axes.set_xlim), ("latitude", 90, axes.set_ylim)):
            degrees = table[name].to_numpy()[placed]
            set_limits(*np.clip([degrees.min() - _MARGIN_DEGREES, degrees.max() + _MARGIN_DEGREES], -limit, limit))
    return figure


def save_coverage_map(table: pd.DataFrame, usable: Mask, path: Path) -> None:
    """Save the map of `plot_coverage`, in the format that the path's suffix names.

    Raises:
        InputError: The format is unknown, or the file cannot be written.
    """
    if (kind := path.suffix.lower().lstrip(".")) not in _IMAGE_FORMATS:
        raise InputError(f"{path}: a map's name must end in one of: {', '.join(_IMAGE_FORMATS)}.")
    image = io.BytesIO()
    plot_coverage(table, usable).savefig(image, format=kind, dpi=130)
    try:
        write_atomically(path, image.getvalue())
    except OSError as error:
        raise InputError(f"{path}: cannot write it ({error.strerror}). Check the path and permissions.") from None
