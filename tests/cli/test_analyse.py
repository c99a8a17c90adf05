import numpy as np
import pandas as pd
import pytest
import xarray as xr

from cycleda.observations.operators.hofx import observe
from tests.support.ensembles import ensemble, gaussian, great_circle_km, observations
from tests.support.runs import output_bytes, rewritten_files, run_cycleda, write_stamps

ROW, COLUMN = np.indices((11, 9))
BACKGROUND = ensemble(50 - ROW + 0.1 * COLUMN, (356 + COLUMN + 0.1 * ROW) % 360 - 180).astype(np.float32)
MIDNIGHT = np.datetime64("2024-01-15T00", "ns")
RANDOM = np.random.default_rng(0)
TABLE = observations(np.r_[10, RANDOM.uniform(41.5, 49.5, 79)], np.r_[180, RANDOM.uniform(177.5, 183.5, 79)])


@pytest.fixture
def analyse(tmp_path, command, monkeypatch):
    """Members across the date line, as xarray writes them."""
    monkeypatch.chdir(tmp_path)
    for index in range(9):
        member = BACKGROUND.isel(member=index).assign_coords(time=MIDNIGHT, x=np.arange(9) * 1e5)
        member.assign(snow=member["ps"] * 0 + index).assign_attrs(run=index, tags=["a", "b"]).to_netcdf(f"m{index}.nc")
    TABLE.to_csv("obs.csv", index=False)

    def call(*arguments, out="out", obs=("--obs", "obs.csv"), **settings):
        given = {"analysis__localization__sigma_km": 100} | settings
        overrides = [f"--set={key.replace('__', '.')}={value}" for key, value in given.items()]
        return command("analyse", *sorted(tmp_path.glob("m?.nc")), *obs, "--out", out, *overrides, *arguments)

    return call


def change(name, how):
    how(xr.load_dataset(name)).to_netcdf(name)


def test_members_and_feedback_come_out_and_the_input_stays(analyse, tmp_path):
    before = output_bytes(tmp_path)
    result = analyse()
    assert result.code == 0, result.err
    assert before.items() <= output_bytes(tmp_path).items()
    feedback = xr.load_dataset("out/feedback.nc").to_dataframe()
    assert feedback["flag"].iloc[0] == "outside"
    used = feedback[feedback["flag"] == "assimilated"]
    assert f"{len(used)} assimilated" in result.out
    assert len(used) > 70
    assert used["o_minus_a"].std() < 0.9 * used["o_minus_b"].std()
    member = xr.load_dataset("out/analysis/member_004.nc")
    assert (member["time"], member["snow"].max(), member.attrs["run"], member["t"].dtype) == (
        MIDNIGHT,
        3,
        3,
        np.float32,
    )

    stamps = write_stamps(tmp_path / "out")
    assert analyse().code == 0
    assert rewritten_files(tmp_path / "out", stamps) == ["observations.nc"]
    (tmp_path / "m8.nc").unlink()
    assert analyse().code == 0
    assert len(list(tmp_path.glob("out/analysis/member_*"))) == 8


@pytest.mark.parametrize(
    ("tiles", "settings"),
    [
        (50, {"analysis__localization__max_observations": 5, "analysis__adaptive_inflation_std": 0.1}),
        (3, {"analysis__weight_stride": 4, "analysis__precision": "float32"}),
        (2, {"observations__variables": "[q]"}),
    ],
)
def test_the_tiling_does_not_change_a_byte(analyse, tmp_path, tiles, settings):
    for count in (1, tiles):
        assert analyse(out=f"{count}", executor__analysis_tiles=count, **settings).code == 0
    assert output_bytes(tmp_path / "1") == output_bytes(tmp_path / f"{tiles}")


def test_tiles_on_workers_give_the_same_bytes(analyse, tmp_path, server):
    assert analyse(analysis__localization__sigma_km=700).code == 0
    executor = "--set=executor={kind: local, workers: 2, analysis_tiles: 2}"
    members = sorted(tmp_path.glob("m?.nc"))
    result = run_cycleda("analyse", *members, "--obs=obs.csv", "--out=local", executor, PREFECT_API_URL=server.url)
    assert result.returncode == 0, result.stderr
    assert output_bytes(tmp_path / "local") == output_bytes(tmp_path / "out")


def test_a_single_observation_spreads_as_the_localized_covariance(analyse):
    latitude, longitude = (BACKGROUND[name].values for name in ("latitude", "longitude"))
    single = f"variable=t,latitude={latitude[5, 4]},longitude={longitude[5, 4]},pressure_hpa=600,departure=20,error=0.5"
    result = analyse("--single", single, obs=(), analysis__localization__sigma_ln_p="null")
    assert result.code == 0, result.err
    table = observations(latitude[5, 4:5], longitude[5, 4:5]).assign(variable="t", pressure=6e4)
    y, u = observe(BACKGROUND, table)[:, 0], BACKGROUND["u"].values
    weight = gaussian(great_circle_km(latitude, longitude, latitude[5, 4], longitude[5, 4]) / 100)
    covariance = np.tensordot(y - y.mean(), u - u.mean(axis=0), 1) / 8
    expected = 20 * covariance * weight / (weight * y.var(ddof=1) + 0.5**2)
    np.testing.assert_allclose(xr.load_dataset("out/increment.nc")["u"], expected, atol=1e-4)


def test_members_with_several_times_are_compared_at_the_observation_s(analyse):
    assert analyse(out="3d").code == 0
    hours = xr.DataArray([-3.0, 0, 3], {"time": MIDNIGHT + np.array([-3, 0, 3], "timedelta64[h]")})

    def warming(member):
        member = member.drop_vars("time").expand_dims(time=hours["time"].values)
        return member.assign(t=member["t"] + hours)

    for index in range(9):
        change(f"m{index}.nc", warming)
    later = TABLE.assign(time=TABLE["time"] + pd.Timedelta("2h"), value=TABLE["value"] + 2 * (TABLE["variable"] == "t"))
    later.to_csv("obs.csv", index=False)
    assert analyse(executor__analysis_tiles=2).code == 0
    for name in ("analysis/mean.nc", "feedback.nc"):
        for variable in {"t", "o_minus_b", "o_minus_a"} & set(found := xr.load_dataset(f"out/{name}")):
            np.testing.assert_allclose(found[variable], xr.load_dataset(f"3d/{name}")[variable], atol=1e-4)


def test_adaptive_inflation_is_handed_on(analyse):
    assert analyse(out="first", analysis__adaptive_inflation_std=0.3).code == 0
    assert analyse("--inflation=first/inflation.nc", analysis__adaptive_inflation_std=0.3).code == 0
    first, second = (float(xr.load_dataset(f"{out}/inflation.nc")["inflation"].mean()) for out in ("first", "out"))
    assert 1 < first < second


@pytest.mark.parametrize(
    ("how", "cause", "tiles"),
    [
        (lambda m: m.isel(x=slice(1, None)), "is on the grid", 1),
        (lambda m: m.assign_coords(latitude=m["latitude"] + 0.1), "latitude differs", 1),
        (lambda m: m.assign_coords(time=MIDNIGHT + np.timedelta64(6, "h")), "2024-01-15T06:00", 1),
        (lambda m: m.drop_vars("u"), "lacks the variable u", 1),
        (lambda m: m.assign(t=m["t"].where(m["x"] > 0)), "t is not finite", 1),
        (lambda m: m.assign(t=m["t"].where(m["x"] > 0, np.inf)), "t is not finite", 3),
        (lambda m: m.assign(ps=m["ps"] / 100), "units", 1),
    ],
)
def test_a_bad_member_is_named(analyse, tmp_path, how, cause, tiles):
    change("m5.nc", how)
    result = analyse(executor__analysis_tiles=tiles)
    assert result.code == 2
    assert "m5.nc: " in result.err
    assert cause in result.err
    assert not (tmp_path / "out/analysis").exists()


@pytest.mark.parametrize("format", ["NETCDF4", "NETCDF3_64BIT"])
def test_a_member_that_is_cut_off_is_named(analyse, tmp_path, format):
    xr.load_dataset("m2.nc").drop_attrs().to_netcdf("m2.nc", format=format)
    (tmp_path / "m2.nc").write_bytes((tmp_path / "m2.nc").read_bytes()[:-40])
    result = analyse()
    assert result.code == 2
    assert "m2.nc: it cannot be read" in result.err


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((), {"out": "."}, "lies in --out"),
        ((), {"obs": ()}, "no observations"),
        (("--obs=absent.csv",), {}, "absent.csv"),
        (("m1.nc",), {}, "named twice"),
        (("--time=2024011506",), {}, "--time: the members are for 2024-01-15T00:00"),
        (("--single=variable=t,latitude=0,longitude=0,pressure_hpa=500,departure=1,error=1",), {"obs": ()}, "domain"),
        (("--single=variable=t",), {"obs": ()}, "latitude is missing"),
        (("--inflation=m1.nc",), {"analysis__adaptive_inflation_std": 0.1}, "earlier analysis"),
        ((), {"analysis__rtsp": 1}, "Did you mean"),
    ],
)
def test_bad_options(analyse, tmp_path, arguments, options, message):
    result = analyse(*arguments, **options)
    assert result.code == 2
    assert message in result.err
    assert not (tmp_path / "out").exists()


def test_differences_that_could_be_upside_down_are_refused(analyse):
    for index in range(9):
        change(f"m{index}.nc", lambda member: member.isel(level=slice(None, None, -1)))
    differences = (BACKGROUND[["t"]] - BACKGROUND[["t"]].mean("member")).rename(member="sample")
    differences.to_netcdf("stated.nc")
    differences.drop_vars("level").to_netcdf("bare.nc")
    assert analyse(analysis__additive_inflation__path="stated.nc").code == 0
    refused = analyse(analysis__additive_inflation__path="bare.nc")
    assert refused.code == 2 and "does not state its own" in refused.err
