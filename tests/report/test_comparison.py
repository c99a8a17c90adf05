"""`cycleda compare`, and the numbers of the report."""

import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import yaml

from cycleda.grids.sphere import GlobalGrid
from cycleda.report.pooling import monthly_totals
from cycleda.store.provenance import read_table
from cycleda.store.results import read_scores
from cycleda.verification.summary import pool_scores
from cycleda.verification.zonal_means import ZonalMeans

WHOLE = "platform.isna() and region.isna() and level_hpa.isna()"


def run_compare(command, *arguments):
    done = command("compare", *arguments, "--csv")
    assert done.code == 0, done.err
    return pd.read_csv(io.StringIO(done.out)).query(WHOLE).set_index(["source", "against", "score"]).sort_index()


def test_a_sets_variants_are_paired_by_seed_and_pooled(toy, command):
    variants = {"blind": {"analysis": {"method": "none"}}, "filter": {"ensemble": {"size": 5}}}
    toy.file.write_text(yaml.safe_dump(toy.settings | {"cycles": 7, "seeds": [1, 2], "variants": variants}))
    assert command(*toy.arguments()).code == 0
    row = run_compare(command, toy.run, "--spin-up", "2").loc["analysis", "truth", "rmse"]
    for column, variant in (("reference", "blind"), ("value", "filter")):
        late = pd.concat(
            read_scores(toy.run / variant / f"seed-{seed}").query("source == 'analysis' and against == 'truth'")[2:]
            for seed in (1, 2)
        )
        assert row[column] == pytest.approx(pool_scores(late, ["source"])["rmse"].item())
    assert (row["run"], row["count"]) == ("filter", 2 * 5 * 40)
    assert row["low"] < row["difference"] < row["high"]
    assert row["difference"] == pytest.approx(row["value"] - row["reference"])
    shown = command("compare", toy.run, "--spin-up", "2")
    assert "The reference is blind. 5 cycles of each of 2 seeds" in shown.out
    assert (toy.run / "comparison/figures/scorecard-1.pdf").read_bytes().startswith(b"%PDF")
    assert "lower --spin-up" in command("compare", toy.run, "--spin-up", "7").err


def test_runs_are_compared_on_the_observations_that_they_share(toy, command, tmp_path):
    forecasts, other = "verification.forecasts={length: 6h}", tmp_path / "=other"
    command(*toy.arguments(forecasts))
    command(*toy.arguments(forecasts, "observations.block=[S000*]", out=other))
    table = run_compare(command, toy.run, other, "--spin-up", "2")
    ours, theirs = (read_table(run / "cycles/2000010112/feedback.nc") for run in (toy.run, other))
    shared = (ours["flag"] == "assimilated") & (theirs["flag"] == "assimilated")
    assert 0 < shared.sum() < (ours["flag"] == "assimilated").sum()
    row = table.loc["background", "assimilated", "rmse"]
    assert [row["reference"], row["value"]] == pytest.approx(
        [np.sqrt((each["o_minus_b"][shared] ** 2).mean()) for each in (ours, theirs)]
    )
    assert (row["run"], row["count"]) == ("'=other", shared.sum())
    assert table.loc[("forecast", "assimilated", "rmse"), "count"] == shared.sum()

    command(*toy.arguments("verification.box={west: 0, east: 90}"))
    for arguments, said in (
        ((toy.run, other), "verification.box is not that of"),
        ((toy.run,), "nothing to compare"),
        ((toy.run, toy.run), "named twice"),
        ((toy.run, tmp_path), "not a run directory"),
    ):
        refused = command("compare", *arguments)
        assert (refused.code, said in refused.err) == (2, True)


def test_a_zonal_section_is_the_root_mean_square_along_the_circle_and_over_cycles():
    grid = GlobalGrid.gaussian(4)
    axes = {"level": [0.5], "latitude": grid.latitude, "longitude": grid.longitude}
    truth, sections = xr.Dataset({"t": (list(axes), np.zeros((1, 4, 8)))}, axes), ZonalMeans()
    wave = truth["t"] + truth["latitude"] * np.cos(np.radians(truth["longitude"]))
    for size in (1, 7):
        sections.add(xr.Dataset({"t": size * wave, "t_spread": truth["t"] + size}), truth)
    np.testing.assert_allclose(sections.table()[["rmse", "spread"]].T, [5 * np.abs(grid.latitude) / 2**0.5, [5] * 4])


def test_the_rain_before_midnight_belongs_to_the_old_month():
    ends = pd.date_range("2001-02-01", "2001-03-01", freq="6h", tz="UTC")
    labels = {"source": "background", "lead_hours": 6.0, "against": "truth"}
    months = monthly_totals(
        pd.DataFrame({"cycle": ends, "weight": 10.0, "forecast": 5.0, "observed": 20.0} | labels), pd.Timedelta("6h")
    )
    assert months["month"].tolist() == ["2001-01", "2001-02"]
    np.testing.assert_allclose(months[["coverage", "forecast", "observed"]], [[1 / 124, 0.5, 2], [1, 56, 224]])


def test_a_run_of_one_member_has_errors_but_no_ensemble_scores(toy, command, tmp_path):
    lone, both = tmp_path / "lone", "verification={forecasts: {length: 6h, ensemble: true}, ensemble_scores: true}"
    command(*toy.arguments(both, "cycles=2"))
    settings = both, "cycles=2", "ensemble.size=1", "analysis.method=3dvar", "perturbations.scheme=none"
    assert command(*toy.arguments(*settings, out=lone)).code == 0
    table = run_compare(command, toy.run, lone).xs("truth", level="against")["value"]
    assert table.xs("rmse", level="score").notna().tolist() == [True] * 3
    assert table.xs("spread", level="score").isna().all()
    assert "crps" not in table.index.get_level_values("score")
    refused = command(*toy.arguments(*settings, "verification.impact={}", out=lone))
    assert (refused.code, "it needs an ensemble" in refused.err) == (2, True)
