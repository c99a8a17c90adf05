"""The estimates that are kept for each station, through whole runs and the command line."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from cycleda.store import provenance
from tests.cli.test_analyse import TABLE, analyse  # noqa: F401
from tests.support.runs import Toy, assert_same_values

# ruff: noqa: F811
STATIONS = {"huber": {}, "station_bias": {}, "station_weights": {}}


def read(path):
    return provenance.read_table(Path(path))


def make_toy(folder, **changes):
    """Its fourth cycle has no observations. P10 is always 40 too high."""
    observations = {"sources": [{"path": "all.csv"}], "withhold": {"stations": ["P3"]}} | STATIONS
    toy = Toy(folder, twin=None, cycles=5, observations=observations, **changes)
    lines = [
        f"2000-01-{1 + hour // 24:02}T{hour % 24:02}:00,0,{east},P{east},sonde,x,{2 + 40 * (east == 10)},3\n"
        for hour in (0, 6, 12, 24)
        for east in range(1, 21)
    ]
    (folder / "all.csv").write_text("time,latitude,longitude,station,platform,variable,value,error\n" + "".join(lines))
    return toy


@pytest.mark.system
def test_a_record_outlasts_a_resume_a_rerun_retention_and_a_cycle_without_observations(tmp_path, command):
    whole, broken = (make_toy(tmp_path / name, retention={"keep_cycles": 2}) for name in "ab")
    assert command(*whole.arguments()).code == 0
    assert command(*broken.arguments("cycles=3")).code == 0
    (broken.run / "cycles/2000010112/station_weights.nc").unlink()
    assert command(*broken.arguments()).code == 0
    assert command("rerun", broken.run, "--cycle", "2000010200", "--from", "analysis").code == 0
    assert_same_values(whole.run, broken.run)

    before, after = (read(whole.run / f"cycles/{cycle}/station_weights.nc") for cycle in ("2000010112", "2000010118"))
    pd.testing.assert_frame_equal(before, after)
    weights = read(whole.run / "cycles/2000010200/feedback.nc").set_index("station")["station_weight"]
    assert weights["P10"] < 0.5 and np.isnan(weights["P3"]) and (weights.drop(["P3", "P10"]) == 1).all()
    assert "sonde P10 x 0." in (whole.run / "cycles/2000010200/cycle.log").read_text()
    robust, suspects = command("scores", whole.run).out.split("\n\n")[1:]
    assert "background robust" in robust and "P10" in suspects and len(suspects.splitlines()) == 3


@pytest.mark.system
def test_the_report_and_a_comparison_show_the_robust_scores_and_the_bad_stations(tmp_path, command):
    toy = make_toy(tmp_path)
    assert command(*toy.arguments()).code == command(*toy.arguments("seed=2", out=tmp_path / "other")).code == 0
    assert command("report", toy.run).code == 0
    assert pd.read_csv(toy.run / "report/data/suspects.csv")["station"].tolist() == ["P10"]
    scores = pd.read_csv(toy.run / "report/data/scores.csv").query("score == 'robust_rmse'")
    assert set(scores["against"]) == {"withheld"} and scores["value"].notna().all()
    assert 'id="robust"' in (toy.run / "report/index.html").read_text()
    assert "without the gross errors" in command("compare", toy.run, tmp_path / "other").out


def test_one_analysis_hands_its_biases_to_the_next_which_keeps_the_raw_values(analyse):
    table = TABLE[1:].assign(
        platform="synop",
        pressure=np.nan,
        height=np.nan,
        variable="t",
        value=272.0,
        station=[f"S{n}" for n in range(79)],
    )
    table.to_csv("obs.csv", index=False)
    free = {"observations__background_check_sigmas": "null", "observations__thinning__horizontal_km": 0}
    assert analyse(out="plain", **free).code == 0
    table = table.assign(value=read("plain/feedback.nc")["background"].to_numpy() + 3 * (table["station"] == "S4"))
    table.to_csv("obs.csv", index=False)
    assert analyse(out="first", observations__station_bias="{}", **free).code == 0
    assert analyse(out="next", observations__station_bias__path="first/station_bias.nc", **free).code == 0

    first, second = (read(f"{out}/feedback.nc") for out in ("first", "next"))
    np.testing.assert_allclose(second["value"], table["value"])
    np.testing.assert_allclose(second["o_minus_b"], second["value"] - second["station_bias"] - second["background"])
    assert second["station_bias"][4] > 1.5 and second["station_bias"].drop(4).abs().max() < 0.6
    moved = [(one["analysis"] - one["background"])[4] for one in (first, second)]
    assert abs(moved[1]) < 0.6 * moved[0]

    for path in ("first/feedback.nc", "nowhere.nc", "obs.csv"):
        refused = analyse(out="third", observations__station_bias__path=path)
        assert refused.code == 2 and "Name the station_bias.nc" in refused.err
