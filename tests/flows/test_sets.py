import json

import httpx
import numpy as np
import pytest
import xarray as xr

from cycleda.base.errors import InputError
from cycleda.settings.sets import load_set
from tests.support.runs import Toy, assert_same_values, output_bytes, rewritten_files, write_stamps

VARIANTS = {"CTRL": {"perturbations.scheme": "none"}, "SPHT": None}


@pytest.fixture
def pair(tmp_path):
    return Toy(tmp_path, cycles=2, variants=VARIANTS, seeds=[1, 2])


def test_variants_share_the_weather_equal_lone_runs_and_resume(pair, command):
    done = command(*pair.arguments())
    assert done.code == 0 and "ran 8 cycles" in done.out
    assert len(pair.calls()) == 2 * 2 * (2 * 6 + 2)  # the truth and the free run are forecast once for each seed
    control, perturbed, other = (
        output_bytes(pair.run / name) for name in ("CTRL/seed-1", "SPHT/seed-1", "SPHT/seed-2")
    )
    for name in control:
        shared = name.startswith("initial") or name.endswith(("truth.nc", "free.nc", "observations.nc"))
        assert (control[name] == perturbed[name]) == shared and other[name] != perturbed[name]

    lone = pair.run.with_name("lone")
    assert command("run", pair.run / "SPHT/seed-2/experiment.yaml", "--out", lone).code == 0
    assert output_bytes(lone) == other

    before = write_stamps(pair.run)
    assert command(*pair.arguments("variants.wide.analysis.localization.sigma_km=5000")).code == 0
    assert {name.split("/")[0] for name in rewritten_files(pair.run, before)} == {"wide"}
    assert command("status", pair.run).out.count("2 done") == 6


def test_a_changed_variant_is_refused_before_anything_runs(pair, command):
    command(*pair.arguments("cycles=1"))
    before = write_stamps(pair.run)
    refused = command(*pair.arguments("variants.SPHT.analysis.rtps=0.5"))
    assert refused.code == 2 and "analysis.rtps was 0.9 and is now 0.5" in refused.err
    assert not rewritten_files(pair.run, before)


def test_a_failed_variant_does_not_hold_up_the_others(tmp_path, command):
    toy = Toy(tmp_path, cycles=1, variants={"wild": {"perturbations": {"physics": [{"forcing": 1e9}]}}, "tame": None})
    failed = command(*toy.arguments())
    assert failed.code == 1 and "1 of 2 runs failed" in failed.err and "wild, seed 1: cycle" in failed.err
    assert json.loads(command("status", toy.run / "tame/seed-1", "--json").out)["counts"] == {"done": 1}


@pytest.mark.system
def test_a_set_is_one_flow_under_prefect(pair, server):
    from tests.support.runs import run_cycleda

    local = ("seeds=[1]", "cycles=1", "name=two variants", "executor.kind=local", "executor.workers=1")
    done = run_cycleda(*pair.arguments(*local), PREFECT_API_URL=server.url)
    assert done.returncode == 0, done.stderr
    runs = {run["name"]: run for run in httpx.post(f"{server.url}/flow_runs/filter", json={}).json()}
    assert runs["two variants"]["state_type"] == "COMPLETED"
    assert all(runs[f"{name}, seed 1 to 2000010100"]["parent_task_run_id"] for name in VARIANTS)


def test_a_base_file_keeps_its_own_paths_and_variants_reach_into_lists(tmp_path):
    (tmp_path / "bases").mkdir()
    Toy(tmp_path / "bases", twin=None, observations={"sources": [{"path": "obs.csv"}]})
    (file := tmp_path / "set.yaml").write_text(
        "base: bases/toy.yaml\ncycles: 9\nvariants:\n  a:\n  b: {observations.sources.0.strict: true, cycles: 4}\n"
    )
    a, b = load_set(file).experiments.values()
    assert (a.cycles, b.cycles, a.observations.sources[0].strict, b.observations.sources[0].strict) == (
        9,
        4,
        False,
        True,
    )
    assert b.observations.sources[0].path == str(tmp_path / "bases/obs.csv")


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"variants": {"../up": None}}, "it names a folder"),
        ({"variants": {"a": None, "A": None}}, "other letter case"),
        ({"variants": {"a": {"seed": 3}}}, "same weather"),
        ({"variants": {"a": {"analysis.rtsp": 1}}}, "variant a: analysis.rtsp: unknown key. Did you mean 'rt"),
        ({"seeds": [1, 1]}, "repeated"),
        ({"seeds": list(range(1001))}, "more than 1,000 runs"),
        ({"seeds": [1], "perturbations": {"physics": [{"size": 9}]}}, "physics.0.size: every run must be on"),
        ({"seeds": [1], "perturbations": {"physics": [{"forcin": 9}]}}, "physics.0.forcin: unknown key"),
    ],
)
def test_mistakes_are_named(tmp_path, changes, said):
    with pytest.raises(InputError, match=said):
        load_set(Toy(tmp_path, **changes).file)


def test_members_take_the_physics_in_turn(toy, command, tmp_path):
    def backgrounds(name, *overrides):
        assert command(*toy.arguments("cycles=1", *overrides, out=tmp_path / name)).code == 0
        paths = sorted((tmp_path / name).glob("cycles/*/background/member_*.nc"))
        return np.array([xr.load_dataset(path)["x"] for path in paths])

    plain = ("perturbations.scheme=none",)
    change = backgrounds("mixed", *plain, "perturbations.physics=[{}, {forcing: 9}]") - backgrounds("one", *plain)
    assert not change[0::2].any()
    np.testing.assert_allclose(change[1::2].mean(axis=1), 1 - np.exp(-0.05), rtol=0.15)


def test_amplitude_zero_is_the_unperturbed_run_and_a_short_scale_is_warned_of(toy, command, tmp_path):
    zero = ("perturbations.sppt.std=0", "perturbations.spdt.std=0")
    assert command(*toy.arguments(*zero)).code == 0
    assert command(*toy.arguments("perturbations.scheme=none", out=tmp_path / "none")).code == 0
    for run in (toy.run, tmp_path / "none"):
        for path in run.rglob("member_*.nc"):  # only these hold the patterns' state
            path.unlink()
    assert assert_same_values(toy.run, tmp_path / "none")
    assert "does not resolve 200 km" in command("check", toy.file, "--set=perturbations.spdt.length_km=200").err
