"""Members in the layouts of other models: read, analysed and given back."""

from datetime import UTC, datetime

import netCDF4
import numpy as np
import pytest
import xarray as xr

from cycleda import open_fields
from cycleda.base import typed_netcdf
from cycleda.base.errors import InputError
from cycleda.gridded import member_files
from cycleda.gridded.packing import pack
from cycleda.observations.operators.hofx import observe
from cycleda.observations.table import make_table
from tests.support.member_layouts import (
    HALF_A,
    HALF_B,
    NOON,
    STATE,
    A,
    B,
    add_riders,
    assert_same_riders,
    disguise,
    make_member,
)

TIME = datetime(2024, 3, 10, 12, tzinfo=UTC)
TABLE = make_table(
    time=NOON,
    latitude=[3, -12, 25],
    longitude=[-4, 101, 179],
    pressure=[5e4, 7e4, 3e4],
    platform="sonde",
    station=["a", "b", "c"],
    variable=["t", "u", "v"],
    value=[262.0, 8, -6],
    error=0.5,
)


def read(tmp_path, file):
    file.to_netcdf(tmp_path / "m.nc")
    return member_files.read_state(tmp_path / "m.nc", TIME)


def give_back(tmp_path, state):
    pieces = typed_netcdf.encode_pieces(member_files.restore_layout(tmp_path / "m.nc", TIME, state))
    (tmp_path / "back.nc").write_bytes(b"".join(pieces))
    return xr.load_dataset(tmp_path / "back.nc", decode_times=False)


@pytest.fixture
def analyse(tmp_path, command):
    TABLE.to_csv(tmp_path / "obs.csv", index=False)

    def call(name, members):
        (folder := tmp_path / name).mkdir()
        for index, member in enumerate(members):
            member.to_netcdf(folder / f"m{index}.nc")
        options = "--obs", tmp_path / "obs.csv", "--out", folder / "out", "--set=analysis.localization.sigma_km=1500"
        result = command("analyse", *sorted(folder.glob("m?.nc")), *options)
        assert result.code == 0, result.err
        return result

    return call


def test_any_layout_gives_the_same_analysis_and_comes_back(analyse, tmp_path):
    members = [make_member(seed) for seed in range(4)]
    assert "3 assimilated" in analyse("plain", members).out
    expected = xr.load_dataset(tmp_path / "plain/out/analysis/member_002.nc")
    assert abs(expected["t"] - members[1]["t"]).max() > 0.3
    for seed in range(6):
        analyse(str(seed), [disguise(member, seed) for member in members])
        found, given = (
            xr.load_dataset(tmp_path / f"{seed}/{name}", decode_times=False)
            for name in ("out/analysis/member_002.nc", "m1.nc")
        )
        wanted = disguise(expected.assign(orography=members[1]["orography"]), seed)
        assert set(found.variables) == set(given.variables)
        for name, variable in given.variables.items():
            own = found.variables[name]
            assert (own.dims, own.attrs) == (variable.dims, variable.attrs)
            assert own.encoding["dtype"] == variable.encoding["dtype"] or name == "time"
            np.testing.assert_allclose(own, wanted.variables[name], atol=3e-4 * np.ptp(variable.values))


def test_further_variables_keep_their_bytes_and_are_noted(analyse, tmp_path, command):
    members = [add_riders(make_member(seed), ("longitude", "level", "latitude")[::2]) for seed in range(3)]
    result = analyse("a", [member.assign(label=("word", ["a", "Zürich", ""])) for member in members])
    assert "6 of 14 variables are used. Not used: 8 copied through unchanged (sst, soil, snow, mask," in result.err
    assert_same_riders(path := tmp_path / "a/out/analysis/member_003.nc", tmp_path / "a/m2.nc")
    assert xr.load_dataset(path)["label"].values.tolist() == ["a", "Zürich", ""]
    assert "no spread" not in result.err


def test_members_without_spread_get_a_warning(analyse):
    assert "The members have no spread" in analyse("a", [make_member(0)] * 3).err


def test_an_observed_variable_without_spread_is_named(analyse):
    same = make_member(9)[["t", "q"]]
    assert "no spread in t, so" in analyse("a", [make_member(seed).assign(same) for seed in range(3)]).err


def test_means_and_groups_are_named(tmp_path):
    member = make_member(0)
    member.assign(t=member["t"].assign_attrs(cell_methods="time: mean")).to_netcdf(tmp_path / "m.nc")
    member[["ps"]].to_netcdf(tmp_path / "m.nc", "a", group="land")
    with pytest.warns(UserWarning) as caught:
        member_files.account_for_member(tmp_path / "m.nc", "copied")
    said = " ".join(str(each.message) for each in caught)
    assert "t is a mean over time" in said and "its groups (land) are neither read nor copied" in said


def test_members_beyond_the_limit_of_samples_are_thinned_and_counted(tmp_path, command, monkeypatch):
    monkeypatch.setattr("cycleda.stages.covariance_files.MAX_SAMPLES", 16)
    for seed in range(17):
        make_member(seed).isel(level=[2, 3]).to_netcdf(tmp_path / f"m{seed}.nc", engine="scipy")
    result = command("covariance", *tmp_path.glob("m*.nc"), "--out", tmp_path / "b.nc")
    assert "from 9 samples" in result.out and "9 of 17 members are used. Not used: 8 beyond the limit" in result.err


def test_a_covariance_and_its_draws_do_not_depend_on_the_layout(tmp_path, command):
    for name in ("plain", "other"):
        (tmp_path / name).mkdir()
        for seed in range(8):
            member = make_member(seed)
            if name == "other":
                member = member.isel(level=slice(None, None, -1), longitude=[*range(18), 0]).rename(t="ta")
                member = member.assign(ps=(member.ps / 100).assign_attrs(units="hPa")).transpose("longitude", ...)
                member["longitude"] = np.arange(0.0, 361, 20)
            member.to_netcdf(tmp_path / f"{name}/m{seed}.nc")
        arguments = *(tmp_path / name).iterdir(), "--out", tmp_path / f"{name}.nc"
        assert (result := command("covariance", *arguments)).code == 0, result.err
    plain, other = (xr.load_dataset(tmp_path / f"{name}.nc") for name in ("plain", "other"))
    for name in ("t_length_km", "ps_length_km", "t_std", "psi_std"):
        np.testing.assert_allclose(other[name], plain[name], rtol=1e-3)
    options = "--covariance", tmp_path / "other.nc", "--members", 2, "--out", tmp_path / "drawn"
    assert (result := command("perturb", tmp_path / "other/m7.nc", *options)).code == 0, result.err
    first, second = (xr.load_dataset(tmp_path / f"drawn/member_00{number}.nc") for number in (1, 2))
    for name in ("ta", "ps"):
        assert (first[name] != second[name]).all()
        xr.testing.assert_allclose((first[name] + second[name]).variable / 2, member[name].variable)


@pytest.mark.parametrize("order", [("y", "x"), ("x", "y")])
def test_winds_along_the_grid_are_turned_and_turned_back(tmp_path, order):
    x, y = np.meshgrid(np.arange(2.0, 20), np.arange(-3.0, 4))
    east = np.arctan2(y, x)  # on the plane of the north pole, where the wind is 20 m/s along x
    member = make_member(0).drop_vars(["latitude", "longitude"]).rename(latitude="y", longitude="x")
    member = member.assign_coords(
        latitude=(("y", "x"), 90 - np.hypot(x, y) / 9), longitude=(("y", "x"), np.degrees(east))
    )
    for name, speed, standard in (("u", 20, "x_wind"), ("v", 0, "y_wind")):
        member[name] = (0 * member[name] + speed).assign_attrs(standard_name=standard)
    state = read(tmp_path, member := member.transpose(..., *order))
    np.testing.assert_allclose(state["u"][0].transpose("y", "x"), -20 * np.sin(east), atol=0.01)
    np.testing.assert_allclose(state["v"][0].transpose("y", "x"), -20 * np.cos(east), atol=0.01)
    np.testing.assert_allclose(
        give_back(tmp_path, state)[["u", "v"]].to_array(), member[["u", "v"]].to_array(), atol=1e-9
    )


@pytest.mark.parametrize(
    "levels",
    [
        {"level_a": ("level", A / 100, {"units": "hPa"}), "level_b": ("level", B)},
        {"level_a": ("half", HALF_A), "level_b": ("half", HALF_B)},
        {"level_a": ("half", HALF_A[::-1]), "level_b": ("half", HALF_B[::-1])},
    ],
)
def test_both_readers_find_the_same_hybrid_pressure(tmp_path, levels):
    member = make_member(0).assign_coords(levels)
    member["t"].attrs["units"], member["ps"].attrs["units"] = "K", "Pa"
    state = read(tmp_path, member)
    np.testing.assert_allclose([state["level_a"], state["level_b"]], [A, B])
    with open_fields(tmp_path / "m.nc") as fields:
        np.testing.assert_allclose(fields["p"][0, :, 0, 0], A + B * member["ps"].values[0, 0], rtol=1e-6)


def test_pressure_levels_masked_under_the_ground(tmp_path):
    hpa = xr.DataArray([1000.0, 850, 700, 300], dims="plev", attrs={"units": "hPa"})
    member = make_member(0).drop_vars(["level", "level_a", "level_b"]).rename(level="plev").assign_coords(plev=hpa)
    member["ps"][:], member["orography"][:], member["q"][:], member["u"][:] = 8e4, 2000, 1e-3, 10
    member["t"][:] = (280 * (hpa / 800) ** 0.190263).values[:, None, None]
    for name in "uvtq":
        member[name][:2] = np.nan
    state = read(tmp_path, member)
    rows = make_table(
        time=NOON,
        latitude=0,
        longitude=0,
        pressure=[75e3, np.nan, np.nan, np.nan, 7e4],
        height=2000,
        platform=["sonde", "synop", "synop", "sonde", "sonde"],
        variable=["t", "t", "u", "tpw", "z"],
        value=np.zeros(5),
    )
    rise = 280 * (1 + 0.608e-3) / 0.0065 * (1 - (7 / 8) ** 0.190263)
    t, t2m, u10, water, z = observe(state, rows)
    assert [t, t2m] == pytest.approx([280 * (75 / 80) ** 0.190263, 280], abs=0.05)
    assert [water, z] == pytest.approx([80 / 9.80665, 2000 + rise], rel=1e-3)
    assert u10 == pytest.approx(10 * (np.log(10 / 0.1) + 10 / 250) / (np.log(rise / 0.1) + rise / 250), rel=1e-3)
    np.testing.assert_array_equal(give_back(tmp_path, state)["t"], member["t"])


def test_other_forms_of_humidity_and_surface_pressure(tmp_path):
    member = make_member(0)
    vapour = member.q * (member.level_a + member.level_b * member.ps) / (0.622 + 0.378 * member.q)
    saturation = 611.2 * np.exp(17.67 * (member.t - 273.15) / (member.t - 29.65))
    forms = {
        "r": (100 * vapour / saturation).assign_attrs(units="%"),
        "mr": (member.q / (1 - member.q)).assign_attrs(standard_name="humidity_mixing_ratio"),
    }
    for name, values in forms.items():
        state = read(tmp_path, member.drop_vars(["q", "ps"]).assign({name: values, "lnsp": np.log(member.ps)}))
        np.testing.assert_allclose(state["q"], member["q"], rtol=5e-3 if name == "r" else 1e-12)
        np.testing.assert_allclose(state["ps"], member["ps"])
        back = give_back(tmp_path, state)
        np.testing.assert_allclose(back[name], values)
        np.testing.assert_allclose(back["lnsp"], np.log(member.ps))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda m: m.drop_vars("level_b"), "no level_b"),
        (lambda m: m.assign_coords(level_a=("n", A[:3]), level_b=("n", B[:3])), "3 and 3 values, for 4 levels"),
        (lambda m: m.assign_coords(level_a=m.level_a.assign_attrs(units="furlong")), "level_a has the unknown units"),
        (lambda m: m.assign(u=m.u.assign_attrs(units="beaufort")), "u has the unknown units 'beaufort'"),
        (lambda m: m.assign(t=m.t.assign_attrs(standard_name="air_potential_temperature")), "no `t`"),
        (lambda m: m.rename(t="ta").assign(air=m.t), "ta and air could each be t"),
        (lambda m: m.assign(t=m.t.assign_attrs(valid_max=260.0)), "t is not finite"),
        (lambda m: m.assign(u=m.u.isel(longitude=slice(1, None)).rename(longitude="face")), "u has the dimensions"),
        (lambda m: m.drop_vars(["level_a", "level_b"]).assign_coords(level=[300, 500, 700, 850]), "with their units"),
        (lambda m: m.isel(level=[0, 2, 1, 3]), "in order"),
        (lambda m: m.assign({name: m[name].expand_dims(member=2) for name in STATE}), "has the dimensions"),
    ],
)
def test_what_is_unclear_is_refused(tmp_path, change, cause):
    with pytest.raises(InputError, match=rf"m\.nc: .*{cause}"):
        read(tmp_path, change(make_member(0)))


@pytest.mark.parametrize("extra", [{"_FillValue": np.int16(0)}, {"_Unsigned": "true", "_FillValue": np.int16(-1)}])
def test_values_beyond_the_packing_are_packed_anew(extra):
    attributes = {"scale_factor": np.float32(1e-4), "add_offset": np.float32(260), "valid_min": np.int16(1)} | extra
    values = np.array([250.0, 260, 275, np.nan])
    packed = pack(values, xr.Variable("n", np.ones(4, "i2"), attributes))
    assert packed.dtype == np.int16 and "valid_min" not in packed.attrs
    np.testing.assert_allclose(xr.decode_cf(xr.Dataset({"t": packed}))["t"], values, atol=1e-3)


@pytest.mark.parametrize(("kind", "model"), [("i2", "NETCDF3_64BIT_OFFSET"), ("u2", "NETCDF3_64BIT_DATA")])
def test_the_netcdf_library_reads_what_is_written(tmp_path, kind, model):
    odd = np.arange(3, dtype=kind)[None]
    file = xr.Dataset({"odd": (("time", "n"), odd), "next": ("time", [2.5]), "flag": np.int8(-3)}, attrs={"big": 2**40})
    file.encoding["unlimited_dims"] = {"time"}
    (tmp_path / "f.nc").write_bytes(b"".join(typed_netcdf.encode_pieces(file)))
    with netCDF4.Dataset(tmp_path / "f.nc") as found:
        assert (found.data_model, found.big, found["odd"].dtype) == (model, 2**40, odd.dtype)
        assert found.dimensions["time"].isunlimited()
        assert [found[name][...].tolist() for name in file] == [[[0, 1, 2]], [2.5], -3]
