"""`cycleda verify`, on made-up files with known answers and on the real cases of the manual."""

import io
from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from cycleda.grids.fields import ATTRIBUTES
from cycleda.observations.table import make_table
from cycleda.store import provenance
from cycleda.verification.forecasts import ForecastScorer
from cycleda.verification.settings import VerificationSettings
from tests.conftest import ROOT

ONE_EVENT = ("--set=verification.thresholds_mm=[1]", "--set=verification.neighbourhoods=[3]")
START = pd.Timestamp("2020-01-01")


@pytest.fixture
def verify(command):
    def scores(*arguments):
        done = command("verify", *arguments, *ONE_EVENT, "--csv")
        assert done.code == 0, done.err
        return pd.read_csv(io.StringIO(done.out))

    return scores


def plain(table, query="source == 'forecast'"):
    rows = table[table["threshold"].isna()].query(query)
    return rows.set_index("score")["value"].to_dict() | {"count": rows["count"].max()}


def write(path, name, units, values, ends, starts=None, step=1.0, west=0.0):
    """`values` is a function of the time's index, the latitude and the longitude."""
    latitude, longitude = np.arange(40, 46.1, step), west + np.arange(0, 6.1, step)
    stamps = START + pd.to_timedelta(ends, "h")
    data = values(*np.meshgrid(np.arange(len(ends)), latitude, longitude, indexing="ij"))
    standard = {"precip": "precipitation_amount", "mslp": "air_pressure_at_mean_sea_level"}[name]
    fields = xr.Dataset(
        {name: (("time", "lat", "lon"), 1.0 * data, {"units": units, "standard_name": standard})},
        {
            "time": stamps,
            "lat": ("lat", latitude, {"units": "degrees_north"}),
            "lon": ("lon", longitude, {"units": "degrees_east"}),
        },
    )
    if starts is not None:
        fields["bounds"] = ("time", "side"), np.stack([START + pd.to_timedelta(starts, "h"), stamps], axis=1)
        fields["time"].attrs["bounds"], fields[name].attrs["cell_methods"] = "bounds", "time: sum"
    fields.to_netcdf(path, encoding={"time": {"units": "hours since 2020-01-01"}})
    return path


def test_other_units_and_another_grid_are_converted(verify, tmp_path):
    forecast = write(tmp_path / "f.nc", "mslp", "hPa", lambda t, y, x: 1000 + y + x + 2, [0, 6], step=0.8)
    analysis = write(tmp_path / "a.nc", "mslp", "Pa", lambda t, y, x: 100 * (1000 + y + x), [6, 12])
    found = plain(verify(forecast, "--against", analysis))
    assert (found["bias"], found["rmse"], found["count"]) == (
        pytest.approx(200, abs=0.1),
        pytest.approx(200, abs=0.1),
        36,
    )


def test_a_runs_own_files_are_valid_at_their_time(verify, tmp_path):
    axes = {"level": [0.3, 0.9], "latitude": [0.0, 1, 2], "longitude": [0.0, 1, 2]}
    for name, hour, value in (("a", 0, 251.0), ("b", 6, 253.0), ("truth", 6, 250.0)):
        fields = xr.Dataset({"t": (list(axes), np.full((2, 3, 3), value))}, axes)
        for key, variable in fields.variables.items():
            variable.attrs = ATTRIBUTES[key]
        provenance.write(tmp_path / f"{name}.nc", "0" * 32, fields, datetime(2020, 1, 1, hour, tzinfo=UTC))
    table = verify(tmp_path / "a.nc", tmp_path / "b.nc", "--against", tmp_path / "truth.nc")
    assert table.query("score == 'bias'").set_index("level_hpa")["value"].dropna()[
        [300, 900]
    ].tolist() == pytest.approx([3, 3])


def test_totals_since_the_start_are_differenced_and_short_ones_added(verify, tmp_path):
    """The forecast has 3 mm and then 5 mm, the reference none, and 1 mm is seen in each 3 h from hour 6."""
    forecast = write(tmp_path / "f.nc", "precip", "m", lambda t, y, x: (3 + 5 * t) / 1e3, [6, 12], [0, 0])
    reference = write(tmp_path / "r.nc", "precip", "mm", lambda t, y, x: 1.0 * (x > 99), [12], [6])
    observed = write(tmp_path / "o.nc", "precip", "mm", lambda t, y, x: 1 + 0 * t, [9, 12], [6, 9])
    table = verify(forecast, "--against", observed, "--period", "6h", "--reference", reference)
    assert (plain(table)["bias"], plain(table, "source == 'reference'")["bias"]) == pytest.approx((3, -2))
    assert table.query("score == 'brier_skill'")["value"].tolist() == [1]


def test_monthly_totals_use_only_whole_months_and_whole_gauges(verify, tmp_path):
    days = np.arange(1, 41)
    forecast = write(tmp_path / "f.nc", "precip", "mm", lambda t, y, x: 2 + 0 * t, 24 * days, 24 * days - 24)
    rows = [
        f"{START + timedelta(days=int(day)):%Y-%m-%dT%H:%M},{latitude},3,{station},precip,{value}"
        for station, latitude, value in (("=A", 42, 1.5), ("gappy", 43, 9))
        for day in days
        if (station, day) != ("gappy", 9)
    ]
    (gauges := tmp_path / "g.csv").write_text("\n".join(["time,latitude,longitude,station,variable,value", *rows]))
    assert plain(verify(forecast, "--against", gauges, "--period=1d"))["count"] == 79
    gauges.write_text(
        "\n".join(["time,latitude,longitude,station,variable,value,period_hours", *(f"{row},24" for row in rows)])
    )
    found = plain(verify(forecast, "--against", gauges, "--period=month"))
    assert (found["count"], found["forecast_mean"], found["observed_mean"]) == (1, 62, 46.5)


@pytest.mark.parametrize(
    ("other", "options", "said"),
    [
        (("precip", "mm", [12], [3]), [], "totals of 6h ending 2020-01-01 12:00; what verifies it has totals of 9h"),
        (("precip", "mm", [18], [12]), [], "ending 2020-01-01 18:00"),
        (("precip", "mm", [12], None), [], "no amount with a period"),
        (("precip", "mm", [12], [6], 1.0, 100.0), [], "over the same area"),
        (("precip", "furlongs", [12], [6]), [], "furlongs"),
        (("mslp", "Pa", [12], None), [], "Give files that share a variable"),
        (("precip", "mm", [12], [6]), ["--variable=precipp"], "Did you mean 'precip'"),
        (("precip", "mm", [12], [6]), ["--period=6"], "--period"),
        (("precip", "mm", [12], [6]), ["--members"], "at least two"),
        (("precip", "mm", [12], [6]), ["--against=nowhere*"], "no such file"),
    ],
)
def test_what_does_not_match_is_refused_by_name(command, tmp_path, other, options, said):
    forecast = write(tmp_path / "f.nc", "precip", "mm", lambda t, y, x: y, [12], [6])
    observed = write(tmp_path / "o.nc", *other[:2], lambda t, y, x: y, *other[2:])
    refused = command("verify", forecast, "--against", observed, *options)
    assert (refused.code, refused.out) == (2, "")
    assert said in refused.err


def test_a_cycle_uses_only_the_gauges_of_its_own_period():
    time, like = (
        datetime(2020, 1, 1, tzinfo=UTC),
        xr.Dataset(coords={"latitude": [0.0, 1, 2], "longitude": [0.0, 1, 2]}),
    )
    table = make_table(
        time=[time, time, time - timedelta(hours=2), time, time],
        variable="precip",
        station=list("ABCDE"),
        latitude=[0.9, 1, 1, 1, 30],
        longitude=1.9,
        value=[4.0] * 5,
        flag=["no_operator", "no_operator", "no_operator", "blocked", "no_operator"],
    ).assign(period_hours=[6, 24, 6, 6, 6])
    scorer = ForecastScorer(table, None, VerificationSettings(), time, timedelta(hours=6), 1)
    scorer.add_precipitation("forecast", 6, like, np.arange(9.0).reshape(3, 3))
    assert scorer.tables()["amounts"][["against", "count", "forecast"]].to_numpy().tolist() == [["gauges", 1, 5]]


def test_conus_against_stage_2(verify, sample_data):
    forecast, hourly = sample_data / "states/conus2005/wrfprs_ruc13_12.tm00_G212", sample_data / "precip/conus2005/ST2*"
    found = plain(verify(forecast, "--against", hourly, "--equal-weights"))
    assert (found["count"], round(found["correlation"], 2)) == (6460, 0.11)
    assert (found["observed_mean"], found["forecast_mean"]) == pytest.approx((0.743, 1.016), abs=5e-4)


def test_the_west_coast_members_and_stage_4_against_gauges(verify, sample_data):
    folder = sample_data / "precip/westcoast2010"
    gauges = ("--against", folder / "precip24_2010010112.ascii")
    table = verify(folder / "arw-*.grib", "--members", *gauges)
    members = table[table["source"].str.startswith("arw")].groupby("score")["value"].agg(["min", "max"])
    assert members.loc["correlation"].tolist() == pytest.approx([0.66, 0.85], abs=0.01)
    assert members.loc["rmse"].round().tolist() == [10, 20]
    assert plain(table)["count"] == pytest.approx(1130, abs=3)
    stage_4 = plain(verify(folder / "ST4.2010010112.24h", *gauges))
    assert (round(stage_4["correlation"], 2), round(stage_4["rmse"], 1)) == (0.96, 5.6)


def test_bob_against_the_mandatory_levels_of_soundings(verify, sample_data, tmp_path, monkeypatch):
    header, *lines = (sample_data / "obs/bob1991/soundings.csv").read_text().splitlines(keepends=True)
    (tmp_path / "ttaa.csv").write_text("".join([header, *(line for line in lines if ",TTAA," in line)]))
    monkeypatch.setenv("CYCLEDA_SAMPLE_DATA", str(sample_data))
    settings = (
        "--settings",
        ROOT / "docs/examples/bob1991.yaml",
        f"--set=observations.sources.0.path={tmp_path}/ttaa.csv",
    )
    table = verify(sample_data / "states/bob1991/forecast_latlon.nc", *settings, "--level=500")
    rmse = table.query("score == 'rmse'").pivot(index="variable", columns="lead_hours", values="value")
    expected = [[0.76, 1.00, 1.50], [1.83, 3.54, 5.84], [2.14, 2.57, 4.50]]
    np.testing.assert_allclose(rmse.loc[["t", "u", "v"], [0, 12, 24]], expected, atol=0.005)
    np.testing.assert_allclose(rmse.loc["z", [0, 12, 24]], [17.9, 13.8, 24.3], atol=0.05)
    np.testing.assert_allclose(rmse.loc["mslp", [6, 12, 18, 24]], [164, 161, 188, 304], atol=0.5)
    bias = table.query("score == 'bias' and variable == 't'")
    assert (bias["count"].tolist(), bias["value"].round(2).tolist()) == ([43, 50, 57], [-0.28, -0.29, -0.54])
