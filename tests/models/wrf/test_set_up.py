"""What wrf.exe is given, held against the formulas and figures in the README of the case."""

import shutil
from datetime import timedelta

import f90nml
import netCDF4
import numpy as np
import pytest
import xarray as xr

import cycleda
from cycleda.analysis.covariance.generic import generic_covariance
from cycleda.analysis.covariance.sampling import draw_members
from cycleda.analysis.variational.settings import Covariance
from cycleda.grids.fields import with_values
from cycleda.grids.levels import Levels
from cycleda.models.wrf import boundaries, files
from cycleda.models.wrf.domain import read_domain
from cycleda.observations.operators.hofx import observe
from cycleda.observations.operators.linearization import linearize
from cycleda.observations.table import make_table
from cycleda.perturbations.settings import PerturbationSettings
from tests.support.wrf import MIDNIGHT, SIX_HOURS

FIRST = "wrfinput_d01_1991-08-19_00.nc"


def arrays(path):
    with netCDF4.Dataset(path) as file:
        file.set_auto_mask(False)
        return {name: variable[:] for name, variable in file.variables.items()}


def first_time(path):
    return {name: x[0].astype(float) if x.dtype.kind == "f" else x[0] for name, x in arrays(path).items()}


def plus(state, **steps):
    return with_values(state, {name: state[name].values + step for name, step in steps.items()})


def pressure_inside_wrf(x):
    mass = x["MU"] + x["MUB"]
    full, half = (x[f"C3{at}"][:, None, None] * mass + x[f"C4{at}"][:, None, None] + x["P_TOP"] for at in "FH")
    volume = np.diff(x["PH"] + x["PHB"], axis=0) / (half * np.log(full[:-1] / full[1:]))
    return 1e5 * (287 * (x["THM"] + 300) / (1e5 * volume)) ** 1.4


@pytest.fixture
def given(wrf, work):
    def set_up(change=lambda state: state, start=MIDNIGHT, length=SIX_HOURS, model=None, **own):
        model, place = model or wrf(), work(**own)
        model.set_up(change(model.first_state(start.replace(hour=start.hour // 6 * 6))), start, [length], place)
        return place.folder

    return set_up


@pytest.mark.parametrize("record", [0, 2])
def test_a_zero_increment_changes_nothing(given, case, record):
    start = MIDNIGHT + record * SIX_HOURS
    folder = given(start=start, length=(4 - record) * SIX_HOURS)
    np.testing.assert_equal(arrays(folder / "wrfinput_d01"), arrays(case / f"wrfinput_d01_{start:%Y-%m-%d_%H}.nc"))
    theirs = {name: values[record:] for name, values in arrays(case / "wrfbdy_d01").items()}
    np.testing.assert_equal(arrays(folder / "wrfbdy_d01"), theirs)


def test_the_boundary_values_follow_from_each_wrfinput(case):
    theirs = arrays(case / "wrfbdy_d01")
    for record, path in enumerate(sorted(case.glob("wrfinput*"))):
        ours = boundaries.strips(read_domain(path), first_time(path), 5)
        assert len(ours) == 24
        for name, values in ours.items():
            assert np.abs(values - theirs[name][record]).max() <= 1e-6 * np.abs(values).max(), name


def test_the_fields_are_those_that_wrf_itself_diagnoses(wrf, case):
    path = case / "wrfout_d01_1991-08-19_12.nc"
    ours, theirs = wrf().own_state(path, MIDNIGHT + 2 * SIX_HOURS), cycleda.open_fields(path).squeeze()
    assert np.abs(ours["ps"].values - theirs["ps"].values).mean() < 3  # the weight of cloud and rain is left out
    np.testing.assert_allclose(ours["u"].values[::-1], theirs["u"].values, atol=0.02)
    assert np.abs(Levels.of(ours).pressure(ours["ps"].values)[::-1] - theirs["p"].values).max() < 350

    level, at = 10, (slice(2, -2, 3), slice(2, -2, 3))
    sites = {name: theirs[name].values[at].ravel() for name in ("latitude", "longitude")}
    for name, tolerance in (("t", 0.04), ("z", 6)):
        table = make_table(
            time=MIDNIGHT, pressure=theirs["p"].values[level][at].ravel(), variable=name,
            value=theirs[name].values[level][at].ravel(), **sites,
        )  # fmt: skip
        assert np.abs(np.mean(observe(ours, table) - table["value"])) < tolerance


def test_the_operators_are_differentiated_on_hybrid_levels(wrf):
    state = wrf().example()[["u", "v", "t", "q", "ps"]].astype(float)
    table = make_table(
        time=MIDNIGHT, latitude=40.3, longitude=[-104.2, -90.1, -84.4, -95.0], pressure=[31e3, 52e3, np.nan, np.nan],
        height=[np.nan, np.nan, 3000, 300], variable=["t", "z", "u", "tpw"], value=np.zeros(4),
    )  # fmt: skip
    step = {name: np.zeros(state[name].shape) for name in state} | {"ps": np.ones(state["ps"].shape)}
    slope = (observe(plus(state, ps=1), table) - observe(plus(state, ps=-1), table)) / 2
    np.testing.assert_allclose(linearize(state, table).tangent(step), slope, rtol=1e-4, atol=1e-9)


def test_warming_lifts_the_layers_and_leaves_pressure_and_all_else(given, case):
    folder = given(lambda state: plus(state, t=1))
    old, new = first_time(case / FIRST), first_time(folder / "wrfinput_d01")
    assert {name for name in old if (old[name] != new[name]).any()} == {"T", "THM", "PH"}
    np.testing.assert_allclose((new["T"] - old["T"]) * ((old["P"] + old["PB"]) / 1e5) ** (2 / 7), 1, atol=1e-3)
    np.testing.assert_allclose(new["THM"], (new["T"] + 300) * (1 + 461.6 / 287 * new["QVAPOR"]) - 300, atol=2e-4)
    assert np.abs(pressure_inside_wrf(new) - pressure_inside_wrf(old)).max() < 3  # THM alone would give 454 Pa


def test_an_eastward_increment_is_turned_onto_the_grid(given, case):
    old, new = first_time(case / FIRST), first_time(given(lambda state: plus(state, u=2)) / "wrfinput_d01")
    along, across = new["U"] - old["U"], new["V"] - old["V"]
    assert np.abs((along[..., 1:] + along[..., :-1]) / 2 - 2 * old["COSALPHA"]).max() < 2e-3
    assert np.abs((across[:, 1:] + across[:, :-1]) / 2 + 2 * old["SINALPHA"]).max() < 2e-3


def test_a_drawn_member_comes_back_from_its_wrfinput_in_balance(wrf, given, case):
    model = wrf()
    state = model.first_state(MIDNIGHT)
    member, *_ = draw_members(
        state, generic_covariance(state, "balanced"), Covariance(), 1, 4, np.random.default_rng(0)
    )
    path = given(lambda _: member) / "wrfinput_d01"
    back = model.own_state(path, MIDNIGHT)
    for name, share in (("u", 0.03), ("v", 0.03), ("t", 0.02), ("q", 1e-3), ("ps", 1e-3)):
        assert (back[name] - member[name]).std() < share * (member[name] - state[name]).std(), name
    new = first_time(path)
    assert np.abs(pressure_inside_wrf(new) - new["P"] - new["PB"]).max() < 6
    assert new["QVAPOR"].min() >= 0


def test_the_generic_covariance_is_geostrophic_and_hydrostatic(wrf):
    """Around a low the wind turns anticlockwise, and the layer above a deepened low is warm."""
    state = wrf().example()
    members = [
        *draw_members(state, generic_covariance(state, "balanced"), Covariance(), 1, 60, np.random.default_rng(0))
    ]
    ps, v, t = (np.array([(one[name] - state[name]).values for one in members]) for name in ("ps", "v", "t"))
    assert np.corrcoef(v[:, -1, :, 1:-1].ravel(), (ps[..., 2:] - ps[..., :-2]).ravel())[0, 1] > 0.4
    assert np.corrcoef(t[:, 12].ravel(), ps.ravel())[0, 1] < -0.2
    assert 2 < v[:, 8].std() < 4


def test_boundaries_start_at_the_analysis_and_end_where_they_did(given, case):
    folder = given(lambda state: plus(state, t=1, u=2), MIDNIGHT + SIX_HOURS)
    old, new, x = arrays(case / "wrfbdy_d01"), arrays(folder / "wrfbdy_d01"), first_time(folder / "wrfinput_d01")
    coupled = x["THM"] * (x["C1H"][:, None, None] * (x["MU"] + x["MUB"]) + x["C2H"][:, None, None])
    np.testing.assert_allclose(new["T_BYE"][0, 1], coupled[:, -2], atol=20)
    for name in ("T", "U", "PH"):
        end = new[f"{name}_BXS"][0] + 21600 * new[f"{name}_BTXS"][0].astype(float)
        assert np.abs(end - old[f"{name}_BXS"][2]).max() < 1e-6 * np.abs(end).max()


def test_a_start_inside_an_interval_gets_a_record_of_its_own(given, case):
    folder = given(start=(start := MIDNIGHT + timedelta(hours=3)))
    with files.open_file(folder / "wrfbdy_d01") as file:
        (name,) = (name for name in file.variables if "thisbdytime" in name)
        assert files.read_times(file) == files.read_times(file, name) == [start, MIDNIGHT + SIX_HOURS]
    old, new = arrays(case / "wrfbdy_d01"), arrays(folder / "wrfbdy_d01")
    np.testing.assert_allclose(new["T_BXE"][0] + 10800 * new["T_BTXE"][0], old["T_BXE"][1], atol=20)
    assert first_time(folder / "wrfinput_d01")["Times"].tobytes() == b"1991-08-19_03:00:00"


def test_a_members_boundaries_are_perturbed_without_a_jump(wrf, given, case):
    state = wrf().example()
    noise = {name: np.full(state[name].shape, float(name == "ps") * 100) for name in ("u", "v", "t", "q", "ps")}
    folder = given(length=2 * SIX_HOURS, model=wrf(boundary_spread=2), member=1, boundary_noise=lambda time: noise)
    old, new = arrays(case / "wrfbdy_d01"), arrays(folder / "wrfbdy_d01")
    assert (new["MU_BXS"][0] == old["MU_BXS"][0]).all()
    np.testing.assert_allclose(new["MU_BXS"][1] - old["MU_BXS"][1], 200, rtol=0.01)
    np.testing.assert_allclose(new["MU_BXS"][0] + 21600 * new["MU_BTXS"][0], new["MU_BXS"][1], atol=0.01)


def test_land_is_carried_and_the_sea_is_refreshed(wrf, given, case):
    path = case / "wrfout_d01_1991-08-19_06.nc"
    forecast = wrf().own_state(path, MIDNIGHT + SIX_HOURS)
    forecast = plus(forecast, wrf_TSK=1, wrf_TSLB=1)  # this case's sea is the same at all times
    forecast["wrf_QICE"] = forecast["wrf_QCLOUD"] + np.float32(1e-5)
    new = first_time(given(lambda _: forecast, MIDNIGHT + SIX_HOURS) / "wrfinput_d01")
    carried, fresh = first_time(path), first_time(case / "wrfinput_d01_1991-08-19_06.nc")
    land = fresh["LANDMASK"] == 1
    for name in ("TSK", "TSLB"):
        np.testing.assert_allclose(new[name], np.where(land, carried[name] + 1, fresh[name]), atol=1e-4)
    assert all((new[name] == carried[name]).all() for name in ("THM", "U", "PH", "QRAIN")) and new["QICE"].min() > 0


def test_rain_and_vertical_wind_can_be_analysed(wrf, given):
    model = wrf(also_analyse=["w", "qr"])
    new = first_time(given(lambda state: plus(state, w=1, qr=1e-3), model=model) / "wrfinput_d01")
    np.testing.assert_allclose(new["QRAIN"], 1e-3)
    np.testing.assert_allclose(new["W"][5], 1, atol=0.05)


def test_a_file_of_version_3_is_analysed_through_its_t(wrf, given, case, tmp_path):
    with xr.open_dataset(case / FIRST, decode_cf=False) as file:
        old = file.drop_vars(["THM", *(f"C{number}{at}" for number in "1234" for at in "HF")])
        old.attrs |= {"TITLE": " OUTPUT FROM REAL_EM V3.8.1 PREPROCESSOR"}
        del old.attrs["HYBRID_OPT"], old.attrs["USE_THETA_M"]
        old.to_netcdf(tmp_path / "old.nc")
    folder = given(lambda state: plus(state, t=1), model=wrf(inputs=tmp_path / "old.nc"))
    before, after = first_time(tmp_path / "old.nc"), first_time(folder / "wrfinput_d01")
    np.testing.assert_allclose(after["T"][0, 14, 21] - before["T"][0, 14, 21], 1.005, atol=0.01)
    edge = arrays(folder / "wrfbdy_d01")["T_BXS"][0, 0]
    np.testing.assert_allclose(edge, (after["T"] * (after["MU"] + after["MUB"]))[..., 0], atol=20)


def test_the_namelist_is_the_users_with_this_forecasts_times_physics_and_seed(wrf, given, case):
    model, noise = wrf(physics={"CU_physics": "2"}), PerturbationSettings(scheme="sppt", sppt={"length_km": 500})
    folder = given(start=MIDNIGHT + 3 * SIX_HOURS, model=model, member=7, seed=12345678, perturbations=noise)
    ours, theirs = (f90nml.read(one / "namelist.input") for one in (folder, case))
    control = ours["time_control"]
    assert [control[key] for key in ("start_hour", "end_day", "end_hour", "run_hours")] == [18, 20, 0, 0]
    assert dict(ours["physics"]) == dict(theirs["physics"]) | {"cu_physics": 2}
    assert dict(ours["domains"]) == dict(theirs["domains"])
    assert (ours["stoch"]["nens"], ours["stoch"]["iseed_sppt"]) == (7, 345678)
    assert ours["stoch"]["lengthscale_sppt"] == pytest.approx(353553, abs=1)


def test_a_forecast_that_is_no_member_has_no_noise(wrf, given):
    folder = given(model=wrf(options={"stoch": {"skebs": 1}}))
    assert f90nml.read(folder / "namelist.input")["stoch"]["skebs"] == 0


def test_tables_are_linked_but_nothing_that_wrf_writes(wrf, given, case):
    directory = wrf().directory
    for name in ("LANDUSE.TBL", "namelist.input", "namelist.output", "wrfinput_d01", "wrfout_d01_x", "rsl.out.0000"):
        shutil.copy(case / "namelist.input", f"{directory}/{name}")
    assert sorted(path.name for path in given().iterdir() if path.is_symlink()) == ["LANDUSE.TBL", "wrf.exe"]
