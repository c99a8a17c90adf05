import numpy as np
import pandas as pd
import pytest
import xarray as xr

from cycleda.observations.qc.gross_check import find_gross_errors
from cycleda.observations.readers import read_observations
from cycleda.verification.cycle import score_cycle
from cycleda.verification.settings import VerificationSettings
from cycleda.verification.summary import robust_scores
from tests.observations.synthetic import rows

SURFACE = {"platform": "synop", "pressure": np.nan}


@pytest.mark.parametrize(
    ("report", "sound", "gross"),
    [
        ({"pressure": 6e4}, 283, 330),
        ({"pressure": 5e3}, 185, 275),
        ({"variable": "u", "pressure": 85000}, 70, 120),
        ({"variable": "ps", "height": 20} | SURFACE, 87000, 47300),  # the deepest typhoon's, and 540 hPa off
        ({"variable": "ps", "height": 3488} | SURFACE, 60000, 90000),  # on the Antarctic plateau
        ({"variable": "mslp"} | SURFACE, 108400, 1000),
        ({"variable": "q", "pressure": 3e4}, 2e-3, 0.02),
    ],
)
def test_a_lone_report_is_held_to_the_limits_of_its_level_or_elevation(report, sound, gross):
    assert find_gross_errors(rows(value=[sound, gross], latitude=[0, 50], **report)).tolist() == [False, True]


def line(values, spacing=0.5, **more):
    return rows(value=values, latitude=spacing * np.arange(len(values)), **SURFACE | {"variable": "mslp"} | more)


def test_neighbours_contradict_a_wrong_value_but_not_a_storm_or_a_mountain_or_a_far_island():
    calm = 101000 + 30.0 * np.arange(11)
    wrong = np.where(np.arange(11) == 5, 98000, calm)
    assert np.flatnonzero(find_gross_errors(line(wrong))).tolist() == [5]
    assert not find_gross_errors(line(wrong, spacing=6)).any()
    assert not find_gross_errors(line(101000 - 6000 * np.exp(-np.abs(np.arange(11) - 5) / 1.5))).any()
    height = np.where(np.arange(11) == 5, 3000, 0)
    assert not find_gross_errors(line(np.where(height, 70500, calm), variable="ps", height=height)).any()
    assert not find_gross_errors(line(290 - 0.007 * height, variable="t", height=height)).any()


@pytest.mark.filterwarnings("ignore::cycleda.base.accounting.InputNote")
def test_of_real_reports_it_trims_few_and_nothing_that_a_run_decides_matters(sample_data, tmp_path):
    reports = pd.read_csv(sample_data / "obs/global2019/surface.csv.gz", dtype=str, nrows=5000)
    reports.to_csv(tmp_path / "surface.csv", index=False)
    table = read_observations(tmp_path / "surface.csv").query("value > -150 and not pressure < 45000")
    gross = find_gross_errors(table)
    assert 0 < gross.mean() < 0.002
    tested = np.arange(len(table)) % 5 == 0
    other = pd.concat([table.assign(flag="thinned", error=9.0), table.assign(value=1.0, averaged=2.0)])[::-1]
    assert (find_gross_errors(other, np.tile(tested, 2)[::-1])[::-1][: len(table)] == gross & tested).all()


def test_the_robust_score_leaves_out_the_gross_values_and_counts_them():
    def score(value, background):
        table = rows(flag="withheld", value=value, pressure=6e4, latitude=20.0 * np.arange(len(value)))
        table = table.assign(background=background, background_spread=1.0)
        return score_cycle({"background": xr.Dataset()}, {"background": 6}, table, None, VerificationSettings())

    first, second = score([260.0, 330, 262], [263.0, 260, 258]), score([330.0], [260.0])
    old = second.assign(gross=np.nan, robust_rmse=np.nan)
    assert first.loc[0, ["count", "gross", "robust_rmse"]].tolist() == pytest.approx([3, 1, 12.5**0.5])
    (pooled,) = robust_scores(pd.concat([first, second, old])).to_dict("records")
    plain, robust = pytest.approx(((25 + 2 * 70**2) / 4) ** 0.5), pytest.approx(12.5**0.5)
    assert pooled == {"variable": "t", "unit": "K", "values": 4, "gross": 2, "background": plain} | {
        "background robust": robust
    }
    assert robust_scores(old).empty
