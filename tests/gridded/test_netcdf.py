"""netCDF layouts that the sample data lacks."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from pytest import approx

from cycleda import InputError, InputWarning, open_fields
from cycleda.base import netcdf

PLACE = ("latitude", "longitude")
RAMP = np.arange(6.0).reshape(2, 3)
AXES = {"latitude": [50.0, 49.0], "longitude": [7.0, 8.0, 9.0], "time": pd.date_range("2020", periods=2, freq="6h")}


def field(units, dims=(), values=0.0, **attributes):
    values = np.add.outer(np.asarray(values, float), RAMP)
    return ("time", *dims, *PLACE), np.stack([values, values]), {"units": units, **attributes}


@pytest.fixture
def write_and_open(tmp_path):
    def write(variables, coordinates=None, **attributes):
        path = tmp_path / f"{len(list(tmp_path.iterdir()))}.nc"
        xr.Dataset(variables, AXES | (coordinates or {}), attributes).to_netcdf(path)
        return open_fields(path)

    return write


def test_units_and_names_in_other_spellings(write_and_open):
    variables = {"T2M": field("degC", values=10), "slp": field("hPa", values=1000), "pr": field("mm/day")}
    variables |= {
        "W": field("m/s", ["lev"], [1]),
        "moist": field("g/kg", ["lev"], [5], standard_name="specific_humidity"),
    }
    with pytest.warns(InputWarning, match="sp has the unknown units 'furlong'"):
        fields = write_and_open(variables | {"sp": field("furlong")}, {"lev": ("lev", [850], {"units": "mb"})})
    corner = {name: values.item() for name, values in fields.isel(time=0, latitude=0, longitude=1).load().items()}
    assert corner == approx({"q": 0.006, "w": 2, "t2m": 284.15, "mslp": 100100, "precip_rate": 1 / 86400})


def test_old_era5_single_levels_with_preliminary_data(write_and_open):
    dims, values, attributes = field("K", ["expver"], [280, 290])
    values[0, 1] = values[1, 0] = np.nan
    fields = write_and_open(
        {"t2m": (dims, values, attributes), "z": field("m**2 s**-2", values=980.665), "tp": field("m")}
    )
    assert fields.t2m[:, 0, 0].values == approx([280, 290]) and fields.orography[0, 0] == approx(100)
    assert fields.precip.max() == 5000 and fields.precip_period.isnull().all()
    with pytest.raises(InputError, match="level is not stated"):
        write_and_open({"z": field("m**2 s**-2", values=55000)})


def test_era5_model_levels(write_and_open):
    variables = {"t": field("K", ["level"], [200, 280]), "lnsp": field("~", ["level"], [0, np.nan])}
    variables["lnsp"][1][:, 0] = np.log(101325)
    variables["z"] = field("m**2 s**-2", ["level"], [0, np.nan])
    levels = {"level": ("level", [1, 137], {"long_name": "model_level_number"})}
    fields = write_and_open(variables, levels, history="grib_to_netcdf-2.20.0")
    assert fields.p[0, :, 0, 0].values == approx([1.0, 101204.94], abs=0.1)  # ECMWF's table of the 137 levels
    assert "orography" in fields and "z" not in fields
    assert "p" not in write_and_open(variables, levels)


def test_cf_hybrid_levels(write_and_open):
    level = {"standard_name": "atmosphere_hybrid_sigma_pressure_coordinate", "units": "hPa"}
    level["formula_terms"] = "a: hyam b: hybm p0: P0 ps: PS"
    variables = {"T": field("K", ["lev"], [280, 220]), "PS": field("Pa", values=9e4), "P0": ((), 1e5, {"units": "Pa"})}
    fields = write_and_open(
        variables | {"hyam": ("lev", [0, 0.2]), "hybm": ("lev", [0.9, 0.1])}, {"lev": ("lev", [900, 300], level)}
    )
    assert fields.p[0, :, 0, 0].values == approx([29000, 81000]) and fields.t[0, :, 0, 0].values == approx([220, 280])


def test_accumulation_is_dated_by_its_end(write_and_open):
    time = (
        "time",
        [3.0, 9.0],
        {"units": "hours since 2020-01-01 00:00 +01:00", "bounds": "ends", "calendar": "noleap"},
    )
    fields = write_and_open({"tp": field("mm"), "ends": (("time", "two"), [[0, 6], [6, 12]])}, {"time": time})
    assert list(fields.time.dt.hour) == [5, 11] and (fields.precip_period == np.timedelta64(6, "h")).all()
    with pytest.raises(InputError, match="not all real dates"):
        write_and_open(
            {"tp": field("mm")}, {"time": ("time", [58, 59], {"units": "days since 2020-01-01", "calendar": "360_day"})}
        )


def test_positions_from_a_grid_mapping(write_and_open):
    pole = {"grid_mapping_name": "rotated_latitude_longitude"}
    pole |= {"grid_north_pole_latitude": 40.0, "grid_north_pole_longitude": -170.0}
    axes = {"rlat": ("rlat", [0.0, 1], {"standard_name": "grid_latitude"})}
    axes["rlon"] = ("rlon", [-1.0, 0, 1], {"standard_name": "grid_longitude"})
    fields = write_and_open(
        {"tas": (("rlat", "rlon"), RAMP, {"units": "K", "grid_mapping": "pole"}), "pole": ((), 0, pole)}, axes
    )
    assert fields.latitude[:, 1].values == approx([50, 51]) and fields.longitude[:, 1].values == approx([10, 10])


def test_a_state_of_cycledas_own(tmp_path):
    sigma = ("level", [0.2, 0.9], {"long_name": "pressure over surface pressure"})
    state = xr.Dataset({"t": field("K", ["level"], [220, 280])}, AXES | {"level": sigma}).isel(time=0, drop=True)
    (tmp_path / "state.nc").write_bytes(netcdf.encode(state))
    fields = open_fields(tmp_path / "state.nc")
    assert fields.time.isnull().all() and (fields.t[0] == state.t).all()


@pytest.mark.parametrize(
    "name",
    [
        "states/regional/data_fc.grib",
        "states/conus2005/wrfprs_ruc13_06.tm00_G212",
        "states/regional/LASC2019_TATUI_reanalysis_ensemble.nc",
        "wrf_runs/bob1991/wrfout_d01_1991-08-19_06.nc",
    ],
)
def test_saved_fields_read_back_the_same(sample_data, tmp_path, name):
    fields = open_fields(sample_data / name).isel(pressure=[1, 2], model_level=[1, 2], missing_dims="ignore")
    fields.to_netcdf(tmp_path / "saved.nc")
    xr.testing.assert_allclose(open_fields(tmp_path / "saved.nc"), fields)


def test_cfgribs_conversion_reads_like_the_grib(sample_data, tmp_path):
    path = sample_data / "states/global/pl_regular_ll.grib"
    xr.open_dataset(path, engine="cfgrib", indexpath="", decode_timedelta=True).to_netcdf(tmp_path / "converted.nc")
    xr.testing.assert_allclose(open_fields(tmp_path / "converted.nc"), open_fields(path))


@pytest.mark.parametrize("unlimited", [[], ["time"]])
@pytest.mark.parametrize("format", ["NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF3_64BIT_DATA", "NETCDF4"])
def test_a_cut_file_is_refused(tmp_path, format, unlimited):
    path = tmp_path / "cut.nc"
    xr.Dataset({"t2m": field("K")}, AXES).to_netcdf(path, format=format, engine="netcdf4", unlimited_dims=unlimited)
    with open_fields(path) as fields:
        assert fields.t2m.max() == 5
    whole = path.read_bytes()
    for size in (len(whole) - 4, 40):
        path.write_bytes(whole[:size])
        with pytest.raises(InputError, match=r"cut\.nc is cut short"):
            open_fields(path)


@pytest.mark.parametrize("order", [("time", "lat", "lon"), ("lon", "time", "lat")])
def test_slabs_are_the_same_in_any_order_of_reading(tmp_path, monkeypatch, order):
    monkeypatch.setattr("cycleda.gridded.slabs._MAX_BLOCK_VALUES", 4 * 6)
    values, times = 280 + np.arange(66.0).reshape(11, 2, 3), np.datetime64("2024-01-01", "ns") + np.arange(11) * 10**12
    given = xr.Dataset({"t2m": (("time", "lat", "lon"), values, {"units": "K"})}, {"lat": [0, 1], "lon": [0, 1, 2]})
    given.assign_coords(time=times).transpose(*order).to_netcdf(tmp_path / "f.nc")
    for indices in (range(11), range(10, -1, -1), np.random.default_rng(0).integers(11, size=40)):
        with open_fields(tmp_path / "f.nc") as fields:
            np.testing.assert_array_equal([fields.t2m[index] for index in indices], values[indices])
