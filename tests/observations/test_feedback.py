from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cycleda.analysis import METHODS
from cycleda.analysis.base import Observed
from cycleda.analysis.settings import AnalysisSettings
from cycleda.base.errors import InputError
from cycleda.grids.fields import mean_and_spread
from cycleda.observations.operators.hofx import observe
from cycleda.observations.operators.precomputed import match_ensemble_size
from cycleda.observations.qc.background_check import check_against_background
from cycleda.observations.table import empty_table
from cycleda.verification.cycle import score_cycle
from tests.observations.synthetic import G, R, atmosphere, ensemble, rows, run_screening, settings

NAN = np.nan
RADIANCE = {"platform": "radiance", "variable": "brightnessTemperature_7", "value": 251, "error": 1}
MEMBERS = {"hofx_001": [249.0], "hofx_002": [250.0], "hofx_003": [251.0]}


def run_checks(table, background=None, members=None, **given):
    background = background or ensemble()
    mean = mean_and_spread(background)
    return check_against_background(
        run_screening(table, **given), partial(observe, background), mean, settings(**given), members=members
    )


def final_flags(*arguments, **given):
    return run_checks(*arguments, **given).flags.tolist()


def test_the_background_check_allows_for_the_error_and_the_spread():
    table = rows(latitude=[0, 20, 40], value=280 + 5 * np.sqrt(2) * np.array([0.99, 1.01, -1.01]))
    assert final_flags(table) == ["assimilated", "background", "background"]
    assert final_flags(table, background_check_sigmas=None) == ["assimilated"] * 3


def test_what_the_model_cannot_represent_says_why():
    table = rows(
        platform=["gauge", "sonde", "synop", "synop", "synop", "ship", "synop"],
        variable=["precip", "t", "t", "t", "ps", "mslp", "mslp"],
        value=[1, 280, 280, 280, 9e4, 1e5, 1e5],
        pressure=[NAN, 1e5, NAN, NAN, NAN, NAN, NAN],
        height=[NAN, NAN, 1290, 1310, NAN, NAN, 1000],
        latitude=np.arange(7) * 10 + 1,
        station=list("ABCDEFG"),
        error=2,
    )
    mountain = ensemble(orography=1000, ps=9e4)
    assert final_flags(table, mountain) == ["no_operator", "outside", "assimilated", *["terrain"] * 4]
    assert final_flags(table, mountain, terrain_gap_m=400)[3] == "assimilated"


def test_the_background_has_no_say_in_which_withheld_values_count():
    table = rows(value=[330, 280, 280, 280], pressure=[5e4, 1e5, 1.05e5, NAN], height=[NAN, NAN, NAN, -150])
    for ps in (9e4, 1.04e5):
        found = final_flags(table, ensemble(ps=ps), withhold={"fraction": 1})
        assert found == ["withheld", "withheld", "outside", "withheld"]


def cluster(values, **more):
    """Stations 30 km apart, which a background with a spread of 4 K cannot fault."""
    count = len(values)
    where = {"latitude": 40 + 0.3 * np.arange(count), "station": list("ABCDEFGH"[:count])}
    return rows(value=values, **where | more), ensemble((-4, 0, 4))


def test_buddies_reject_the_odd_one_out_but_not_a_shared_departure():
    values = [290, 290.5, 280, 289.5, 290.2]
    assert final_flags(*cluster(values)) == ["assimilated", "assimilated", "buddy", "assimilated", "assimilated"]
    assert final_flags(*cluster(values[::-1], longitude=[179.9, -179.9, 180, 179.9, -179.9])).count("buddy") == 1
    assert "buddy" not in final_flags(*cluster(values), buddy_check_sigmas=None)
    assert "buddy" not in final_flags(*cluster([290, 272, 280, 286, 275]))  # they all disagree


@pytest.mark.parametrize(
    ("more", "given"),
    [
        ({"latitude": [40, 40.3, 50, 40.6, 40.9]}, {}),
        ({"pressure": [5e4, 5e4, 3e4, 5e4, 5e4]}, {}),
        ({"station": list("AABAA")}, {}),
        ({}, {"withhold": {"stations": ["A", "B"]}}),
        ({}, {"withhold": {"stations": ["C"]}}),
    ],
)
def test_buddies_are_three_other_stations_nearby_and_never_withheld(more, given):
    assert "buddy" not in final_flags(*cluster([290, 290.5, 280, 289.5, 290.2], **more), **given)


def test_every_accepted_value_has_a_pressure_to_localize_by():
    table = rows(
        platform=["sonde", "synop", "synop", "pilot", "gpspw"],
        variable=["t", "t", "mslp", "u", "tpw"],
        pressure=[5e4, NAN, NAN, NAN, NAN],
        height=[NAN, 0, 0, 5000, 0],
        value=[280, 282, 1e5, 10, 10],
    )
    accepted, equivalents = run_checks(table, ensemble(q=1e-3)).accepted()
    assert equivalents.shape == (3, 5)
    assert_allclose(accepted["pressure"], [5e4, 1e5, 1e5, 1e5 * np.exp(-5000 * G / (R * 280)), 5e4], rtol=5e-3)


def test_feedback_keeps_every_row_with_its_fate_and_departures():
    table = rows(value=[282, 283, 300, NAN, 518, 282], station=list("ABCDEA"), latitude=[5, 15, 25, 35, 45, 5])
    comparison = run_checks(table, withhold={"stations": ["B"]})
    feedback = comparison.feedback(partial(observe, ensemble((0.5, 1, 1.5))), used=True)
    assert feedback["flag"].tolist() == ["assimilated", "withheld", "background", "missing", "range", "duplicate"]
    columns = ["o_minus_b", "o_minus_a", "background_spread", "analysis_spread"]
    assert_allclose(feedback[columns], [[2, 1, 1, 0.5], [3, 2, 1, 0.5], [20, 19, 1, 0.5], *[[NAN] * 4] * 3])
    assert comparison.accepted()[0]["station"].tolist() == ["A"]
    assert "assimilated" not in set(comparison.feedback(partial(observe, ensemble()), used=False)["flag"])


def test_a_cycle_without_observations_has_empty_feedback():
    assert run_checks(empty_table()).feedback(partial(observe, ensemble()), used=True).empty


def test_equivalents_from_elsewhere_give_the_kalman_update_and_a_nan_beside_them_does_no_harm():
    background = ensemble()
    radiance = rows(**RADIANCE, **MEMBERS, latitude=37.5, longitude=15, pressure=51000)
    comparison = run_checks(pd.concat([radiance, rows(value=NAN)], ignore_index=True), background)
    analysis = METHODS["letkf"](AnalysisSettings(rtps=0), None)(background, Observed(*comparison.accepted()))
    assert np.isfinite(analysis["t"]).all()
    assert analysis["t"].sel(level=0.51, latitude=37.5, longitude=15).mean() == pytest.approx(280 + 1 / (1 + 1))
    feedback = comparison.feedback(partial(observe, analysis), used=True)
    assert_allclose(feedback.loc[0, ["o_minus_b", "o_minus_a"]].tolist(), [1, NAN])


def test_equivalents_from_elsewhere_follow_the_surviving_members():
    table = pd.concat([rows(**RADIANCE, **MEMBERS | {"hofx_002": [NAN]}), rows()], ignore_index=True)
    assert_allclose(run_checks(table, ensemble((-1, 1)), members=[1, 3]).accepted()[1], [[249, 279], [251, 281]])
    assert final_flags(table) == ["outside", "assimilated"]
    with pytest.raises(InputError, match="lack hofx_004"):
        run_checks(table, ensemble((-1, 0, 1, 2)))


def test_another_ensembles_equivalents_are_refused_unless_an_operator_can_replace_them():
    assert "hofx_001" in match_ensemble_size(rows(**MEMBERS), 3, settings(), "file")
    assert "hofx_001" not in match_ensemble_size(rows(**MEMBERS), 2, settings(), "file")
    assert "hofx_001" not in match_ensemble_size(rows(**RADIANCE, **MEMBERS), 2, settings(variables=["t"]), "file")
    with pytest.raises(InputError, match=r"file: .* brightnessTemperature_7 for 3 members, but ensemble.size is 2"):
        match_ensemble_size(rows(**RADIANCE, **MEMBERS), 2, settings(), "file")


def test_scores_keep_surface_values_apart_and_leave_out_what_the_free_run_cannot_give():
    ours = rows(platform=["sonde", "synop"], value=[282, 290], pressure=[5e4, 1e5])
    comparison = run_checks(pd.concat([ours, rows(**RADIANCE, **MEMBERS)], ignore_index=True))
    feedback = comparison.feedback(partial(observe, ensemble()), used=True)
    estimates = {"background": atmosphere(), "free": atmosphere(t=279)}
    scores = score_cycle(estimates, dict.fromkeys(estimates, 6.0), feedback, None)
    overall = scores[scores["level_hpa"].isna()].set_index(["variable", "source"])["rmse"]
    assert set(scores["variable"]) == {"t", "t2m"} and set(scores["level_hpa"].dropna()) == {500}
    assert overall["t"].to_dict() == pytest.approx({"background": 2, "free": 3})
