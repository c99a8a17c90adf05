"""4D-Var in the ordinary cycle."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd
import pytest

from cycleda.analysis.covariance.training import train
from cycleda.base import netcdf
from cycleda.models.lorenz96 import Lorenz96
from cycleda.perturbations.tendencies import Perturbations
from cycleda.store import provenance
from cycleda.store.run import Cycle
from tests.support.runs import Toy, output_bytes, rewritten_files, write_stamps

START, HOUR = datetime(2000, 1, 1, tzinfo=UTC), timedelta(hours=1)
DAY = 24 * HOUR


def ring(folder, window="24h", **changes):
    settings = {
        "interval": "24h",
        "model": {"kind": "lorenz96"},
        "ensemble": {"size": 1},
        "perturbations": {"scheme": "none"},
        "twin": {"sites": None, "every": "6h"},
        "observations": {"thinning": {"horizontal_km": 0}},
        "analysis": {"method": "4dvar", "window": window, "minimization": {"outer_loops": 3}},
    }
    settings["analysis"]["covariance"] = {"path": "b.nc", "follow_departures": True}
    samples = 0.4 * np.random.default_rng(0).standard_normal((20, 1, 40))
    (folder / "b.nc").write_bytes(netcdf.encode(train(samples, Lorenz96().example(), "univariate")))
    return Toy(folder, **settings | changes)


def cycle_of(toy, index):
    return Cycle(toy.run, START + index * DAY)


def assimilated(toy, cycles):
    table = pd.concat(provenance.read_table(cycle_of(toy, index).files.feedback) for index in range(cycles))
    return table[table["flag"] == "assimilated"]


def advanced(path, span):
    return Lorenz96().forecast(provenance.read(path), START, [span], Perturbations())[0]["x"].values


@pytest.mark.parametrize(("hours", "times"), [(12, 18), (24, 25), (48, 25)])
def test_it_finds_the_truth_and_uses_each_value_once_at_its_own_time(tmp_path, command, hours, times):
    toy = ring(tmp_path, f"{hours}h", cycles=6)
    assert (done := command(*toy.arguments())).code == 0, done.err
    used, last = assimilated(toy, 6), cycle_of(toy, 5)
    assert used["time"].nunique() == times and not used.duplicated(["time", "station"]).any()

    analysis = provenance.read(last.files.member("analysis", 1))["x"].values
    assert np.std(analysis - provenance.read(last.files.truth)["x"].values) < 0.6  # of errors of 1
    np.testing.assert_allclose(advanced(last.files.window_start, hours * HOUR), analysis)
    rows = used[used["time"] == last.time - 6 * HOUR]
    np.testing.assert_allclose(rows["analysis"], advanced(last.files.window_start, (hours - 6) * HOUR))
    np.testing.assert_allclose(rows["background"], advanced(last.origin(1), 18 * HOUR))
    assert np.std(rows["value"] - advanced(last.previous.files.truth, 18 * HOUR)) == pytest.approx(1, abs=0.3)
    assert provenance.read_table(last.files.minimization)["outer_loop"].max() > 1


def test_a_lost_start_of_a_sliding_window_is_made_again_alike(tmp_path, command):
    toy = ring(tmp_path, "72h", cycles=4, ensemble={"size": 3}, observations={"withhold": {"fraction": 0.2}})
    assert (done := command(*toy.arguments())).code == 0, done.err
    content, stamps = output_bytes(toy.run), write_stamps(toy.run)
    cycle_of(toy, 2).files.window_start.unlink()
    assert command(*toy.arguments()).code == 0
    assert output_bytes(toy.run) == content and {name.split("/")[1] for name in rewritten_files(toy.run, stamps)} == {
        "2000010300"
    }


@pytest.mark.parametrize("name", ["all.csv", "{time:%d}.csv"])
def test_files_centred_on_the_cycles_serve_windows_that_end_at_them(tmp_path, command, name):
    times = pd.date_range(START - 12 * HOUR, START + 57 * HOUR, freq="3h")
    table = pd.DataFrame({"time": times, "latitude": 0, "longitude": 9, "station": "A", "variable": "x", "value": 2})
    for path, rows in table.assign(error=3).groupby(lambda row: name.format(time=(times[row] + 12 * HOUR).floor("D"))):
        rows.to_csv(tmp_path / path, index=False)
    observations = {"sources": [{"path": name, "platform": "sonde"}], "thinning": {"horizontal_km": 0}}
    toy = ring(tmp_path, twin=None, observations=observations | {"background_check_sigmas": None})
    assert (done := command(*toy.arguments())).code == 0, done.err
    assert list(assimilated(toy, 3)["time"]) == list(times[times <= START + 2 * DAY])


def test_a_fixed_budget_is_reported_and_the_run_can_be_tuned(tmp_path, command):
    toy = ring(tmp_path, cycles=2)
    budget = "analysis.minimization={max_iterations: 2, when_unconverged: continue}"
    assert (done := command(*toy.arguments(budget))).code == 0, done.err
    assert "WARNING The minimization did not converge: after 2 iterations" in cycle_of(toy, 1).files.log.read_text()
    assert (done := command("tune", toy.run, "--iterations", 2)).code == 0, done.err
    assert command("check", toy.run / "tuning/tuned.yaml").code == 0


def test_a_twin_is_observed_through_a_centred_window_too(tmp_path, command):
    toy = ring(tmp_path, cycles=1, analysis={"method": "none"})
    assert (done := command(*toy.arguments())).code == 0, done.err
    table = provenance.read_table(cycle_of(toy, 0).files.observations)
    assert sorted(set(table["time"])) == [START + hours * HOUR for hours in (-12, -6, 0, 6)]


@pytest.mark.parametrize(
    ("change", "key", "cause"),
    [
        ("analysis.window=7h", "analysis.window", "whole number of the model's 6h steps"),
        ("analysis.window=30h", "analysis.window", "whole number of the 1d between cycles"),
        ("analysis.window=300d", "analysis.window", "up to 100"),
        ("observations.window=6h", "observations.window", "analysis.window"),
        ("twin.every=4h", "twin.every", "whole number of the model's 6h steps"),
    ],
)
def test_what_cannot_work_is_refused_by_key(tmp_path, command, change, key, cause):
    toy = ring(tmp_path)
    refused = command(*toy.arguments(change))
    assert refused.code == 2 and key in refused.err and cause in refused.err and not toy.run.exists()


def test_a_model_without_derivatives_is_refused(tmp_path, command, monkeypatch):
    monkeypatch.delattr(Lorenz96, "linearized")
    refused = command(*ring(tmp_path).arguments())
    assert refused.code == 2 and "analysis.method" in refused.err and "cannot be linearized" in refused.err
