"""Hourly archives, gridded gauges, and the account of what was read."""

import gzip
import warnings
from datetime import UTC, date, datetime

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from cycleda import InputError, InputWarning
from cycleda.base.accounting import InputNote
from cycleda.precipitation.background import background_cells, load_background
from cycleda.precipitation.regridding import check_pixel_count
from cycleda.precipitation.settings import BackgroundSettings
from tests.precipitation.world import World, read

DAY, END = date(1998, 6, 15), datetime(1998, 6, 16, tzinfo=UTC)
HOURLY = np.random.default_rng(0).gamma(0.3, 0.5, (2, 72, 3, 4))  # [year, hour from 14 June 01 UTC, row, column]
DAILY = HOURLY.reshape(6, 24, 12).sum(axis=1)
CPC = "PRCP_CU_GAUGE_V1.0GLB_0.50deg.lnx."


def era5(year, values, units="m", step=1):
    times = pd.date_range(f"{year}-06-14", periods=73, freq="h")[step::step]
    return xr.Dataset(
        {"tp": (("valid_time", "latitude", "longitude"), values, {"units": units, "GRIB_stepType": "accum"})},
        {"valid_time": times, "latitude": [42.0, 41, 40], "longitude": [0.0, 1, 2, 3], "number": 0},
    )


@pytest.fixture
def archive(tmp_path):
    def save(make, **options):
        for year, rain in zip((1997, 1999), HOURLY, strict=True):
            for number, file in enumerate(make(year, rain)):
                file.to_netcdf(tmp_path / f"{year}-{number}.nc")
        return BackgroundSettings(archive=str(tmp_path / "*.nc"), days=1, years=1, minimum_members=4, **options)

    return save


def with_expver(year, rain):
    file = era5(year, rain / 1000)
    late = xr.DataArray(np.arange(72) > 30, dims="valid_time")
    return [xr.concat([file.where(~late), file.where(late)], "expver").rename(valid_time="time").transpose("time", ...)]


def in_buckets(hours):
    return lambda year, rain: [era5(year, rain.reshape(-1, hours, 3, 4).cumsum(axis=1).reshape(rain.shape), "mm")]


def three_hourly(year, rain):
    return [era5(year, rain.reshape(-1, 3, 3, 4).sum(axis=1), "mm", 3)]


def as_centred_rates(year, rain):
    file = era5(year, rain / 3600, "kg m-2 s-1")
    return [file.assign_coords(valid_time=file["valid_time"] - np.timedelta64(30, "m"))]


@pytest.mark.parametrize(
    ("make", "period"),
    [
        (
            lambda year, rain: [era5(year, rain / 1000).isel(valid_time=part) for part in (slice(23, None), slice(23))],
            None,
        ),
        (with_expver, None),
        (as_centred_rates, None),
        (lambda year, rain: [era5(year, rain / 3600, "kg m**-2 s**-1").rename(tp="avg_tprate")], None),
        (three_hourly, "3h"),
        (in_buckets(24), "running/24h"),
        (in_buckets(6), "running/6h"),
    ],
)
def test_shorter_amounts_add_up_to_days(archive, make, period):
    chosen = archive(make, period=period)
    background_cells(chosen, END)
    np.testing.assert_allclose(load_background(chosen, DAY, END).members, DAILY, rtol=1e-5)


@pytest.mark.parametrize(
    ("make", "period", "said"),
    [
        (in_buckets(24), None, "set background.period to running/1d"),
        (three_hourly, None, "Set background.period to 3h"),
        (three_hourly, "1h", "fill no day"),
        (lambda year, rain: [era5(year, rain[23::24], "mm", 24)], "1h", "one field a day, but over 1h"),
        (lambda year, rain: [era5(year, rain, "mm")] * 2, "1h", "is also in"),
    ],
)
def test_amounts_that_are_ambiguous_or_fill_no_day_are_refused(archive, make, period, said):
    with pytest.raises(InputError, match=said):
        background_cells(archive(make, period=period), END)


def test_a_day_that_lacks_an_hour_is_left_out_and_noted(archive):
    chosen = archive(lambda year, rain: [era5(year, rain, "mm").drop_isel(valid_time=30)], period="1h")
    with pytest.warns(InputNote, match=r"4 of 6 days are used.*\(1997-06-15, 1999-06-15\)"):
        background_cells(chosen, END)
    np.testing.assert_allclose(load_background(chosen, DAY, END).members, DAILY[[0, 2, 3, 5]], rtol=1e-5)


def test_an_hourly_forecast_is_added_and_its_codes_are_gaps(tmp_path):
    rain = HOURLY.copy()
    rain[:, 30, 0, 0] = -3
    for member, values in enumerate(rain):
        era5(1998, values, "mm").to_netcdf(tmp_path / f"{member}.nc")
    with pytest.warns(InputWarning, match="the 1h up to its time"):
        background = load_background(BackgroundSettings(forecast=str(tmp_path / "*.nc")), DAY, END)
    np.testing.assert_allclose(background.members, DAILY[[1, 4], 1:], rtol=1e-5)


def test_an_unset_period_is_not_stored():
    assert "period" not in BackgroundSettings(archive="a").model_dump_json()
    assert BackgroundSettings(archive="a", period="Running / 24h").model_dump()["period"] == "running/1d"


def cpc_bytes(cells, shape=(360, 720)):
    """`cells` is {(row, column): (tenths of a mm, gauges)}."""
    fields = np.full((2, *shape), -999, "<f4")
    for (row, column), values in cells.items():
        fields[:, row, column] = values
    return fields.tobytes()


def test_cpcs_cells_with_gauges_are_gauges(tmp_path):
    cells = {(260, 712): (123, 1), (0, 0): (0, 4), (261, 712): (50, 0), (262, 712): (-999, 2)}
    (tmp_path / f"{CPC}19980615.gz").write_bytes(gzip.compress(cpc_bytes(cells)))
    (tmp_path / f"{CPC}19980616.RT").write_bytes(cpc_bytes({(260, 712): (7, 1)}))
    (tmp_path / f"{CPC}19990616.RT").write_bytes(b"is not read")
    (tmp_path / "PRCP_CU_GAUGE_V1.0CONUS_0.25deg.lnx.19980616").write_bytes(cpc_bytes({(1, 2): (20, 1)}, (120, 300)))
    assert read(tmp_path / f"{CPC}*", "1998-06-15", "1998-06-16") == {
        ("1998-06-15", "cell 40.25 -3.75"): 12.3,
        ("1998-06-15", "cell -89.75 0.25"): 0,
        ("1998-06-16", "cell 40.25 -3.75"): 0.7,
    }
    assert read(tmp_path / "*CONUS*", "1998-06-16", map_ends=12) == {("1998-06-16", "cell 20.375 -129.375"): 2}


@settings(max_examples=15)
@given(st.integers(0, 2**32), st.sampled_from([0, 0, -4, 1]), st.sampled_from([1, 50, 5000]))
def test_a_damaged_cpc_file_is_read_or_refused_by_name(tmp_path_factory, seed, extra, changes):
    random, path = (
        np.random.default_rng(seed),
        tmp_path_factory.mktemp("cpc") / "PRCP_CU_GAUGE_V1.0CONUS_0.25deg.lnx.19980616",
    )
    data = np.resize(np.frombuffer(cpc_bytes({(1, 2): (20, 1)}, (120, 300)), np.uint8), 288_000 + extra)
    data[random.integers(len(data), size=changes)] = random.integers(256, size=changes)
    path.write_bytes(data.tobytes())
    try:
        found = read(path, "1998-06-16", map_ends=12)
    except InputError as error:
        assert str(path) in str(error)
    else:
        assert not extra and len(found) <= 1 + changes


def test_a_netcdf_analysis_needs_its_numbers_of_gauges(tmp_path):
    file = era5(1998, HOURLY[0, :3], "mm", 24).rename(tp="precip")
    file.to_netcdf(tmp_path / "plain.nc")
    file.assign(numgauge=(file["precip"].dims, np.arange(36).reshape(3, 3, 4) == 13)).astype(float).to_netcdf(
        tmp_path / "counted.nc"
    )
    assert read(tmp_path / "counted.nc", "1998-06-16") == {
        ("1998-06-16", "cell 42 1"): pytest.approx(HOURLY[0, 1, 0, 1], abs=1e-6)
    }
    with pytest.raises(InputError, match="which cells hold a gauge"):
        read(tmp_path / "plain.nc", "1998-06-16")


def test_totals_that_reach_no_day_are_counted(tmp_path):
    rows = [f"A,40,0,1998-06-{day},1" for day in (1, 15, 16, 18)] + ["B,,,1998-06-16,1"]
    (tmp_path / "g.csv").write_text("\n".join(["station,latitude,longitude,date,precip", *rows]))
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert len(read(tmp_path / "g.csv", "1998-06-15", "1998-06-17", day_ends="30h", alignment="share")) == 1
    assert "1 of 5 totals are used. Not used: 2 of other days; 1 without a position; 1 that lack" in str(
        caught[-1].message
    )


def test_the_limits_of_pixels_and_of_scored_totals(tmp_path, command, monkeypatch):
    world = World(tmp_path)
    cells = background_cells(BackgroundSettings(archive=str(tmp_path / "archive.nc")), END)
    degrees = np.sqrt(cells.areas.sum() / 15e6) / 111.195
    check_pixel_count(cells, 1.01 * degrees)
    with pytest.raises(InputError, match="regrid_degrees"):
        check_pixel_count(cells, 0.99 * degrees)
    monkeypatch.setattr("cycleda.store.precipitation.MAX_SCORED", 24)
    world.totals.iloc[-1, 0] = 5000
    world.save()
    done = command(*world.arguments("analysis.method=idw", "cross_validation=null"))
    assert "23 of 24 totals of the days that are scored are used. Not used: 1 flagged range" in done.err
