"""Real files against the facts that the sample data's README gives for them."""

import shutil

import eccodes
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from pytest import approx

from cycleda import InputError, open_fields
from cycleda.base.thermodynamics import DRY_GAS_CONSTANT, GRAVITY, virtual_temperature
from cycleda.gridded.horizontal import regrid
from cycleda.gridded.pieces import Mesh
from cycleda.gridded.vertical import to_pressure_levels
from cycleda.grids import GlobalGrid, grid_of

HOUR = np.timedelta64(1, "h")
CONUS = "states/conus2005/wrfprs_ruc13_{}.tm00_G212"
BOB = "wrf_runs/bob1991/"


@pytest.fixture
def open_sample(sample_data):
    return lambda name: open_fields(sample_data / name)


def number(values):
    return values.values.item()


def hours(fields, name="time"):
    return list(np.datetime_as_string(fields[name].values, "h"))


# The first and last valid time, the count of times, columns, rows and levels. The tests below check the values.
STATES = {
    "bob1991/forecast_native.nc": ("1991-08-19T00", "1991-08-20T00", 5, 53, 45, 11),
    "bob1991/forecast_latlon.nc": ("1991-08-19T00", "1991-08-20T00", 5, 64, 32, 11),
    "conus2005/wrfprs_ruc13_00.tm00_G212": ("2005-08-07T00", "2005-08-07T00", 1, 185, 129, 39),
    "conus2005/wrfprs_ruc13_06.tm00_G212": ("2005-08-07T06", "2005-08-07T06", 1, 185, 129, 39),
    "conus2005/wrfprs_ruc13_12.tm00_G212": ("2005-08-07T12", "2005-08-07T12", 1, 185, 129, 39),
    "conus2005/wrfprs_ruc13_00.tm00_G212.init2005080712": ("2005-08-07T12", "2005-08-07T12", 1, 185, 129, 39),
    "global/era5-levels-members.grib": ("2017-01-01T00", "2017-01-02T12", 4, 120, 61, 2),
    "global/pl_regular_ll.grib": ("2024-06-03T00", "2024-06-04T18", 8, 36, 19, 6),
    "global/t2m_grib.grib": ("2018-11-20T12", "2018-11-20T12", 1, 656, 320, 0),
    "regional/data_fc.grib": ("2011-12-15T00", "2011-12-16T18", 8, 76, 55, 7),
    "regional/GFS_test.nc": ("2010-10-26T12", "2010-10-26T12", 1, 101, 46, 26),
    "regional/LASC2019_TATUI_reanalysis_ensemble.nc": ("2019-08-10T12", "2019-08-10T21", 4, 11, 13, 6),
    "regional/ndrt_2020_weather_data_ERA5.nc": ("2020-02-23T00", "2020-02-23T18", 5, 9, 9, 14),
    "regional/ndrt_2020_weather_data_ERA5_new.nc": ("2020-02-23T16", "2020-02-23T16", 1, 101, 97, 37),
    "wrf/wrfout_katrina_2005-08-28_12.nc": ("2005-08-28T12", "2005-08-28T21", 4, 48, 48, 14),
    "wrf/wrf_d01_allvars_cropped.nc": ("2005-09-21T00", "2005-09-21T09", 4, 10, 8, 27),
    "wrf/met_em.d01.2005-08-28_12.nc": ("2005-08-28T12", "2005-08-28T12", 1, 42, 42, 29),  # and one at the ground
}


def test_the_times_and_size_of_every_gridded_file(open_sample, sample_data):
    folder = sample_data / "states"
    gridded = [path for path in folder.glob("*/*") if path.read_bytes()[:3] in (b"GRI", b"CDF", b"\x89HD")]
    assert {str(path.relative_to(folder)) for path in gridded} == {*STATES, "wrf/wrfbdy_d01"}
    for name, facts in STATES.items():
        with open_sample(f"states/{name}") as fields:
            times, levels = hours(fields), fields.sizes.get("pressure") or fields.sizes.get("model_level", 0)
            rows, columns = fields[next(iter(fields))].shape[-2:]
        assert (times[0], times[-1], len(times), columns, rows, levels) == facts, name


def test_bob(open_sample):
    native, regular = open_sample("states/bob1991/forecast_native.nc"), open_sample("states/bob1991/forecast_latlon.nc")
    assert number(native.t.sel(pressure=50000)[0, 20, 26]) == approx(265.017, abs=1e-3)
    assert number(native.mslp.min()) == approx(97772.4, abs=0.1)
    point = regular.sel(time="1991-08-19T12", pressure=50000, latitude=35, longitude=-97)
    assert number(point.t) == approx(266.925, abs=1e-3)
    assert set(regular) == {"u", "v", "t", "rh", "z", "ps", "mslp", "orography"}
    assert set(hours(regular, "reference_time")) == {"1991-08-19T00"}
    assert regular.orography.dims == ("latitude", "longitude")
    moved = regrid(native.isel(time=2), regular)  # the second file was made from the first by another program
    assert np.abs(moved.t - regular.t[2]).max() < 0.2
    assert np.abs(moved.u - regular.u[2]).mean() < 0.05


def test_winds_along_a_netcdf_grid_become_the_files_own_earth_relative_winds(sample_data, tmp_path):
    with xr.open_dataset(sample_data / "states/bob1991/forecast_native.nc") as file:
        file = file.isel(time=[0]).load()
    for columns in (slice(None), slice(None, None, -1)):
        file[["u_grid", "v_grid"]].isel(x=columns).to_netcdf(path := tmp_path / f"{columns.step}.nc")
        fields = open_fields(path).sel(pressure=file.level.values * 100.0).isel(x=columns)
        assert np.abs(fields.u.values - file.u.values).max() < 0.05
        assert np.abs(fields.v.values - file.v.values).max() < 0.05


@pytest.mark.parametrize(
    ("name", "valid", "start", "mean"),
    [
        (CONUS.format("00"), "00", "00", 263.79),
        (CONUS.format("06"), "06", "00", 263.85),
        (CONUS.format("00") + ".init2005080712", "12", "12", 263.12),
    ],
)
def test_conus(open_sample, name, valid, start, mean):
    fields = open_sample(name)
    assert (hours(fields), hours(fields, "reference_time")) == ([f"2005-08-07T{valid}"], [f"2005-08-07T{start}"])
    assert fields.t.shape == (1, 39, 129, 185)
    assert number(fields.t.sel(pressure=50000).mean()) == approx(mean, abs=0.005)
    assert number(fields.t2m.isnull().sum()) == 9703
    assert 0.9 < number(fields.rh2m.max()) <= 1


def test_conus_precipitation_against_stage_two(open_sample, sample_data):
    forecast = open_sample(CONUS.format("12"))
    hourly = open_fields(sorted((sample_data / "precip/conus2005").iterdir(), reverse=True))
    maxima = [21.8, 43.7, 57.3, 12.2, 54.5, 14.6, 9.3, 24.3, 8.8, 26.8, 17.8, 25.0]
    assert hourly.precip.max(["y", "x"]).values == approx(maxima, abs=0.05)
    assert hours(hourly) == [f"2005-08-07T{hour:02}" for hour in range(1, 13)]
    assert (hourly.precip_period == HOUR).all() and (forecast.precip_period == 12 * HOUR).all()
    assert number(forecast.precip.max()) == approx(38.883, abs=1e-3)
    assert 0 < forecast.precip_3h.mean() < forecast.precip.mean() / 2
    observed, modelled = hourly.precip.values.sum(axis=0), forecast.precip.values[0]
    both = np.isfinite(observed + modelled)
    assert (both.sum(), observed[both].mean(), modelled[both].mean()) == approx((6460, 0.743, 1.016), abs=1e-3)


@pytest.mark.parametrize(
    ("name", "cone", "meridian"),
    [
        (CONUS.format("12"), np.sin(np.radians(25)), -95),
        ("precip/westcoast2010/arw-fer-gep1.d01_2009123112_02400.grib", 1, -120.5),
    ],
)
def test_grib_positions_and_wind_rotation(open_sample, sample_data, name, cone, meridian):
    fields, raw = open_sample(name), {}
    with (sample_data / name).open("rb") as stream:
        while handle := eccodes.codes_grib_new_from_file(stream):
            if (short := eccodes.codes_get(handle, "shortName")) in ("10u", "10v"):
                raw[short] = eccodes.codes_get_values(handle)
                north, east = (eccodes.codes_get_array(handle, key) for key in ("latitudes", "longitudes"))
            eccodes.codes_release(handle)
    east = (east + 180) % 360 - 180
    assert np.abs(fields.latitude.values.ravel() - north).max() < 1e-4
    assert np.abs(fields.longitude.values.ravel() - east).max() < 1e-4
    expected = (raw["10u"] + 1j * raw["10v"]) * np.exp(1j * cone * np.radians(meridian - east))
    assert np.nanmax(np.abs((fields.u10.values + 1j * fields.v10.values).ravel() - expected)) < 1e-3


def test_west_coast(open_sample, sample_data):
    paths = sorted((sample_data / "precip/westcoast2010").glob("*.grib"), key=lambda path: path.name[8:])
    members = xr.concat([open_fields(path) for path in paths], "member")
    assert members.precip.max(["y", "x"]).values.ravel() == approx([260.3, 209.6, 236.9, 194.1, 139.8, 181.9], abs=0.05)
    assert hours(members) == ["2010-01-01T12"] and (members.precip_period == 24 * HOUR).all()
    assert set(members) == {"u10", "v10", "precip"} and "parameter 212" in members.left_out
    analysis = open_sample("precip/westcoast2010/ST4.2010010112.24h")
    assert (number(analysis.precip.max()), number(analysis.precip.isnull().sum())) == (180.0, 10546)
    with pytest.raises(InputError, match="members without numbers"):
        open_fields(paths)


def test_ecmwf_grib(open_sample):
    ensemble = open_sample("states/global/era5-levels-members.grib")
    assert ensemble.t.dims == ("time", "member", "pressure", "latitude", "longitude")
    assert ensemble.t.shape == (4, 10, 2, 61, 120) and isinstance(grid_of(ensemble), GlobalGrid)
    assert number(ensemble.t.sel(pressure=50000)[0].std("member", ddof=1).mean()) == approx(0.200, abs=1e-3)
    assert 5400 < ensemble.z.sel(pressure=50000)[0, 0].mean() < 5700

    runs = open_sample("states/global/pl_regular_ll.grib")
    assert list((runs.time - runs.reference_time).values / HOUR) == [0, 6] * 4
    assert number(runs.t.sel(pressure=100000)[0].max()) == approx(311.027, abs=1e-3)

    reduced = open_sample("states/global/t2m_grib.grib")
    assert number(reduced.t2m.max()) == approx(312.399, abs=1e-3) and "O160 of 108,160 points" in reduced.grid
    assert hours(reduced) == ["2018-11-20T12"] and isinstance(grid_of(reduced), GlobalGrid)

    forecast = open_sample("states/regional/data_fc.grib")
    assert number(forecast.t.sel(pressure=100000)[0].max()) == approx(305.769, abs=1e-3)
    assert list(forecast.precip_period.values / HOUR) == list(range(0, 43, 6))
    assert (forecast.precip.mean(["latitude", "longitude"]).diff("time") > 0).all()
    assert 1 < forecast.precip[4].mean() < 5  # mm in a day
    assert list(forecast.longitude.values[[0, -1]]) == [-70, 80]


def test_regional_netcdf(open_sample):
    gfs = open_sample("states/regional/GFS_test.nc")
    assert number(gfs.t.sel(pressure=50000, latitude=40, longitude=260)) == approx(247.6, abs=1e-3)
    assert number(gfs.mslp.min()) == approx(96761.4, abs=0.1)
    assert list(gfs.pressure[gfs.rh.isnull().all(["time", "latitude", "longitude"])]) == [2000]
    assert {"t2m", "u10", "v10", "z"} < set(gfs)

    ensemble = open_sample("states/regional/LASC2019_TATUI_reanalysis_ensemble.nc")
    assert ensemble.t.shape == (4, 10, 6, 13, 11) and number(ensemble.t[0, 0, 0, 0, 0]) == approx(224.241, abs=1e-3)
    assert -0.05 < ensemble.rh.min() < 0  # the provider's values are kept

    old, new = (open_sample(f"states/regional/ndrt_2020_weather_data_ERA5{end}.nc") for end in ("", "_new"))
    assert number(old.t[0, 0, 0, 0]) == approx(261.842, abs=1e-3)
    assert number(new.t.sel(pressure=100000, latitude=54, longitude=-100)) == approx(272.463, abs=1e-3)
    old, new = xr.align(old.interp(time=new.time), new)
    assert old.t.shape == (1, 14, 9, 9) and np.abs(old.t - new.t).mean() < 0.5 and np.abs(old.z - new.z).mean() < 5


def test_axes_in_another_order_and_precipitation_in_metres(open_sample, sample_data):
    fields = open_sample("precip/iberia/NCEP_pr.nc")
    with netCDF4.Dataset(sample_data / "precip/iberia/NCEP_pr.nc") as file:
        assert fields.precip[1].values == approx(1000 * file["pr"][1].data.T, rel=1e-6)
    assert fields.precip.shape == (18262, 6, 9) and fields.precip_period.isnull().all()


def test_wrf_3(open_sample):
    katrina = open_sample("states/wrf/wrfout_katrina_2005-08-28_12.nc")
    assert katrina.ps.min(["y", "x"]).values[[0, 3]] == approx([94271.0, 93852.2], abs=0.1)
    assert katrina.latitude.dims == ("time", "y", "x") and katrina.u.shape == (4, 14, 48, 48)
    assert grid_of(katrina.isel(time=3)).longitude.mean() < grid_of(katrina.isel(time=0)).longitude.mean() - 0.5
    with pytest.raises(InputError, match="moving nest"):
        regrid(katrina, katrina.isel(time=0))

    tibet = open_sample("states/wrf/wrf_d01_allvars_cropped.nc")
    assert number(tibet.t2m[0, 0, 0]) == approx(271.330, abs=1e-3) and tibet.t.shape == (4, 27, 8, 10)
    assert list(tibet.precip_period.values / HOUR) == [12, 15, 18, 21]  # a restart

    metgrid = open_sample("states/wrf/met_em.d01.2005-08-28_12.nc")
    assert number(metgrid.ps[0, 0, 0]) == 73761.75 and metgrid.t.shape == (1, 29, 42, 42)
    assert number(metgrid.z.sel(pressure=50000)[0, 0, 0]) == approx(5867, abs=1)
    assert number(metgrid.t2m[0, 0, 0]) == approx(283, abs=1)


def test_wrf_boundaries_keep_their_own_variables(open_sample):
    boundary = open_sample("states/wrf/wrfbdy_d01")
    assert (len(boundary), boundary.sizes["bdy_width"], hours(boundary)) == (195, 5, ["2022-10-24T19"])
    assert (boundary.USE_THETA_M, boundary.HYBRID_OPT) == (1, 2)
    assert number(open_sample(BOB + "wrfbdy_d01").T_BXS[0, 0, 10, 14]) == 1334637.875


@pytest.mark.parametrize("name", [BOB + "wrfinput_d01_1991-08-19_06.nc", "states/wrf/wrf_d01_allvars_cropped.nc"])
def test_wrf_is_hydrostatic_and_its_winds_are_turned_by_its_own_angle(open_sample, sample_data, name):
    fields = open_sample(name).isel(time=0)
    virtual = virtual_temperature(fields.t.values, fields.q.values)
    thickness = DRY_GAS_CONSTANT / GRAVITY * (virtual[1:] + virtual[:-1]) / 2 * -np.diff(np.log(fields.p), axis=0)
    assert thickness.sum(axis=0) == approx((fields.z[-1] - fields.z[0]).values, rel=3e-3)
    with xr.open_dataset(sample_data / name, decode_times=False) as file:
        file = file.isel(Time=0)
        turned = (file.U10.values + 1j * file.V10.values) * (file.COSALPHA.values + 1j * file.SINALPHA.values)
    assert np.abs(fields.u10.values + 1j * fields.v10.values - turned).max() < 0.01
    cosine, sine = Mesh(fields.latitude.values, fields.longitude.values, "").rotation
    assert np.abs(np.angle(turned / (file.U10.values + 1j * file.V10.values) / (cosine + 1j * sine))).max() < 2e-3


def test_wrf_4_forecast_against_its_driving_forecast(open_sample, sample_data):
    fields = open_fields(sorted((sample_data / BOB).glob("wrfout*")))
    assert fields.precip.max(["y", "x"]).values == approx([30.08, 55.46, 91.54], abs=0.005)
    assert list(fields.precip_period.values / HOUR) == [6, 12, 24]
    level = to_pressure_levels(fields.sel(time="1991-08-19T12"), [50000]).isel(pressure=0)
    source = regrid(open_sample("states/bob1991/forecast_latlon.nc").sel(time="1991-08-19T12", pressure=50000), level)
    for name, most in {"t": 0.8, "u": 2, "v": 2, "z": 15}.items():  # two forecasts from one start
        assert np.sqrt(np.square(level[name] - source[name]).mean()) < most
    assert pd.Timestamp(level.reference_time.values) == pd.Timestamp("1991-08-19")


def test_wrf_rain_counts_buckets_and_begins_again_at_a_cold_start(sample_data, tmp_path):
    path = shutil.copyfile(sample_data / BOB / "wrfout_d01_1991-08-19_12.nc", tmp_path / "wrfout")
    with netCDF4.Dataset(path, "a") as file:
        file.setncatts({"BUCKET_MM": 100.0, "START_DATE": "1991-08-19_06:00:00"})
        file["ITIMESTEP"][0] = 60
        for name, count in (("I_RAINC", 1), ("I_RAINNC", 2)):
            file.createVariable(name, "i4", file["RAINC"].dimensions)[0] = count
    fields = open_fields(path)
    assert number(fields.precip.max()) == approx(355.46, abs=0.005) and (fields.precip_period == 6 * HOUR).all()


def test_command(command, sample_data, tmp_path):
    path = shutil.copyfile(sample_data / "states/regional/data_fc.grib", tmp_path / "forecast")
    outcome = command("fields", tmp_path / "absent.nc", path, sample_data / "states/wrf/wrfbdy_d01")
    assert outcome.code == 2 and "absent.nc cannot be read" in outcome.err
    for words in ("GRIB 1", "76 x 55", "2011-12-16 18:00", "geopotential height", "138.672", "81 x 81 x 40"):
        assert words in outcome.out
    assert list(tmp_path.iterdir()) == [path]
