"""A small archive and its gauges."""

from datetime import timedelta

import cftime
import numpy as np
import pandas as pd
import xarray as xr
import yaml

from cycleda.precipitation.gauges.days import read_gauge_days
from cycleda.precipitation.settings import GaugeSource

LATITUDE, LONGITUDE = np.arange(38.0, 44), np.arange(-4.0, 4)


def archive(first=1995, years=7, calendar="standard", values=None):
    """`values` is a function of the date."""
    units = f"days since {first}-01-01"
    count = int(cftime.date2num(cftime.datetime(first + years, 1, 1, calendar=calendar), units))
    if values:
        rain = np.array([values(day) for day in cftime.num2date(np.arange(count), units, calendar)], float)
        rain = rain[:, None, None] * np.ones((len(LATITUDE), len(LONGITUDE)))
    else:
        random = np.random.default_rng(0)
        waves = random.normal(size=(3, count, 1, 1))
        smooth = waves[0] + waves[1] * np.sin(LATITUDE / 2)[:, None] + waves[2] * np.cos(LONGITUDE / 2)
        rain = 3 * np.maximum(smooth, 0) ** 2
    return xr.Dataset(
        {"pr": (("time", "lat", "lon"), rain.astype(np.float32), {"units": "mm"})},
        {"time": ("time", np.arange(count) + 0.5, {"units": units, "calendar": calendar})}
        | {"lat": LATITUDE, "lon": LONGITUDE},
    )


def read(path, first, last=None, map_ends=24, **options):
    """{(day, station): value, or the flag that rejected it}"""
    days = pd.date_range(first, last or first).date
    source = GaugeSource.model_validate({"path": str(path)} | options)
    found = {}
    for day, table in read_gauge_days([source], list(days), timedelta(hours=map_ends), 1825):
        for row in table.sort_values("flag", key=lambda flags: flags == "ok").itertuples():
            found[str(day), row.station] = round(row.value, 6) if row.flag == "ok" else row.flag
    return found


class World:
    def __init__(self, folder, start="1998-06-01", days=3, **changes):
        self.folder, self.file, self.out = folder, folder / "rain.yaml", folder / "my maps"
        random, dates = np.random.default_rng(1), pd.date_range(start, periods=days)
        archive(dates[0].year - 3).to_netcdf(folder / "archive.nc")
        places = {"latitude": random.uniform(38, 43, 12).round(3), "longitude": random.uniform(-4, 3, 12).round(3)}
        self.stations = pd.DataFrame(places, pd.Index([f"G{number}" for number in range(12)], name="station"))
        self.totals = pd.DataFrame(random.gamma(1, 4, (days, 12)).round(1), dates.rename("date"), self.stations.index)
        self.save()
        settings = {
            "start": start,
            "end": str(dates[-1].date()),
            "background": {"archive": "archive.nc", "years": 3},
            "gauges": {"path": "gauges.csv", "stations": "stations.csv"},
        }
        self.file.write_text(yaml.safe_dump(settings | changes))

    def save(self):
        self.stations.to_csv(self.folder / "stations.csv")
        self.totals.to_csv(self.folder / "gauges.csv")

    def arguments(self, *overrides, command="precip", out=None):
        return [command, str(self.file), "--out", str(out or self.out), *(f"--set={item}" for item in overrides)]
