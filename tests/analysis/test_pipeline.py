"""The one pipeline, under every method: tiles, resuming, plugins and shortages."""

import errno
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from cycleda.analysis import METHODS
from cycleda.analysis.base import MINIMIZATION
from cycleda.analysis.covariance.generic import generic_covariance
from cycleda.analysis.variational.methods import Var3D
from cycleda.base import netcdf
from cycleda.extend import Method
from cycleda.stages.analysis import scratch
from cycleda.stages.analysis.pipeline import Pipeline
from cycleda.store import provenance
from tests.cli.test_analyse import BACKGROUND, MIDNIGHT, TABLE, analyse  # noqa: F401
from tests.support.runs import Toy, output_bytes, rewritten_files, write_stamps

# ruff: noqa: F811
STAGES = [name for name in vars(Pipeline) if not name.startswith("_")]


@pytest.fixture
def variational(analyse, tmp_path):
    (tmp_path / "b.nc").write_bytes(netcdf.encode(generic_covariance(BACKGROUND.isel(member=0), "univariate")))
    return lambda method, **more: analyse(analysis__method=method, analysis__covariance__path="b.nc", **more)


@pytest.fixture
def register(monkeypatch):
    def add(method):
        monkeypatch.setitem(METHODS.built_in, "mine", METHODS.built_in["none"])
        monkeypatch.setitem(METHODS._loaded, "mine", method)

    return add


def give_three_times():
    hours = xr.DataArray([-3.0, 0, 3], {"time": MIDNIGHT + np.array([-3, 0, 3], "timedelta64[h]")})
    for index in range(9):
        member = xr.load_dataset(f"m{index}.nc").drop_vars("time").expand_dims(time=hours["time"].values)
        member.assign(t=(member["t"] + 0.1 * index * hours).astype(np.float32)).to_netcdf(f"m{index}.nc")
    TABLE.assign(time=TABLE["time"] + np.arange(-40, 40) * np.timedelta64(4, "m")).to_csv("obs.csv", index=False)


@pytest.mark.parametrize("method", ["3dvar", "e3dvar", "hybrid_gain", "4denvar"])
def test_tiles_change_no_byte_of_a_variational_analysis(variational, tmp_path, method, monkeypatch):
    monkeypatch.setattr(scratch, "MIN_RAW_BYTES", 500)  # so that fields take the path of large ones
    give_three_times()
    options = {"analysis__weight_stride": 2, "analysis__adaptive_inflation_std": 0.1}
    for tiles in (1, 3):
        result = variational(method, out=f"{tiles}", executor__analysis_tiles=tiles, **options)
        assert result.code == 0, result.err
    assert output_bytes(tmp_path / "1") == output_bytes(tmp_path / "3")
    assert "solve: done" in result.err and "update tile: done" in result.err
    feedback = xr.load_dataset("3/feedback.nc")
    assert feedback["o_minus_a"].std() < feedback["o_minus_b"].std()


@pytest.mark.parametrize(
    "options",
    [
        ["method=4denvar", "time_slot=6h", "adaptive_inflation_std=0.1"],
        ["method=4dvar", "adaptive_inflation_std=0.3"],
        ["method=hybrid", "history={samples: 2, lead: 6h}"],
    ],
)
def test_tiles_change_no_byte_of_a_cycle(tmp_path, command, options):
    toy = Toy(tmp_path, model={"kind": "lorenz96"}, cycles=5 if "method=hybrid" in options else 2)
    options = [f"analysis.{option}" for option in options]
    assert command(*toy.arguments(*options)).code == 0
    assert command(*toy.arguments(*options, "executor.analysis_tiles=2", out=tmp_path / "tiled")).code == 0
    assert output_bytes(tmp_path / "tiled") == output_bytes(toy.run)
    assert "solve: done" in (tmp_path / "tiled/cycles/2000010106/cycle.log").read_text()


def test_a_kill_in_any_stage_resumes_without_redoing_what_was_finished(variational, tmp_path, monkeypatch):
    """It is stopped after one write in each stage, and must never write a file twice."""
    assert variational("hybrid_gain", out="whole").code == 0
    written, killed, write = [], [], provenance.write

    def count(path, *arguments):
        write(path, *arguments)
        if path.name != "observations.nc":
            written.append(path)

    def stop_once(name):
        stage = getattr(Pipeline, name)

        def stopped(*arguments):
            if name == "conclude" or name in killed:
                killed.append(name)
                if killed.count(name) == 1:
                    raise KeyboardInterrupt
                return stage(*arguments)
            stage(*arguments)  # the first task ends, and the others never start
            killed.append(name)
            raise KeyboardInterrupt

        monkeypatch.setattr(Pipeline, name, stopped)

    monkeypatch.setattr(provenance, "write", count)
    for name in STAGES:
        stop_once(name)
    codes = [variational("hybrid_gain", executor__analysis_tiles=2).code for _ in range(len(STAGES) + 1)]
    assert codes == [130] * len(STAGES) + [0]
    assert len(written) == len(set(written))
    assert output_bytes(tmp_path / "out") == output_bytes(tmp_path / "whole")


@pytest.mark.parametrize(("suffix", "ending"), [("nc", b"junk"), ("raw", b"")])
def test_a_damaged_part_of_the_solve_is_made_again(variational, tmp_path, monkeypatch, suffix, ending):
    monkeypatch.setattr(scratch, "MIN_RAW_BYTES", 500)
    assert variational("e3dvar", out="whole").code == 0
    with monkeypatch.context() as patch:
        patch.setattr(Pipeline, "update_tile", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            variational("e3dvar", executor__analysis_tiles=2, executor__retries=0)
    mean = tmp_path / f"out/tiles/solved_mean.{suffix}"
    mean.write_bytes(mean.read_bytes()[:-4] + ending)
    assert variational("e3dvar", executor__analysis_tiles=2).code == 0
    assert output_bytes(tmp_path / "out") == output_bytes(tmp_path / "whole")


@pytest.mark.parametrize(
    ("error", "words"),
    [(MemoryError(), "executor.analysis_tiles"), (OSError(errno.ENOSPC, "No space left", "x.nc"), "--out")],
)
def test_a_shortage_names_the_setting_and_harms_nothing(analyse, tmp_path, monkeypatch, error, words):
    def fail(*_):
        raise error

    assert analyse().code == 0
    (tmp_path / "out/analysis/member_002.nc").unlink()
    before = write_stamps(tmp_path / "out/analysis")
    monkeypatch.setattr(Pipeline, "update_tile", fail)
    result = analyse(executor__retries=0)
    assert result.code == 1 and words in result.err
    assert rewritten_files(tmp_path / "out/analysis", before) == [] and len(before) == 9


def test_a_damaged_member_is_named_before_the_solve(variational, monkeypatch):
    member = xr.load_dataset("m7.nc")
    member.assign(t=member["t"].where(member["x"] > 0)).to_netcdf("m7.nc")
    monkeypatch.setattr(Pipeline, "solve", lambda _: pytest.fail("the solve started"))
    result = variational("e3dvar", executor__analysis_tiles=2)
    assert result.code == 2 and "m7.nc: t is not finite" in result.err


def test_a_method_gets_what_it_needs_under_any_name(variational, register):
    register(type("Mine", (Var3D,), {}))
    assert variational("3dvar", out="ours").code == variational("mine").code == 0
    xr.testing.assert_equal(xr.load_dataset("out/analysis/mean.nc"), xr.load_dataset("ours/analysis/mean.nc"))


@pytest.mark.parametrize("tiles", [1, 2])
def test_methods_from_other_packages_run_in_the_pipeline(analyse, register, tiles):
    class Warming(Method):
        def update(self, tile, observed):
            return replace(tile, ensemble=tile.ensemble.assign(t=tile.ensemble["t"] + 1))

    def as_a_function(settings, priors):
        return lambda background, observed: background.assign(
            {"t": background["t"] + 1, "inflation": 2 * background["inflation"], f"{MINIMIZATION}cost": ("n", [3.0, 2])}
        )

    for out, method in (("class", Warming), ("function", as_a_function)):
        register(method)
        options = {"analysis__adaptive_inflation_std": 0.1, "executor__analysis_tiles": tiles}
        assert analyse(out=out, analysis__method="mine", **options).code == 0
        np.testing.assert_array_equal(xr.load_dataset(f"{out}/analysis/member_003.nc")["t"], BACKGROUND["t"][2] + 1)
    assert (xr.load_dataset("function/inflation.nc")["inflation"] == 2).all()
    assert xr.load_dataset("function/minimization.nc")["cost"].values.tolist() == [3, 2]


def test_4denvar_asks_for_its_slots(variational, command, tmp_path):
    assert "cannot follow the members in time" in variational("4denvar").err
    refused = command(*Toy(tmp_path, model={"kind": "lorenz96"}).arguments("analysis.method=4denvar"))
    assert refused.code == 2 and "analysis.time_slot" in refused.err


def test_4denvar_keeps_a_station_at_each_slot_and_the_hybrid_only_once(variational, command, tmp_path):
    def count_by_time(feedback):
        return (
            provenance.read_table(feedback).query("flag not in ('thinned', 'withheld')").groupby("time").size().tolist()
        )

    give_three_times()
    pd.concat([TABLE.assign(time=TABLE["time"] + pd.Timedelta(hours=h)) for h in (-2, 0, 2)]).to_csv(
        "obs.csv", index=False
    )
    toy = Toy(tmp_path, model={"kind": "lorenz96"}, twin={"sites": 10, "every": "6h"}, perturbations={"scheme": "none"})
    for method, times in (("hybrid", 1), ("4denvar", 3)):
        assert variational(method, out=method).code == 0
        counts = count_by_time(tmp_path / method / "feedback.nc")
        assert len(counts) == times and len(set(counts)) == 1
        options = (f"analysis.method={method}", "analysis.time_slot=6h", "interval=12h", "cycles=1")
        assert command(*toy.arguments(*options, out=tmp_path / f"{method}-run")).code == 0
        counts = count_by_time(tmp_path / f"{method}-run/cycles/2000010100/feedback.nc")
        assert counts == counts[:1] * min(times, 2)
