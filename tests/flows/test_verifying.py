"""Long forecasts, ensemble scores and impact beside the cycles."""

import json
import threading
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
import xarray as xr

from cycleda.flows.cycling import cycles_flow, locked_run
from cycleda.flows.runtime.executors import Executor
from cycleda.models.lorenz96 import Lorenz96
from cycleda.perturbations.tendencies import Perturbations
from cycleda.settings.loading import load_experiment
from cycleda.settings.operations import ExecutorSettings
from cycleda.store.results import read_scores, read_tables
from tests.support.runs import output_bytes, rewritten_files, run_cycleda, wait_until, write_stamps

SINGLE = ("cycles=5", "verification.forecasts={length: 18h, every: 12h}")
EVERYTHING = (
    "cycles=5",
    "verification={forecasts: {length: 12h, ensemble: true}, ensemble_scores: true, impact: {lead: 12h}}",
)
LOCAL = ("executor.kind=local", "executor.workers=1")


def field(run, name):
    return xr.load_dataset(run / f"cycles/{name}.nc")


def leads(run):
    scores = read_scores(run).query("source == 'forecast' and against == 'truth'")
    return [(time.strftime("%d%H"), lead) for time, lead in zip(scores["cycle"], scores["lead_hours"], strict=True)]


def test_a_long_forecast_is_the_models_own_and_is_scored_when_its_time_comes(toy, command):
    assert command(*toy.arguments(*SINGLE)).code == 0
    assert leads(toy.run) == [("0106", 6), ("0112", 12), ("0118", 6), ("0118", 18), ("0200", 12)]
    start = field(toy.run, "2000010100/analysis/mean")
    (expected,) = Lorenz96().forecast(start, datetime(2000, 1, 1, tzinfo=UTC), [timedelta(hours=18)], Perturbations())
    error = expected["x"].values - field(toy.run, "2000010118/truth")["x"].values
    row = read_scores(toy.run).query("source == 'forecast' and against == 'truth' and lead_hours == 18").iloc[0]
    assert (row["rmse"], row["bias"]) == pytest.approx((np.sqrt((error**2).mean()), error.mean()))
    assert np.isnan(row["spread"])


def test_an_ensemble_forecast_begins_as_the_next_background(toy, command):
    command(*toy.arguments(*EVERYTHING))
    tables = read_tables(toy.run)
    first = tables["scores"].query("lead_hours == 6 and cycle > cycle.min() and source != 'free'")
    forecast, background = (first[first["source"] == source] for source in ("forecast", "background"))
    for column in ("count", "rmse", "spread"):
        np.testing.assert_allclose(forecast[column], background[column])

    members = np.stack([field(toy.run, f"2000010100/background/member_00{n}")["x"] for n in range(1, 7)])
    truth = field(toy.run, "2000010100/truth")["x"].values
    crps = np.abs(members - truth).mean() - np.abs(members[:, None] - members).mean() / 2
    assert tables["crps"].query("against == 'truth'")["crps"].iloc[0] == pytest.approx(crps)
    ranks = tables["ranks"].query("against == 'truth'")["cases"].iloc[:7]
    np.testing.assert_allclose(ranks, np.bincount((members < truth).sum(axis=0), minlength=7))
    assert len(tables["total"]) == 3
    assert not list(toy.run.rglob("carried"))


def test_settings_that_change_later_give_the_same_bytes_and_leave_the_analyses_alone(toy, command, tmp_path):
    changes = (*EVERYTHING, "verification.box={west: 0, east: 179}", "verification.regions={near: {west: 0, east: 89}}")
    command(*toy.arguments(*SINGLE))
    before = write_stamps(toy.run)
    assert command(*toy.arguments(*changes)).code == 0
    assert all(
        name.split("/")[2] in ("scores.nc", "forecast", "verification") for name in rewritten_files(toy.run, before)
    )
    command(*toy.arguments(*changes, out=tmp_path / "whole"))
    assert output_bytes(toy.run).items() >= output_bytes(tmp_path / "whole").items()
    scores = read_tables(toy.run)["scores"].query("against == 'truth'")
    assert set(zip(scores["region"], scores["count"], strict=True)) == {("", 20), ("near", 10)}
    assert (toy.states(), "already up to date" in command(*toy.arguments(*changes)).out) == (["done"] * 5, True)
    command(*toy.arguments("cycles=5"))
    assert leads(toy.run) == []


@pytest.mark.parametrize("name", ["forecast/2000010118/mean.nc", "verification/impact.nc"])
def test_a_lost_result_is_remade_and_nothing_else(toy, command, name):
    command(*toy.arguments(*EVERYTHING))
    whole, before = output_bytes(toy.run), write_stamps(toy.run)
    (toy.run / f"cycles/2000010112/{name}").unlink()
    assert toy.states()[2] == "damaged"
    assert command(*toy.arguments(*EVERYTHING)).code == 0
    assert (rewritten_files(toy.run, before), output_bytes(toy.run)) == ([f"cycles/2000010112/{name}"], whole)


def test_retention_waits_for_the_verification_also_when_each_cycle_is_a_start_of_its_own(toy, command, tmp_path):
    for count in range(1, 6):
        assert command(*toy.arguments(*EVERYTHING, f"cycles={count}", "retention.keep_cycles=1")).code == 0
    command(*toy.arguments(*EVERYTHING, out=tmp_path / "whole"))
    kept, whole = output_bytes(toy.run), output_bytes(tmp_path / "whole")
    assert kept.items() < whole.items()
    assert all("member_" in name for name in whole.keys() - kept.keys())
    assert not list(toy.run.glob("cycles/2000010100/forecast/*/member_*"))
    assert command(*toy.arguments(*EVERYTHING, "verification.box={west: 0, east: 179}")).code == 0
    assert read_tables(toy.run)["crps"].query("against == 'truth'")["count"].unique().tolist() == [20]


def test_a_failed_long_forecast_is_a_warning_and_a_rerun_tries_it_again(toy, command):
    command(*toy.arguments("cycles=1"))
    fault = toy.control / f"fault {float(field(toy.run, '2000010100/analysis/mean')['x'][0])!r}"
    fault.write_text(json.dumps(["nan", 1000]))
    assert command(*toy.arguments(*SINGLE)).code == 0
    assert leads(toy.run) == [("0118", 6), ("0200", 12)]
    assert "The long forecast failed: the forecast blew up" in command("status", toy.run).out
    fault.unlink()
    command("rerun", toy.run, "--cycle", "2000010100", "--from", "verification")
    command(*toy.arguments(*SINGLE))
    assert len(leads(toy.run)) == 5
    assert "Warning" not in command("status", toy.run).out


def test_a_fault_of_the_storage_fails_the_run_but_only_after_its_cycles(toy, command):
    command(*toy.arguments("cycles=1"))
    (toy.run / "cycles/2000010100/forecast").write_text("in the way")
    failed = command(*toy.arguments(*SINGLE))
    assert (failed.code, "verification of cycle 2000010100 failed" in failed.err) == (1, True)
    assert toy.states() == ["done"] * 5


@pytest.mark.parametrize(
    "change", ["forecasts.length=10h", "forecasts.every=9h", "impact.lead=3h", "neighbourhoods=[4]"]
)
def test_settings_that_do_not_suit_the_cycles_are_refused(toy, command, change):
    refused = command(*toy.arguments(f"verification.{change}"))
    assert (refused.code, f"verification.{change.split('=')[0]}" in refused.err, toy.calls()) == (2, True, [])


@pytest.mark.system
def test_under_prefect_the_bytes_are_the_same_and_health_is_shown(toy, server, command, tmp_path):
    sick = (*EVERYTHING, "analysis.rtps=0", "twin.model.forcing=30", "observations.background_check_sigmas=null")
    done = run_cycleda(*toy.arguments(*sick, *LOCAL), PREFECT_API_URL=server.url)
    assert done.returncode == 0, done.stderr
    command(*toy.arguments(*sick, out=tmp_path / "inline"))
    assert output_bytes(toy.run) == output_bytes(tmp_path / "inline")
    cycle_runs, beside = (
        [run for run in server.flow_runs(name) if run["parameters"]["run"] == str(toy.run)]
        for name in ("cycleda-cycle", "cycleda-verification")
    )
    assert [run["state_type"] for run in beside] == ["COMPLETED"] * 5
    (health,) = [one for one in server.of_flow_run("artifacts", cycle_runs[-1]) if one["key"].endswith("-health")]
    assert "diverging" in health["data"]


class Threads(Executor):
    """An executor in which the long forecasts wait to be let go."""

    def __init__(self, pool):
        super().__init__(ExecutorSettings())
        self.pool, self.let_go = pool, threading.Event()

    def submit(self, task, *arguments, **_):
        def call():
            assert task.name != "forecast from mean" or self.let_go.wait(60)
            return task.fn(*self.results(*arguments))

        return self.pool.submit(call)


def test_the_cycles_go_on_while_the_long_forecasts_are_stuck(toy):
    with ThreadPoolExecutor(12) as pool, locked_run(load_experiment(toy.file, SINGLE), toy.run):
        executor = Threads(pool)
        advancing = pool.submit(cycles_flow.fn, toy.run, 5, True, executor, lambda *_: None)
        wait_until(lambda: toy.states() == ["done"] * 5, 50)
        assert not list(toy.run.glob("cycles/*/forecast"))
        executor.let_go.set()
        advancing.result()
    assert len(leads(toy.run)) == 5
