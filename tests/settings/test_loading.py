from datetime import UTC, datetime, timedelta

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from cycleda import InputError
from cycleda.base.times import fill_template, format_duration, parse_duration
from cycleda.settings import kinds, plain_yaml
from cycleda.settings.experiment import Experiment
from cycleda.settings.loading import load_experiment, read_settings, scientific_differences
from cycleda.settings.sets import ExperimentSet
from cycleda.settings.templates import describe_templates, template_path

SMALL = "start: 2020-01-01T06:00\ncycles: 2\nmodel: lorenz96\ntwin: {}\n"


@pytest.fixture
def load(tmp_path):
    def loaded(content=SMALL, *overrides):
        (tmp_path / "my.yaml").write_bytes(content.encode() if isinstance(content, str) else content)
        return load_experiment(tmp_path / "my.yaml", overrides)

    return loaded


@pytest.mark.parametrize(
    "name", [name for name in describe_templates() if "model" in read_settings(template_path(name))]
)
def test_a_template_survives_being_stored_and_read_back(name, load):
    experiment = kinds.load_settings(template_path(name))
    experiment = next(iter(experiment.experiments.values())) if isinstance(experiment, ExperimentSet) else experiment
    again = load(yaml.safe_dump(experiment.resolved()))
    assert again.resolved() == experiment.resolved()
    assert scientific_differences(experiment, again) == []


@pytest.mark.parametrize(
    "spelling",
    [
        "2020010106",
        "202001010600",
        "2020-01-01 06:00:00",
        "2020-01-01T06Z",
        "2020-01-01T15:00+09:00",
        "2020/01/01 06:00 UTC",
    ],
)
def test_times_read_the_same_in_any_spelling(load, spelling):
    assert load(SMALL, f"start={spelling}").start == datetime(2020, 1, 1, 6, tzinfo=UTC)


def test_yaml_has_no_surprises(load):
    experiment = load(
        SMALL + "name: no\nanalysis: {method: LETKF, localization: {sigma_km: 1e3}}\nseed: 010\n"
        "observations: {withhold: {stations: [0076, NO, 1e5, '06:00']}}"
    )
    assert (experiment.name, experiment.seed, experiment.analysis.localization.sigma_km) == ("no", 10, 1000)
    assert experiment.observations.withhold.stations == ("0076", "NO", "1e5", "06:00")


def test_tabs_within_a_line_pasted_spaces_and_merges_read_as_meant(load):
    clean = load(SMALL + "ensemble:\n  size: 5\n  minimum: 3\n")
    assert load(SMALL + "ensemble:\t# members\n  size:\t5\t\n  minimum: 3\n") == clean
    assert load(SMALL + "ensemble:\u00a0\n\u00a0 size:\u00a05\u00a0# all\n \u00a0minimum: 3\n") == clean
    assert load(SMALL + "ensemble: {<<: [{size: 5}, {size: 9, minimum: 2}], minimum: 3}") == clean


def test_only_a_written_null_goes_on_up_to_the_present(load):
    assert load(SMALL.replace("cycles: 2", "cycles: null")).cycles is load(SMALL, "cycles=~").cycles is None
    for blank in ([SMALL.replace("cycles: 2", "cycles:  # how many?")], [SMALL, "cycles="]):
        with pytest.raises(InputError, match="cycles: it is blank"):
            load(*blank)


def test_set_can_begin_a_list_and_add_to_it(load):
    added = ("twin=null", "observations.sources.0.path=/a.csv", "observations.sources.1={path: /b.csv}")
    assert [source.path for source in load(SMALL, *added).observations.sources] == ["/a.csv", "/b.csv"]
    with pytest.raises(InputError, match="has no part"):
        load(SMALL, *added, "observations.sources.3.path=/d.csv")


def test_a_path_is_no_format_string():
    time = datetime(2020, 1, 2, tzinfo=UTC)
    assert fill_template("{time.__class__}/{0}/{time!r}/{time:%Y}", time) == "{time.__class__}/{0}/{time!r}/2020"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_a_file_reads_the_same_however_it_was_saved(load, encoding):
    text = SMALL + "name: Año\n"
    assert load(text.replace("\n", "\r\n").encode(encoding)) == load(text)


@pytest.mark.parametrize(
    ("override", "said"),
    [
        ("ensembel.size=3", "ensembel: unknown key. Did you mean 'ensemble'?"),
        ("analysis.localization.sigma=3", "analysis.localization.sigma: unknown key. Did you mean 'sigma_km'?"),
        ("model.forcin=3", "model.forcin: unknown key. Did you mean 'forcing'?"),
        ("twin.model.forcin=3", "twin.model.forcin: unknown key. Did you mean 'forcing'?"),
        ("twin.model.size=30", "twin.model.size: every run must be on the members' grid"),
        ("model.kind=lorenz", "model.kind: there is no model 'lorenz'. Did you mean 'lorenz96'?"),
        ("analysis.method=letfk", "analysis.method: there is no analysis method 'letfk'. Did you mean 'letkf'?"),
        ("executor.kind=slrum", "executor.kind: 'slrum' is not a choice. Did you mean 'slurm'?"),
        ("ensemble.size=1", "ensemble.size: letkf needs at least 2 members."),
        ("ensemble.size=many", "ensemble.size: it should be a whole number, not 'many'."),
        ("ensemble.size=1000000", "ensemble.size: it should be less than or equal to 2000"),
        ("ensemble.minimum=21", "ensemble.minimum: it is more than the 20 members"),
        ("ensemble=20", "ensemble: it should be a group"),
        ("analysis.rtps=0,5", "analysis.rtps: it should be a number, with a point"),
        ("analysis.rtps=nan", "analysis.rtps: it should be a finite number"),
        ("interval=6", "interval: '6' is not a duration"),
        ("interval=06:00", "interval: '06:00' is not a duration"),
        ("interval=3h", "interval: 3h is not a whole number of the model's 6h steps"),
        ("start=2020-01-01T07:00", "off the 6h grid of cycles. Use 2020-01-01T06:00:00Z or 2020-01-01T12:00:00Z"),
        ("start=01/02/2020", "start: '01/02/2020' is not a time"),
        ("twin=null", "observations.sources: there is nothing to assimilate"),
        ("twin.errors={temperature: 1}", "twin.errors.temperature: there is no such variable"),
        ("schedule.delay=4h", "schedule.delay: it is later than schedule.cut_off"),
        ("executor.slurm.partition=a b", "executor.slurm.partition: it should"),
        ("cycles.x=1", "'cycles' has no part 'x'"),
        ("cycles", "write it as KEY=VALUE"),
    ],
)
def test_a_mistake_gets_one_line_that_names_the_key(load, override, said):
    with pytest.raises(InputError) as raised:
        load(SMALL, override)
    assert said in str(raised.value)
    assert "\n" not in str(raised.value)


BOMB = "a: &a [x, x, x, x, x, x, x, x, x]\n" + "".join(
    f"{new}: &{new} [{', '.join([f'*{old}'] * 9)}]\n" for old, new in zip("abcdefghi", "bcdefghij", strict=True)
)


@pytest.mark.parametrize(
    ("content", "said"),
    [
        (SMALL + "cycles: 3\n", "line 5: the key 'cycles' appears twice"),
        (SMALL + "ensemble:\n\tsize: 3\n", "line 6: not valid YAML"),
        ("", "holds no 'key: value' settings"),
        ("cycles: 1\nmodel: lorenz96", "start: it is missing"),
        ("a: &a [*a]", "levels"),
        (BOMB, "expands to more than"),
        ("#" * 1_000_001, "at most 1 MB"),
        (SMALL + "seed: !!python/object/apply:os.getpid []", "line 5: tags such as !!python/object/apply"),
        ("a: " + "[" * 900_000, "levels"),
        ("a: [" + "b," * 490_000 + "]", "expands to more than"),
        (SMALL + "name: !include other.yaml", "tags such as !include"),
    ],
    ids=range(11),
)
def test_a_bad_file_is_named(load, content, said):
    with pytest.raises(InputError, match=r"my\.yaml") as raised:
        load(content)
    assert said in str(raised.value)


def test_source_paths_follow_the_file_and_the_environment(load, tmp_path, monkeypatch):
    monkeypatch.setenv("ARCHIVE", "/archive")
    paths = ["obs/a.csv", "${ARCHIVE}/b.csv", "${NOT_SET_ANYWHERE:-../up}/{time:%Y}.csv"]
    text = SMALL.replace(
        "twin: {}\n", yaml.safe_dump({"observations": {"sources": [{"path": path} for path in paths]}})
    )
    assert [source.path for source in load(text).observations.sources] == [
        f"{tmp_path}/obs/a.csv",
        "/archive/b.csv",
        f"{tmp_path.parent}/up/{{time:%Y}}.csv",
    ]
    with pytest.raises(InputError, match="NOT_SET_ANYWHERE is not set"):
        load(text, "observations.sources.0.path=${NOT_SET_ANYWHERE}/a.csv")


def test_the_analysis_pool_inherits_what_it_leaves_unset(load):
    slurm = load(SMALL, "executor.slurm={account: ours, cores: 2, analysis: {cores: 32}}").executor.slurm
    assert (slurm.cores, slurm.analysis.cores, slurm.analysis.account) == (2, 32, "ours")


def test_only_scientific_settings_count_as_differences(load):
    operational = ("cycles=9", "executor.kind=slurm", "name=other", "ensemble.minimum=3", "retention.keep_cycles=2")
    assert scientific_differences(load(), load(SMALL, *operational)) == []
    assert scientific_differences(load(), load(SMALL, "analysis.rtps=0.5")) == ["analysis.rtps was 0.9 and is now 0.5"]


def test_every_setting_is_described():
    schema = Experiment.model_json_schema()
    sections = {"Experiment": schema, **schema["$defs"]}
    assert len(sections) > 10
    assert [
        f"{name}.{key}"
        for name, section in sections.items()
        for key, setting in section.get("properties", {}).items()
        if not sections.get(setting.get("$ref", "").split("/")[-1], setting).get("description")
    ] == []


@given(st.integers(0, 9_000_000))
def test_durations_round_trip(seconds):
    assert parse_duration(format_duration(timedelta(seconds=seconds))) == timedelta(seconds=seconds)


@given(st.text("ab:-[]{}&*<!?|>#'\" \n\t,1", max_size=30))
def test_any_text_is_read_or_refused(text):
    try:
        parsed = plain_yaml.parse(text, "name")
    except InputError as error:
        assert str(error).startswith("name")
    else:
        assert parsed is None or isinstance(parsed, str | list | dict)


def test_a_sources_reference_time_is_not_taken_for_seconds_since_1970(load):
    source = "{path: a.csv, reference_time: 2020110112}"
    (read,) = load(SMALL, "twin=null", f"observations.sources=[{source}]").observations.sources
    assert read.reference_time == datetime(2020, 11, 1, 12, tzinfo=UTC)
