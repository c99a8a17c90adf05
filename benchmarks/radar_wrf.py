"""WRF's supercell as a truth that the cloud model did not make. Radars scan it from minute 30 to minute 60."""

from datetime import timedelta

import pandas as pd

from benchmarks.radar_storms import FOLDER, LEAD, Storm
from benchmarks.supercell import BUBBLE, model_like_wrf, wrf_state
from cycleda.observations.radar.simulation import simulate_scan
from cycleda.observations.writers import write_observations
from cycleda.settings.loading import load_experiment
from cycleda.settings.templates import template_path

ANALYSIS_MINUTE = 60


def supercell() -> Storm:
    """The background has WRF's sounding and bubble, with the template's scatter and its 15 km of misplacement."""
    template = load_experiment(template_path("radar-twin"))
    assert template.twin and template.twin.radars
    fine = model_like_wrf(FOLDER, levels=40, step="10s")
    if not (path := FOLDER / "wrf-scans.nc").exists():
        times = {ANALYSIS_MINUTE - ago: template.start - timedelta(minutes=ago) for ago in (30, 20, 10, 0)}
        scans = [simulate_scan(wrf_state(fine, minute), template.twin.radars, 1, at) for minute, at in times.items()]
        write_observations(pd.concat(scans, ignore_index=True), path, "netcdf")
    settings = {
        "twin": None,
        "observations.sources": [{"path": str(path)}],
        "model.sounding.path": fine.sounding.path,
        "model.bubbles": [{"east_km": BUBBLE["east_km"] - 12, "north_km": BUBBLE["north_km"] + 9}],
        "model.step": "30s",
    }
    coarse = model_like_wrf(FOLDER, **template.model.model_dump(include={*template.model.structure} - {"step"}))
    now, later = (wrf_state(coarse, ANALYSIS_MINUTE + minutes) for minutes in (0, LEAD.seconds // 60))
    return Storm("wrf", settings, lambda _: (now, later["precip"].values - now["precip"].values))
