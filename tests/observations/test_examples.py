"""The examples on real observations, at a coarser resolution and with fewer members."""

import io
from pathlib import Path

import pandas as pd
import pytest

from cycleda.observations.qc.screening import flag_unsound
from cycleda.store import provenance

EXAMPLES = Path(__file__).parents[2] / "docs" / "examples"


@pytest.fixture
def run(sample_data, tmp_path, monkeypatch, command):
    monkeypatch.setenv("CYCLEDA_SAMPLE_DATA", str(sample_data))

    def scores_and_feedback(example, *changes):
        overrides = [f"--set={item}" for item in ("executor.kind=inline", "model.truncation=21", *changes)]
        outcome = command("run", EXAMPLES / example, "--out", tmp_path / "run", *overrides)
        assert outcome.code == 0, outcome.err
        scores = pd.read_csv(io.StringIO(command("scores", tmp_path / "run", "--csv").out))
        withheld = scores[(scores["against"] == "withheld") & scores["level_hpa"].isna()]
        feedback = pd.concat(map(provenance.read_table, sorted(tmp_path.glob("run/cycles/*/feedback.nc"))))
        return withheld.pivot_table("rmse", "variable", "source"), feedback

    return scores_and_feedback


def test_one_cycle_of_prepbufr_comes_closer_to_withheld_stations(run):
    rmse, feedback = run("prepbufr2020.yaml", "ensemble.size=6")
    assert (rmse["analysis"] / rmse["background"])[["u", "v", "t", "ps"]].max() < 0.9
    used, withheld = (feedback[feedback["flag"] == flag] for flag in ("assimilated", "withheld"))
    assert set(used["platform"]) == {"sonde", "pilot", "synop", "aircraft"}
    assert not set(used["station"]) & set(withheld["station"])
    # Climate alone misses real pressure by about 10 hPa. A ground that is not the model's doubles that.
    assert rmse.loc["ps", "background"] < 1500


def test_bob_uses_surface_pressure_and_flags_what_is_wrong(run):
    rmse, feedback = run("bob1991.yaml", "ensemble.size=6", "start=1991081912", "cycles=1")
    assert (rmse["analysis"] / rmse["background"])[["u", "v", "t"]].max() < 1
    surface = feedback[feedback["platform"] == "metar"]
    assert set(surface.loc[surface["flag"] == "assimilated", "variable"]) <= {"ps", "mslp"}
    assert ((surface["flag"] == "assimilated") & (surface["variable"] == "ps")).sum() > 30
    nowhere = surface[(surface["latitude"] == 0) & (surface["longitude"] == 0)]
    too_hot = surface[(surface["variable"] == "t") & (surface["value"] > 340.9)]  # 154 F
    assert set(nowhere["flag"]) == set(too_hot["flag"]) == {"null_position"}
    assert set(flag_unsound(too_hot.assign(latitude=40.0, flag="ok"))["flag"]) == {"range"}
