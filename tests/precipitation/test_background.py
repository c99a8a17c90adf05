from datetime import UTC, date, datetime

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from cycleda import InputError, InputWarning
from cycleda.base.units import find_mm_factor
from cycleda.precipitation.archive import open_archive
from cycleda.precipitation.background import background_cells, load_background
from cycleda.precipitation.settings import BackgroundSettings
from tests.precipitation.world import LATITUDE, LONGITUDE, archive

DAY, END = date(1998, 6, 15), datetime(1998, 6, 16, tzinfo=UTC)


@pytest.fixture
def saved(tmp_path):
    def save(*files, **options):
        for number, file in enumerate(files):
            file.to_netcdf(tmp_path / f"rain [{number}].nc")
        return BackgroundSettings(archive=str(tmp_path / "rain *.nc"), **{"years": 3} | options)

    return save


def test_the_ensemble_is_15_days_of_20_years_without_the_target_year(saved):
    settings = saved(archive(1986, 25, values=lambda day: day.year - 1980 + day.dayofyr / 1000), years=10)
    members = load_background(settings, DAY, END).members[:, 0]
    dates = [day for year in range(1988, 2009) if year != 1998 for day in pd.date_range(f"{year}-06-08", periods=15)]
    assert members == pytest.approx([day.year - 1980 + day.day_of_year / 1000 for day in dates], abs=1e-5)
    assert len(members) == 300


@pytest.mark.parametrize(
    ("calendar", "day", "expected"),
    [
        ("standard", date(1998, 1, 1), "1996-12-31 1997-1-1 1997-1-2 1998-12-31 1999-1-1 1999-1-2"),
        ("standard", date(1996, 2, 29), "1995-2-27 1995-2-28 1995-3-1 1997-2-27 1997-2-28 1997-3-1"),
        ("standard", date(1997, 3, 1), "1996-2-29 1996-3-1 1996-3-2 1998-2-28 1998-3-1 1998-3-2"),
        ("noleap", date(1997, 3, 1), "1996-2-28 1996-3-1 1996-3-2 1998-2-28 1998-3-1 1998-3-2"),
        ("all_leap", date(1996, 2, 29), "1995-2-28 1995-2-29 1995-3-1 1997-2-28 1997-2-29 1997-3-1"),
        ("360_day", date(1997, 1, 31), "1996-1-29 1996-1-30 1996-2-1 1998-1-29 1998-1-30 1998-2-1"),
        ("360_day", date(1997, 3, 1), "1996-2-30 1996-3-1 1996-3-2 1998-2-30 1998-3-1 1998-3-2"),
    ],
)
def test_windows_follow_the_archives_calendar(saved, calendar, day, expected):
    settings = saved(archive(calendar=calendar), days=1, years=1, minimum_members=6)
    assert ["-".join(map(str, member)) for member in open_archive(settings).members(day)] == expected.split()


def in_units(units, factor):
    return lambda file: [file.assign(pr=(file["pr"] * factor).assign_attrs(units=units))]


def packed(file):
    file["pr"].encoding = {"dtype": "int16", "scale_factor": 0.01, "add_offset": 200.0, "_FillValue": -32767}
    return [file]


@pytest.mark.parametrize(
    "respelled",
    [
        in_units("m", 1e-3),
        in_units("kg m-2 s-1", 1 / 86400),
        lambda file: [file.transpose("lon", "time", "lat")],
        lambda file: [file.isel(lat=slice(None, None, -1), time=slice(None, None, -1))],
        lambda file: [file.assign_coords(lon=file["lon"] % 360)],
        lambda file: [file.isel(time=slice(1261, None)), file.isel(time=slice(1261))],
        lambda file: [file.expand_dims(height=[0.0]).rename(pr="RRday")],
        packed,
    ],
)
def test_an_archive_gives_the_same_members_however_it_is_stored(saved, respelled):
    plain, north, east = archive(), np.array([38.2, 42.5, 40.0]), np.array([-0.5, 2.9, -3.0])
    settings = saved(*respelled(plain.copy(deep=True)))
    assert background_cells(settings, END).contains(north, east).all()
    days = np.concatenate([pd.date_range(f"{year}-06-08", periods=15) for year in (1995, 1996, 1997, 1999, 2000, 2001)])
    chosen = plain["pr"].isel(time=(days - np.datetime64("1995-01-01")).astype("timedelta64[D]").astype(int))
    expected = chosen.interp(lat=xr.DataArray(north), lon=xr.DataArray(east)).values.T
    np.testing.assert_allclose(load_background(settings, DAY, END).at(north, east), expected, atol=0.006)


def test_a_rotated_grid_needs_only_its_grid_mapping(saved):
    pole = {"grid_north_pole_latitude": 39.25, "grid_north_pole_longitude": -162.0}
    file = archive().assign_coords(
        lat=("lat", LATITUDE - 40, {"standard_name": "grid_latitude"}),
        lon=("lon", LONGITUDE, {"standard_name": "grid_longitude"}),
    )
    file["pole"] = (), 0, pole | {"grid_mapping_name": "rotated_latitude_longitude"}
    file["pr"].attrs["grid_mapping"] = "pole"
    background = load_background(saved(file.rename(lat="rlat", lon="rlon")), DAY, END)
    at_origin = background.at(np.array([50.75]), np.array([18.0]))
    np.testing.assert_allclose(at_origin[0], background.members[:, 2 * len(LONGITUDE) + 4], atol=1e-4)


def test_gaps_and_masks(saved, tmp_path):
    file = archive(values=lambda day: 2.0)
    file["pr"][:, 0, 0], file["pr"][:, 0, 1] = np.nan, 6
    file["pr"][165], file["pr"][166, 3, 3], file["pr"][167, 3, 4] = np.nan, -999, -1e-4
    land = xr.ones_like(file["pr"][0], float).where(file["lat"] < 42, 0.2).rename("lsm")
    land.transpose().to_netcdf(tmp_path / "land.nc")
    settings = saved(file.drop_isel(time=[160, 161]), mask=str(tmp_path / "land.nc"))
    background = load_background(settings, DAY, END)
    assert background.members.shape == (90 - 3, 4 * 8 - 1)
    assert (background.members[:, 3 * 8 + 3 - 1] == 2).all() and background.members.min() == 0
    coast, sea = background.at(np.array([38, 42.5]), np.array([-3.9, 0]))
    assert coast == pytest.approx(6) and np.isnan(sea).all()


def test_a_large_archive_is_read_only_where_it_is_needed(saved, monkeypatch):
    monkeypatch.setattr("cycleda.precipitation.archive._MAX_PRELOADED_VALUES", 0)
    wrapper, sizes = xr.backends.netCDF4_.NetCDF4ArrayWrapper, []
    read = wrapper._getitem
    settings = saved(archive())
    monkeypatch.setattr(wrapper, "_getitem", lambda self, key: sizes.append((part := read(self, key)).shape) or part)
    load_background(settings, DAY, END)
    assert [shape for shape in sizes if len(shape) == 3] == [(15, 6, 8)] * 6


@pytest.mark.parametrize(
    ("spoiled", "said"),
    [
        (lambda file: [file.isel(time=slice(365))], "too short for 1998-06-15. It has 15 fields"),
        (in_units("mm", 1e-3), "the units 'mm' are doubtful"),
        (in_units("m", 1), "the units 'm' are doubtful"),
        (in_units("kg m-2", 1 / 86400), "doubtful"),
        (in_units("K", 1), "the units 'K' of 'pr' are not those of rain"),
        (in_units("", 1), "'pr' has no units"),
        (lambda file: [file.assign_coords(time=file["time"].copy(data=file["time"] / 4))], "several fields on"),
        (lambda file: [file.isel(time=slice(None, None, 31))], "one field a month"),
        (lambda file: [file, file], "is also in"),
        (lambda file: [file, file.isel(lat=slice(3))], "grid or calendar differs"),
        (lambda file: [file.assign(tp=file["pr"])], "background.variable"),
        (lambda file: [file.expand_dims(member=2)], "further dimension 'member'"),
        (lambda file: [file.drop_vars("lat")], "latitude and longitude"),
    ],
)
def test_an_unfit_archive_is_refused_by_name(saved, spoiled, said):
    settings = saved(*spoiled(archive()))
    with pytest.raises(InputError, match=rf"rain \[\d\]\.nc.*{said}"):
        background_cells(settings, END)
        load_background(settings, DAY, END)


def test_stated_units_override_the_files(saved):
    background_cells(saved(*in_units("mm", 1e-3)(archive()), units="m"), END)
    with pytest.warns(InputWarning, match="doubtful"):
        background_cells(saved(*in_units("mm", 1e-3)(archive(1994)), units="mm"), END)


def test_units():
    known = {"mm/day": 1, "kg m**-2": 1, "Kg/m^2/s": 86400, "m of water equivalent": 1000, "mm d-1": 1, "0.1 mm": 0.1}
    known |= {"m s-1": 8.64e7, "mm hr-1": 24, "Inches": 25.4, "mm per day": 1, "kg.m-2.s-1": 86400, "l/m²": 1}
    assert {units: find_mm_factor(units) for units in known} == known
    assert not any(map(find_mm_factor, ["", "mm/month", "K", "m2", "W m-2", "min"]))


@pytest.mark.parametrize(("begins", "totals"), [([0, 0, 0, 0], [1, 3, 7, 15]), ([0, 12, 24, 36], [1, 2, 4, 8])])
def test_a_forecasts_day_comes_from_running_or_successive_totals(tmp_path, begins, totals):
    ends, rain = [12, 24, 36, 48], np.reshape(totals, (4, 1, 1, 1)) * np.reshape([1.0, 2], (2, 1, 1)) * np.ones((2, 2))
    clock = {"units": "hours since 1998-06-14", "bounds": "bounds"}
    xr.Dataset(
        {"precip": (("time", "member", "lat", "lon"), rain, {"units": "mm"})}
        | {"bounds": (("time", "side"), np.transpose([begins, ends]))},
        {"time": ("time", ends, clock), "lat": [0.0, 1], "lon": [0.0, 1]},
    ).to_netcdf(tmp_path / "for 19980615.nc")
    settings = BackgroundSettings(forecast=str(tmp_path / "for {time:%Y%m%d}.nc"))
    assert load_background(settings, DAY, END).members[:, 0].tolist() == [12, 24]
    with pytest.raises(InputError, match="no precipitation over the 24 h ending 1998-06-16T06"):
        load_background(settings, DAY, END.replace(hour=6))


def test_an_archive_of_grib_totals(tmp_path):
    import eccodes

    with (tmp_path / "rain.grib").open("wb") as stream:
        for year in (1997, 1998, 1999):
            for day in (13, 14, 15, 16, 17):
                message = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib2")
                keys = {"productDefinitionTemplateNumber": 8, "paramId": 228228, "dataDate": year * 10_000 + 600 + day}
                for key, value in (keys | {"dataTime": 0, "stepRange": "0-24"}).items():
                    eccodes.codes_set(message, key, value)
                eccodes.codes_set_values(message, np.full(eccodes.codes_get_size(message, "values"), float(day)))
                eccodes.codes_write(message, stream)
                eccodes.codes_release(message)
    settings = BackgroundSettings(archive=str(tmp_path / "rain.grib"), days=1, years=1, minimum_members=6)
    assert load_background(settings, DAY, END).members[:, 0].tolist() == [14, 15, 16] * 2


def test_ncep_is_in_metres_and_ordered_by_longitude(sample_data):
    path = sample_data / "precip/iberia/NCEP_pr.nc"
    background = load_background(BackgroundSettings(archive=str(path)), DAY, END)
    rain = xr.load_dataset(path)["pr"][:, 3, 2]
    time = rain["time"].dt
    chosen = (time.month == 6) & (abs(time.day - 15) <= 7) & (abs(time.year - 1998) <= 10) & (time.year != 1998)
    found = background.at(np.array([40.0]), np.array([-7.5]))[0]
    np.testing.assert_allclose(found, 1000 * rain[chosen].clip(0), atol=1e-4)
