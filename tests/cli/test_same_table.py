"""The same observations in other units, zones and longitude origins give the same analysis and the same scores."""

import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.support.ensembles import ensemble

TIME = pd.Timestamp("2024-01-15")
LATITUDE, LONGITUDE = np.arange(-48.0, -39), np.arange(-4.0, 5)
COUNT = 30
# Each unit's value is scale * SI + offset.
UNITS = {
    "temperature": {"K": (1, 0), "°C": (1, -273.15), "degF": (1.8, -459.67)},
    "pressure": {"Pa": (1, 0), "mb": (0.01, 0), "kPa": (0.001, 0)},
    "wind speed": {"m s-1": (1, 0), "kt": (3600 / 1852, 0), "km/h": (3.6, 0), "mph": (1 / 0.44704, 0)},
}
ZONES = {"EST": -5, "UTC+05:45": 5.75, "Pacific/Auckland": 13, "Japan Standard Time": 9}


def make_truth(random):
    bounds = {"latitude": (-47, -41), "longitude": (-3, 3), "pressure": (3.5e4, 9e4), "temperature": (268, 272)}
    bounds |= {"wind speed": (3, 7), "wind direction": (250, 290)}
    return pd.DataFrame({name: random.uniform(*bound, COUNT) for name, bound in bounds.items()})


def write_long_form(truth, path):
    angle, speed = np.radians(truth["wind direction"]), truth["wind speed"]
    values = {"t": truth["temperature"], "u": -speed * np.sin(angle), "v": -speed * np.cos(angle)}
    place = truth[["latitude", "longitude", "pressure"]].assign(time=TIME, station=truth.index, platform="aircraft")
    pd.concat([place.assign(variable=name, value=value) for name, value in values.items()]).to_csv(path, index=False)


def write_wide_form(truth, path, random):
    """With rows and columns shuffled, and each unit in the header, the cells or a column of its own."""
    zone = str(random.choice(list(ZONES)))
    columns = {"station": truth.index, "platform": "aircraft", "wind direction": truth["wind direction"]}
    columns[f"time ({zone})"] = TIME + pd.Timedelta(hours=ZONES[zone])
    columns["latitude (S)"] = -truth["latitude"]
    east = truth["longitude"]
    columns |= [
        {"longitude": east % 360},
        {"longitude (degrees_west)": -east},
        {"longitude": east.abs(), "E/W": np.where(east < 0, "W", "E")},
    ][random.integers(3)]
    for name, units in UNITS.items():
        unit = str(random.choice(list(units)))
        values = truth[name] * units[unit][0] + units[unit][1]
        columns |= [
            {f"{name} ({unit})": values},
            {name: values.astype(str) + f" {unit}"},
            {name: values, f"{name} unit": unit},
        ][random.integers(3)]
    table = pd.DataFrame(columns)
    table.iloc[random.permutation(COUNT), random.permutation(len(columns))].to_csv(path, index=False, sep=";")


@pytest.fixture
def analyse_and_score(tmp_path, command, monkeypatch):
    monkeypatch.chdir(tmp_path)
    members = ensemble(LATITUDE, LONGITUDE, members=5).assign_coords(time=TIME)
    members["v"] = members["u"][::-1].drop_vars("member", errors="ignore") - 5
    paths = [f"m{index}.nc" for index in range(5)]
    for index, path in enumerate(paths):
        members.isel(member=index).to_netcdf(path)
    forecast = members[["t", "u", "v"]].isel(member=0).drop_vars("orography").expand_dims("time")
    forecast["level"] = ("level", [300, 600, 950], {"units": "hPa"})
    for name, unit in (("t", "K"), ("u", "m s-1"), ("v", "m s-1")):
        forecast[name].attrs["units"] = unit
    forecast.to_netcdf("forecast.nc")

    def run(name):
        done = command(
            "analyse", *paths, "--obs", f"{name}.csv", "--out", name, "--set=analysis.localization.sigma_km=200"
        )
        assert done.code == 0, done.err
        scored = command("verify", "forecast.nc", "--against", f"{name}.csv", "--csv")
        assert scored.code == 0, scored.err
        analysis = xr.load_dataset(f"{name}/analysis/member_001.nc")
        return analysis[["t", "u", "v"]] - members.isel(member=0), pd.read_csv(io.StringIO(scored.out))

    return run


@pytest.mark.parametrize("seed", range(4))
def test_the_spelling_changes_no_result(analyse_and_score, seed):
    random = np.random.default_rng(seed)
    truth = make_truth(random)
    write_long_form(truth, "plain.csv")
    write_wide_form(truth, "spelled.csv", random)
    (increment, scores), (other_increment, other_scores) = map(analyse_and_score, ("plain", "spelled"))
    assert all(abs(field).max() > 0.1 for field in increment.values())
    assert scores["count"].max() > 5
    xr.testing.assert_allclose(other_increment, increment, atol=1e-4)
    pd.testing.assert_frame_equal(other_scores, scores, atol=1e-5)
