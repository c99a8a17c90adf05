"""Skill at withheld Iberian gauges: every method is tuned on the winters to 1990, and verified on the later ones."""

import os
import sys
from datetime import date, timedelta
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.targets import Target, conclude
from cycleda.base.errors import InputError
from cycleda.cli.tables import print_table
from cycleda.observations.table import OK
from cycleda.precipitation.background import load_background
from cycleda.precipitation.day import DailyAnalysis
from cycleda.precipitation.gauges.days import read_gauge_days
from cycleda.precipitation.methods import estimate_precipitation
from cycleda.precipitation.scores import compute_gains, score_table
from cycleda.precipitation.settings import BackgroundSettings, GaugeSource, MethodSettings, QualitySettings

IBERIA = Path(os.environ.get("CYCLEDA_SAMPLE_DATA", Path(__file__).parents[2] / "shared/data")) / "precip/iberia"
BEYOND_KM = 30  # many cities have two gauges
TUNED_ON = ("rmsd", "mad", "monthly_rmsd", "monthly_mad")
# The floor and the goal of the gain over OI, in %. The goals are the paper's.
GAINS = {"rmsd": (2.9, 14.8), "mad": (11.1, 11.0), "monthly_rmsd": (4.6, 14.8), "monthly_mad": (10.4, 11.0)}

GAUGES, LENGTHS = (5, 10, 16, 24, 32), (75, 150, 300, 600, 1200, 2400, 4800)
NOISES = (0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.4)
CHOICES = {
    "hybrid": {
        "gauges": GAUGES,
        "ensemble_weight": (0.1, 0.3, 0.5, 0.7, 0.9),
        "length_km": LENGTHS,
        "noise": NOISES,
        "least_spread": (0.25, 0.5, 1, 2, 4),
        "variance_share": (0, 0.25, 0.5, 0.75, 1),
    },
    "oi": {"gauges": GAUGES, "length_km": LENGTHS, "noise": NOISES, "ratio_power": (0, 0.25, 0.5, 0.75, 1)},
    "idw": {"gauges": GAUGES, "power": (1, 1.5, 2, 2.5, 3, 4)},
    "letkf": {"gauges": GAUGES, "error_factor": (0.5, 1, 2, 4, 8)},
}


class Winters:
    def __init__(self, first: date, last: date) -> None:
        archive = BackgroundSettings(archive=(str(IBERIA / "racmo22e_0.44deg_djf_1983-2002.nc"),))
        table, stations = (str(IBERIA / name) for name in ("aemet_daily_precip_1979-2010.csv.gz", "aemet_stations.csv"))
        days, quality = [day for day in pd.date_range(first, last).date if day.month in (12, 1, 2)], QualitySettings()
        self.gauges, tables = [], []
        for day, rows in read_gauge_days(
            [GaugeSource(path=table, stations=stations)], days, timedelta(1), quality.maximum_mm
        ):
            checked = DailyAnalysis.checked(load_background(archive, day, None), rows, quality)
            self.gauges.append(checked.gauges)
            tables.append(checked.table.assign(day=pd.Timestamp(day)))
        every = pd.concat(tables, ignore_index=True)
        self.rows = every[every["flag"] == OK].reset_index(drop=True)
        print(f"{first} to {last}: {len(days):,} days, {every['flag'].value_counts().to_dict()}", flush=True)

    def estimates(self, label: str, method: str, options: dict) -> pd.DataFrame:
        settings = MethodSettings.model_validate({method: options})
        days = [
            estimate_precipitation(method, settings, day, day.members, day.positions, BEYOND_KM)[:3]
            for day in self.gauges
        ]
        return pd.DataFrame(np.hstack(days).T, columns=[label, f"{label}_lower", f"{label}_upper"])


def tune(winters: Winters, method: str) -> dict:
    """From the defaults, step one setting at a time for as long as the four scores' geometric mean falls by 0.05 %."""

    @cache
    def cost(*values: float) -> float:
        rows = winters.rows.join(winters.estimates(method, method, dict(zip(CHOICES[method], values, strict=True))))
        return float(np.log(score_table(rows, [method]).loc[0, list(TUNED_ON)].to_numpy(float)).mean())

    best, before = {key: getattr(getattr(MethodSettings(), method), key) for key in CHOICES[method]}, None
    while best != before:
        before = best
        for key, values in CHOICES[method].items():
            at = values.index(best[key])
            trials = [best | {key: value} for value in values[max(at - 1, 0) : at + 2]]
            trial = min(trials, key=lambda options: cost(*options.values()))
            best = trial if cost(*trial.values()) < cost(*best.values()) - 5e-4 else best
    print(f"  {method}: {best}", flush=True)
    return best


def main() -> None:
    early = Winters(date(1982, 12, 1), date(1990, 12, 31))
    tuned = {method: tune(early, method) for method in CHOICES}
    runs = {method: (method, options) for method, options in tuned.items()} | {
        "letkf as published": ("letkf", {}),
        "oi of differences": ("oi", tuned["oi"] | {"ratio_power": 0}),
        "hybrid, gaussian": ("hybrid", tuned["hybrid"] | {"transform": "gaussian", "least_spread": 0.5}),
        "hybrid, no transform": ("hybrid", tuned["hybrid"] | {"transform": "none"}),
        "hybrid, distance only": ("hybrid", tuned["hybrid"] | {"ensemble_weight": 0}),
        "hybrid, 10 gauges": ("hybrid", tuned["hybrid"] | {"gauges": 10}),
        "hybrid, variance_share 1": ("hybrid", tuned["hybrid"] | {"variance_share": 1}),
    }
    winters = Winters(date(1991, 1, 1), date(2002, 2, 28))
    rows = pd.concat([winters.rows, *(winters.estimates(label, *run) for label, run in runs.items())], axis=1)
    scores, gained = score_table(rows, list(runs)), compute_gains(rows, "hybrid", "oi")
    for table in (scores, gained):
        print()
        print_table(list(table.columns), table.itertuples(index=False))
    print()
    ours, theirs = (scores.set_index("method").loc[name] for name in ("hybrid", "oi"))
    targets = [
        Target(f"{name}: % below OI's", 100 * (1 - ours[name] / theirs[name]), floor, goal, higher_is_better=True)
        for name, (floor, goal) in GAINS.items()
    ]
    tau = Target("tau less OI's", ours["tau"] - theirs["tau"], floor=0.007, goal=0, higher_is_better=True)
    conclude([*targets, tau])


if __name__ == "__main__":
    try:
        main()
    except InputError as error:
        sys.exit(f"{error} CYCLEDA_SAMPLE_DATA names the sample data.")
