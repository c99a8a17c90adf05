"""Horizontal and vertical interpolation against closed forms."""

import numpy as np
import pytest
import xarray as xr
from pytest import approx

from cycleda import InputError, InputWarning, open_fields
from cycleda.base import thermodynamics as air
from cycleda.gridded.horizontal import regrid
from cycleda.gridded.states import model_state
from cycleda.gridded.vertical import to_pressure_levels
from cycleda.grids import GlobalGrid
from cycleda.grids.fields import find_blow_up

EXPONENT = air.DRY_GAS_CONSTANT * 0.0065 / air.GRAVITY


def axes(latitude, longitude):
    return xr.Dataset(coords={"latitude": np.asarray(latitude, float), "longitude": np.asarray(longitude, float)})


def globe(step):
    return axes(np.arange(90, -90.1, -step), np.arange(0, 360, step))


def flow_over_the_poles(grid):
    phi, lam = xr.broadcast(np.radians(grid.latitude), np.radians(grid.longitude))
    return grid.assign(u=np.sin(phi) * np.cos(lam), v=-np.sin(lam), t=np.cos(phi) * np.sin(lam) + np.sin(phi))


def polar_mesh(count, step):
    x, y = np.meshgrid(*[(np.arange(count) - (count - 1) / 2) * step] * 2)
    place = {"latitude": 90 - np.hypot(x, y), "longitude": np.degrees(np.arctan2(y, x))}
    return xr.Dataset(coords={name: (("y", "x"), values) for name, values in place.items()})


@pytest.mark.parametrize(
    ("old", "new"),
    [(globe(3), polar_mesh(11, 2)), (polar_mesh(20, 2), polar_mesh(11, 0.7)), (globe(3), axes([-3, 0], [-2, -1, 1]))],
)
def test_smooth_fields_and_winds_across_a_pole_and_a_meridian(old, new):
    xr.testing.assert_allclose(regrid(flow_over_the_poles(old), new), flow_over_the_poles(new), atol=2e-3)


def test_error_falls_with_the_square_of_the_spacing():
    new = flow_over_the_poles(axes(np.arange(-80, 80, 1.7), np.arange(-40, 40, 1.7)))
    coarse, fine = (np.abs(regrid(flow_over_the_poles(globe(step)), new) - new).max() for step in (6, 3))
    assert [float(coarse[name] / fine[name]) for name in ("u", "v", "t")] == approx([4] * 3, rel=0.1)


def test_a_coarse_grid_gets_cell_means():
    old = axes(np.arange(-10, 11), np.arange(41))
    old["t"] = 0 * old.latitude + old.longitude + np.cos(2 * np.pi * old.longitude / 5)
    assert regrid(old, axes([-5, 0, 5], [10, 15, 20])).t.values == approx(np.tile([10, 15, 20], (3, 1)), abs=0.03)


def test_gaps_do_not_spread_and_the_outside_is_missing():
    old = flow_over_the_poles(axes([10, 11, 12], [20, 21, 22]))
    old.t[1, 1] = np.nan
    xr.testing.assert_allclose(regrid(old, old), old)
    assert regrid(old, axes([10, 10.5], [21.5, 22, 22.5])).t.isnull().values.tolist() == [[0, 0, 1], [1, 0, 1]]
    assert regrid(old, axes([50, 51], [0, 1])).u.isnull().all()


def test_what_is_linear_in_log_pressure_survives_every_kind_of_level():
    fields = axes([0, 1], [0, 1]).assign_coords(pressure=[1e5, 1e4, 5e4, 8e4])
    fields["ps"] = 9e4 + 5e3 * fields.latitude + 2e3 * fields.longitude
    fields["t"] = (30 * np.log(fields.pressure) + fields.latitude + 0 * fields.longitude).where(fields.pressure != 5e4)
    p = xr.DataArray([1.0, 0.3], {"level": [1.0, 0.3]}) * fields.ps
    sigma = xr.Dataset({"t": 30 * np.log(p) + fields.latitude, "ps": fields.ps})
    hybrid = sigma.assign(p=p).rename(level="model_level")
    for given, counts in ((fields, [4, 4, 2]), (sigma, [0, 4, 2]), (hybrid, [0, 4, 2])):
        back = to_pressure_levels(given, [2e4, 4e4, 9.3e4])
        assert back.t.notnull().sum(["latitude", "longitude"]).values.tolist() == counts
        assert np.abs(back.t - 30 * np.log(back.pressure) - back.latitude).max() < 1e-9
    assert to_pressure_levels(fields, [9.3e4]).t.isnull().values.tolist() == [[[1, 1], [0, 0]]]  # below the ground
    with pytest.raises(InputError, match="pressure of these model levels is unknown"):
        to_pressure_levels(hybrid.drop_vars("p"), [5e4])


def standard_pressure(height):
    return 101325 * (1 - 0.0065 * height / 288.15) ** (1 / EXPONENT)


def standard_atmosphere(grid, p):
    """A constant lapse rate, dry, with a wind that is linear in ln p."""
    p = p + 0 * grid.latitude + 0 * grid.longitude
    t = 288.15 * (p / 101325) ** EXPONENT
    return grid.assign(t=t, z=(288.15 - t) / 0.0065, q=0 * t, u=-10 * np.log(p / 1e5), v=0 * t + 3)


def model(sigma=(0.3, 0.5, 0.85, 0.99)):
    like = axes([30, 31, 32], [10, 11, 12]).assign_coords(level=list(sigma))
    return like.assign_coords(orography=(like.latitude - 30) * 1500 + (like.longitude - 11) * 100)


def analysis(kind="pressure"):
    grid = axes(np.arange(35, 25, -1), np.arange(5.5, 15))
    ground = 100 * (grid.longitude - 5) + 0 * grid.latitude
    ps = standard_pressure(ground)
    if kind == "pressure":
        fields = standard_atmosphere(grid, xr.DataArray(p := np.arange(1e4, 1.01e5, 2500), {"pressure": p}))
    else:
        p = xr.DataArray(sigma := np.linspace(0.995, 0.1, 40), {kind: sigma if kind == "level" else range(40)}) * ps
        fields = standard_atmosphere(grid, p).assign({"p": p} if kind == "model_level" else {})
    return fields.assign(ps=ps, orography=ground, mslp=0 * ps + 101325)


@pytest.mark.parametrize(
    ("kind", "without"),
    [("pressure", []), ("pressure", ["ps"]), ("pressure", ["ps", "z"]), ("model_level", ["z"]), ("level", ["z"])],
)
def test_the_standard_atmosphere_on_another_orography(kind, without):
    like = model()
    state = model_state(analysis(kind).drop_vars(without), like)
    ps = standard_pressure(like.orography)
    expected = standard_atmosphere(like, like.level * ps)
    assert list(state) == ["u", "v", "t", "q", "ps"] and state.t.dims == ("level", "latitude", "longitude")
    assert np.abs(state.ps - ps).max() < 2
    assert np.abs(state.t - expected.t).max() < 0.02  # the last level of the model lies below the file's ground
    assert np.abs(state.u - expected.u)[:3].max() < 2e-3 and np.abs(state.v - 3).max() < 1e-3


def test_moisture_lightens_the_column():
    fields = analysis().drop_vars(["ps", "z"])
    fields = fields.assign(t=0 * fields.t + 300, q=fields.q + 0.01)
    state = model_state(fields, like := model())
    expected = 101325 * np.exp(-9.80665 * like.orography / (287.05 * 300 * (1 + 0.608 * 0.01)))
    assert np.abs(state.ps - expected).max() < 5
    from_rh = fields.assign(rh=0 * fields.t + 0.2).drop_vars("q")
    state = model_state(from_rh, like).isel(level=1)
    assert state.q.values == approx((0.622 * 707 / (0.5 * state.ps - 0.378 * 707)).values, rel=2e-3)  # e_s is 3535 Pa


def test_above_the_top_of_the_file():
    fields = analysis().sel(pressure=slice(3e4, None))
    with pytest.warns(InputWarning, match="t at 300 hPa"):
        state = model_state(fields.assign(q=fields.q + 1e-4), model([0.025, 0.2, 0.9]))
    assert state.t[:2].values == approx(216.65, abs=0.01) and state.q[0].values == approx(3e-6)
    assert state.q[1].values == approx(1e-4 * (0.2 * state.ps.values / 3e4) ** 3, rel=1e-4)


def test_what_is_lacking_is_named():
    fields = analysis()
    timed = fields.expand_dims(time=np.array(["2020-01-01T00", "2020-01-01T06"], "datetime64[ns]"), member=[3, 4])
    for given, options, words in [
        (fields.drop_vars(["u", "q"]), {}, "a.grib lacks u; q or rh"),
        (fields.drop_vars(["z", "mslp", "orography"]), {}, "lacks ps with orography, or z, or mslp"),
        (fields.sel(pressure=slice(5e4, None)), {}, "only from 1000 to 500 hPa"),
        (fields.sel(pressure=slice(5e4)), {}, "only from 500 to 100 hPa"),
        (fields.sel(longitude=slice(12)), {}, "no values at 3 of the model's 9 columns"),
        (timed, {}, "several times. Choose one of its 2, from 2020-01-01T00:00 to 2020-01-01T06:00"),
        (timed, {"time": "2020010112"}, "lacks time 2020-01-01T12:00"),
        (timed, {"time": "2020010106", "member": 0}, "lacks member 0"),
    ]:
        with pytest.raises(InputError, match=words):
            model_state(given, model(), source="a.grib", **options)
    warmer = timed.assign(t=timed.t + timed.member + timed.time.dt.hour)
    assert (model_state(warmer, model(), "2020010106", 4).t - model_state(fields, model()).t).values == approx(
        10, abs=0.7
    )


def test_real_surface_pressure_is_recovered_from_heights(sample_data):
    wrf = open_fields(sample_data / "wrf_runs/bob1991/wrfinput_d01_1991-08-19_00.nc").isel(time=0)
    driving = open_fields(sample_data / "states/bob1991/forecast_latlon.nc")
    state = model_state(driving.drop_vars("ps"), wrf.assign_coords(level=[0.5, 0.9]), "1991081900")
    assert np.sqrt(np.square(state.ps - wrf.ps).mean()) < 100


def test_a_real_global_analysis_becomes_a_state(sample_data):
    grid = GlobalGrid.gaussian(48)
    like = axes(grid.latitude, grid.longitude).assign_coords(level=[0.025, 0.2, 0.51, 0.95])
    like = like.assign_coords(orography=0 * like.latitude * like.longitude)
    with pytest.warns(InputWarning, match="extrapolated"):
        state = model_state(open_fields(sample_data / "states/global/pl_regular_ll.grib"), like, "2024060312")
    assert find_blow_up(state) is None
    assert grid.area_weights() @ state.ps.values.ravel() == approx(101130, abs=150)  # the mean sea-level pressure
