"""The manual's picture of one temperature observation under each method. A part of `make bench-methods`."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.sets import run_cycleda
from benchmarks.workspace import ROOT
from cycleda.report.maps import add_map_axes
from cycleda.store import provenance

NORTH, EAST = 47.0, -150.0


def draw(run: Path, archive: Path) -> None:
    """From the last background of a run with a static B of its own."""
    members = sorted(sorted(run.glob("cycles/*"))[-1].glob("background/member_*.nc"))
    where = f"variable=t,latitude={NORTH},longitude={EAST},pressure_hpa=500,departure=1,error=0.5"
    common = "--single", where, f"--set=analysis.covariance={{path: '{run}/covariance.nc', std_factor: 2}}"
    history = f"--set=analysis.history={{samples: 30, archives: ['{archive}']}}"
    cases = {"letkf": (), "3dvar": (), "e3dvar": (), "hybrid_gain": (), "hybrid": (history,)}
    figure = Figure(figsize=(11, 5.6), layout="constrained")
    for place, (method, more) in enumerate(cases.items(), 1):
        out = run.parents[1].with_name("single") / method
        run_cycleda("analyse", *members, *common, *more, f"--set=analysis.method={method}", "--out", out)
        increment = provenance.read(out / "increment.nc")
        increment = increment.assign_coords(longitude=increment["longitude"] - 360).sel(longitude=slice(-190, -110))
        warm, aloft = increment["t"].sel(level=0.5, method="nearest"), increment.sel(level=0.3, method="nearest")
        axes, grid = add_map_axes(figure, 2, 3, place), (increment["longitude"], increment["latitude"])
        shading = axes.contourf(*grid, warm, np.linspace(-0.65, 0.65, 14), cmap="RdBu_r", extend="both")
        arrows = axes.quiver(*grid, aloft["u"], aloft["v"], scale=5, width=0.004, minlength=0, zorder=4)
        axes.plot(EAST, NORTH, "k+", markersize=9)
        axes.set(xlim=(-182, -118), ylim=(24, 70), title=method + (" with 30 historical samples" if more else ""))
    axes.quiverkey(arrows, 0.84, 0.17, 0.5, "0.5 m/s near 340 hPa", coordinates="figure")
    bar = figure.add_axes((0.72, 0.38, 0.25, 0.025))
    figure.colorbar(
        shading, bar, orientation="horizontal", ticks=[-0.5, 0, 0.5], label="T near 500 hPa (K), for O-B = 1 K"
    )
    figure.savefig(ROOT / "docs/single-observation.png", dpi=80)
