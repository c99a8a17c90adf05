"""The options of the analysis, through whole cycles of Lorenz-96."""

import json
from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cycleda
from cycleda.models.lorenz96 import Lorenz96
from cycleda.perturbations.tendencies import Perturbations
from tests.support.runs import PLUGIN, Toy, output_bytes, rewritten_files, write_stamps

FIRST, SECOND, THIRD = "2000010100", "2000010106", "2000010112"


@pytest.fixture(autouse=True)
def plugin(monkeypatch):
    monkeypatch.syspath_prepend(PLUGIN)


def members(folder):
    return np.stack([xr.load_dataset(path)["x"].values for path in sorted(folder.glob("member_???.nc"))])


def differences(folder):
    samples = np.random.default_rng(0).normal(5, 1, (6, 40))  # with a bias
    xr.Dataset({"x": (("sample", "point"), samples)}).to_netcdf(folder / "differences.nc")
    return samples


def test_tiles_give_the_same_bytes_with_every_option_and_a_failed_member(toy, command, tmp_path):
    differences(tmp_path)
    options = "time_slot=6h", "adaptive_inflation_std=0.1", "additive_inflation.path=differences.nc", "weight_stride=3"
    options = [*(f"analysis.{option}" for option in options), "ensemble.minimum=4"]
    assert command(*toy.arguments(*options, "cycles=1")).code == 0
    toy.break_member(FIRST, 2, "nan")
    assert command(*toy.arguments(*options)).code == 0
    tiled = tmp_path / "tiled"
    assert command(*toy.arguments(*options, "executor.analysis_tiles=3", out=tiled)).code == 0
    assert output_bytes(tiled) == output_bytes(toy.run)
    record = json.loads((tiled / f"cycles/{SECOND}/cycle.json").read_text())
    assert list(record["failed_members"]) == ["2"]
    assert set(record["files"]) == set(output_bytes(tiled / f"cycles/{SECOND}"))


def test_adaptive_inflation_is_carried_and_remade(toy, command):
    arguments = toy.arguments("analysis.adaptive_inflation_std=0.5", "analysis.rtps=0", "cycles=12")
    assert command(*arguments).code == 0
    paths = sorted(toy.run.glob("cycles/*/inflation.nc"))
    factors = np.stack([xr.load_dataset(path)["inflation"].values for path in paths])
    assert factors[-1].mean() > factors[0].mean() + 0.3
    assert np.corrcoef(factors[-2:])[0, 1] > 0.8
    before, stamps = output_bytes(toy.run), write_stamps(toy.run)
    paths[1].unlink()
    assert command(*arguments).code == 0
    assert output_bytes(toy.run) == before
    assert all(name.startswith(f"cycles/{SECOND}") for name in rewritten_files(toy.run, stamps))


def test_additive_inflation_adds_each_difference_less_the_bias(toy, command, tmp_path):
    samples = differences(tmp_path)
    additive = "analysis.additive_inflation={path: differences.nc, scale: 0.5}"
    assert command(*toy.arguments("cycles=1")).code == 0
    assert command(*toy.arguments("cycles=1", additive, out=tmp_path / "added")).code == 0
    added = members(tmp_path / f"added/cycles/{FIRST}/analysis") - members(toy.run / f"cycles/{FIRST}/analysis")
    expected = 0.5 * (samples - samples.mean(axis=0))
    np.testing.assert_allclose(added[np.argsort(added[:, 0])], expected[np.argsort(expected[:, 0])], atol=1e-12)

    refused = command(*toy.arguments(additive, "ensemble.size=7", out=tmp_path / "few"))
    assert (refused.code, (tmp_path / "few").exists()) == (2, False)
    assert "differences.nc" in refused.err


def test_4d_compares_observations_at_their_own_time(command, tmp_path):
    start, hours = datetime(2000, 1, 1, tzinfo=UTC), np.resize([-12, -9, 0, 3, 10], 20)
    where = {"latitude": 0, "longitude": np.arange(20) * 9.0, "time": [start + timedelta(hours=int(h)) for h in hours]}
    values = np.random.default_rng(0).normal(2, 2, 20)
    table = pd.DataFrame(where | {"station": np.arange(20), "platform": "toy", "variable": "x", "value": values})
    table.assign(pressure=np.nan, error=1).to_csv(tmp_path / "obs.csv", index=False)
    toy = Toy(
        tmp_path,
        cycles=1,
        interval="1d",
        twin=None,
        perturbations={"scheme": "none"},
        observations={"sources": [{"path": "obs.csv"}], "background_check_sigmas": None},
        analysis={"time_slot": "6h", "rtps": 0, "localization": {"sigma_km": 1e12}},
    )
    assert command(*toy.arguments()).code == 0

    leads = [timedelta(hours=6 * step) for step in range(1, 7)]
    seen = []
    for x in members(toy.run / "initial/analysis"):
        path = Lorenz96().forecast(xr.Dataset({"x": ("point", x)}), start, leads, Perturbations())
        series = np.array([state["x"].values for state in path])
        seen.append([np.interp(24 + hour, np.arange(6, 37, 6), series[:, i]) for i, hour in enumerate(hours)])
    cycle = toy.run / f"cycles/{FIRST}"
    expected = cycleda.letkf(members(cycle / "background"), seen, values, 1, np.zeros(40), np.zeros(20), np.inf)
    np.testing.assert_allclose(members(cycle / "analysis"), expected, atol=1e-8)


def test_4d_does_not_disturb_the_forecast_or_its_patterns(toy, command, tmp_path):
    assert command(*toy.arguments()).code == 0
    assert command(*toy.arguments("analysis.time_slot=6h", out=tmp_path / "4d")).code == 0
    plain, windowed = (members(run / f"cycles/{THIRD}/analysis") for run in (toy.run, tmp_path / "4d"))
    np.testing.assert_allclose(windowed, plain, atol=1e-9)
    refused = command(*toy.arguments("analysis.time_slot=4h", out=tmp_path / "off"))
    assert refused.code == 2
    assert "analysis.time_slot" in refused.err
