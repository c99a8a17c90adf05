"""The defaults that follow the model and its grid, and a run's own settings taking their place on a resume."""

from functools import partial
from pathlib import Path

import pytest
import yaml

from cycleda.base.errors import InputWarning
from cycleda.settings.kinds import load_settings
from cycleda.settings.loading import load_experiment, scientific_differences
from cycleda.store.run import experiment_of, record_experiment, require_compatible
from cycleda.store.sets import record_set, recorded_settings

PLAIN = "start: 2019-02-17T00:00\ncycles: 2\nmodel: speedy\nobservations: {sources: [{path: reports.csv}]}\n"
REPORT = "time,latitude,longitude,pressure_hPa,t_K,platform\n2019-02-17T00:00,50,10,500,250,sonde\n"


@pytest.fixture
def file(tmp_path):
    (tmp_path / "reports.csv").write_text(REPORT)
    (tmp_path / "plain.yaml").write_text(PLAIN)
    return tmp_path / "plain.yaml"


def remedies(experiment):
    analysis, checks = experiment.analysis, experiment.observations
    on = {"balance": analysis.balance != "none", "bias": analysis.model_bias, "additive": analysis.additive_inflation}
    on |= {"huber": checks.huber, "stations": checks.station_bias and checks.station_weights}
    return {name for name, used in on.items() if used}


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ([], "balance bias additive huber stations"),
        (["analysis.method=e3dvar"], "balance bias additive huber stations"),
        (["analysis.method=3dvar", "ensemble.size=1"], "balance bias huber stations"),
        (["analysis.method=4dvar", "ensemble.size=1"], "huber stations"),
        (["analysis.method=none"], ""),
        (["interval=1h"], "additive huber stations"),
        (["analysis.balance=none", "analysis.model_bias=null", "observations.huber=null"], "additive stations"),
        (["defaults=fixed"], ""),
        (["model=lorenz96"], ""),
        (["observations.sources=[]", "twin={}"], ""),
    ],
)
def test_a_plain_file_gets_each_remedy_that_its_method_can_use(changes, expected, file):
    assert remedies(load_experiment(file, changes)) == set(expected.split())


def test_errors_and_lengths_follow_the_spacing_and_the_users_own_values_stand(file):
    coarse, fine = (load_experiment(file, [f"model.truncation={number}"]) for number in (21, 63))  # 3 times as fine
    assert coarse.observations.representativeness["u"] / fine.observations.representativeness["u"] == pytest.approx(
        3 ** (1 / 3), rel=0.05
    )
    assert coarse.observations.thinning.horizontal_km / fine.observations.thinning.horizontal_km == pytest.approx(
        3, 0.05
    )
    assert coarse.analysis.localization.sigma_km > 1.4 * fine.analysis.localization.sigma_km
    own = load_experiment(file, ["observations.representativeness={t: 2}", "observations.thinning.vertical_hpa=80"])
    assert own.observations.representativeness == {"t": 2}
    assert (own.observations.thinning.vertical_hpa, own.observations.thinning.horizontal_km) == (80, 200)


def test_wrf_is_observed_up_to_its_own_top_and_uses_its_own_filter(sample_data, monkeypatch, tmp_path):
    monkeypatch.setenv("CYCLEDA_WRF_DIR", str(tmp_path))
    monkeypatch.setenv("CYCLEDA_SAMPLE_DATA", str(sample_data))
    example, bare = Path(__file__).parents[2] / "docs/examples/bob1991-wrf.yaml", "observations={sources: [{path: a}]}"
    bob = load_experiment(example, [bare])
    assert (bob.analysis.balance, bob.analysis.additive_inflation) == ("filter", None)
    alps = load_experiment(example, [bare, f"model.inputs={sample_data}/wrf_runs/swiss2023/wrfinput_d01"])
    assert 50 < alps.observations.top_hpa < 60 < 100 < bob.observations.top_hpa < 120  # lids at 50 and 100 hPa
    assert alps.observations.representativeness["u"] < bob.observations.representativeness["u"] / 2


def test_check_prints_what_was_chosen_as_a_file_would_have_it(file, command):
    shown = command("check", file, "--set=analysis.rtps=0.5").out
    chosen = yaml.safe_load("\n".join(line.split(None, 1)[1] for line in shown.splitlines() if "chosen" in line))
    assert chosen["analysis.balance"] == "iau" and "analysis.rtps" not in chosen
    spelt = [
        f"{key}={yaml.safe_dump(value, default_flow_style=True).removesuffix(chr(10) + '...' + chr(10))}"
        for key, value in chosen.items()
    ]
    fixed = load_experiment(file, ["defaults=fixed", "analysis.rtps=0.5", *spelt])
    assert not scientific_differences(fixed, load_experiment(file, ["analysis.rtps=0.5"]))


def stored_run(folder, file, *overrides):
    folder.mkdir(parents=True)
    record_experiment(folder, load_experiment(file, overrides))
    return folder


def test_a_run_that_was_made_with_other_defaults_resumes_with_its_own(file, tmp_path):
    run = stored_run(tmp_path / "run", file, "defaults=fixed", "analysis.rtps=0.7", "retention.keep_cycles=3")
    with pytest.warns(InputWarning, match="it leaves out .*analysis.rtps"):
        resumed = load_settings(file, ["cycles=9"], partial(recorded_settings, run))
    require_compatible(run, resumed)
    assert (remedies(resumed), resumed.analysis.rtps, resumed.observations.top_hpa) == (set(), 0.7, 100)
    assert (resumed.cycles, resumed.retention.keep_cycles) == (9, None)
    assert not scientific_differences(experiment_of(run), load_experiment(run / "experiment.yaml"))


def test_a_new_run_resumes_in_silence_and_a_setting_that_is_changed_is_still_refused(file, tmp_path, command, recwarn):
    run = stored_run(tmp_path / "run", file)
    assert load_settings(file, [], partial(recorded_settings, run)) == load_experiment(file) and not recwarn
    refused = command("run", file, "--out", run, "--set=analysis.balance=filter")
    assert refused.code == 2 and "analysis.balance was " in refused.err


@pytest.mark.filterwarnings("ignore::cycleda.base.errors.InputWarning")
def test_the_new_seeds_and_streams_of_an_older_set_keep_its_settings(file, tmp_path):
    stored_run(tmp_path / "set/old/seed-1", file, "defaults=fixed")
    record_set(tmp_path / "set", {"old": {}}, [1])
    recorded = partial(recorded_settings, tmp_path / "set")
    file.write_text(PLAIN + "seeds: [1, 2]\nvariants: {old: {}, new: {}}\n")
    experiments = load_settings(file, [], recorded).experiments
    assert not remedies(experiments["old", 2]) and remedies(experiments["new", 1])
    file.write_text(PLAIN + "streams: {length: 6h, spin_up: 6h}\n")
    assert [remedies(stream) for stream in load_settings(file, [], recorded).experiments.values()] == [set(), set()]
