"""Made-up files that stand for a reader's own: `python -m tests.manual.files NAME...` writes them here."""

import sys
from pathlib import Path

import numpy as np

from tests.support.atmospheres import REGIONS, balanced_ensemble
from tests.support.ensembles import TIME, observations

REGION = REGIONS["latitude and longitude"]


def members(folder="members", seed=0, hours_apart=0):
    Path(folder).mkdir()
    ensemble = balanced_ensemble(REGION, 9, 300, seed)
    for index in range(9):
        time = np.datetime64(TIME.replace(tzinfo=None), "ns") + np.timedelta64(index * hours_apart, "h")
        ensemble.isel(member=index).assign_coords(time=time).to_netcdf(f"{folder}/{index + 1}.nc")


def forecasts():
    members("f24", 1, hours_apart=12)
    members("f12", 2, hours_apart=12)


def tables():
    for seed, name in enumerate(("soundings.csv", "aircraft.csv")):
        observations(np.linspace(40, 50, 20), np.linspace(-10, 10, 20) + seed, seed).to_csv(name, index=False)


def gauges():
    from tests.precipitation.world import World

    Path("archive").mkdir()
    World(Path("archive"), start="1996-01-01")
    for name in ("gauges.csv", "stations.csv"):
        Path("archive", name).rename(name)


def wrf():
    from tests.support.wrf import install_fake_wrf

    install_fake_wrf(Path("WRF/run"))


if __name__ == "__main__":
    for name in sys.argv[1:]:
        globals()[name]()
