"""Warnings by variable, on departures with planted faults and on a real twin."""

import json

import numpy as np
import pandas as pd
import pytest

from cycleda.observations.table import make_table
from cycleda.verification.cycle import count_flags
from cycleda.verification.health import find_episodes
from cycleda.verification.variable_health import pack, unpack
from cycleda.verification.variable_stats import summarise_departures, summarise_noise, summarise_skill
from tests.support.runs import Toy
from tests.verification.test_health import START

STEP = pd.Timedelta(hours=6)
SIZE = 120  # values of each kind in a cycle
KINDS = {"u": ("sonde", "u", 5e4), "high t": ("sonde", "t", 2.5e4), "low t": ("sonde", "t", 8.5e4)}
KINDS |= {"t2m": ("synop", "t", 1e5), "qr": ("radar", "qr", np.nan)}


def cycle(index, wider=(), bias=(), worse=(), noise=25.0, kinds=tuple(KINDS), spread=2.0):
    """The observations' error is 2, and so are the background's and its spread."""
    random, parts = np.random.default_rng(index), []
    for kind in kinds:
        departure = random.normal(dict(bias).get(kind, 0), 8**0.5 * dict(wider).get(kind, 1), SIZE)
        departure[0] = 1e3  # a gross error, which no check rejected
        labels = dict(zip(("platform", "variable", "pressure"), KINDS[kind], strict=True))
        parts.append(make_table(value=departure, error=2.0, flag="assimilated", o_minus_b=departure, **labels))
    feedback = pd.concat(parts).assign(background_spread=spread)
    scores = [
        (against, source, name, np.nan, SIZE, rmse)
        for name in ("u", "rh2m")
        for against, share in (("assimilated", 0.5), ("withheld", dict(worse).get(name, 0.6)))
        for source, rmse in (("background", 3 * share), ("free", 3))
    ]
    scores = pd.DataFrame(scores, columns=["against", "source", "variable", "level_hpa", "count", "rmse"])
    stats = count_flags(feedback)[1] | summarise_departures(feedback, True) | summarise_skill(scores)
    return START + index * STEP, json.loads(json.dumps(stats | summarise_noise([noise - 5, noise + 5], 20.0)))


HEALTHY = [cycle(index) for index in range(24)]


def warnings(until=24, **fault):
    """Those by variable, for a fault that begins in cycle 10."""
    found = find_episodes([*HEALTHY[:10], *(cycle(index, **fault) for index in range(10, until)), *HEALTHY[until:]])
    return [episode for episode in found if episode.kind in ("dispersion", "bias", "skill", "noise")]


def test_the_statistics_are_the_planted_ones():
    stats = [cycle(index, bias={"high t": -3})[1] for index in range(8)]
    np.testing.assert_allclose(unpack(stats, "dispersion")["u"].mean(axis=0), [SIZE, 2, 2 + 50 / SIZE], rtol=0.08)
    assert unpack(stats, "bias")["t above 300 hPa"][:, 1].mean() == pytest.approx(-1.5, abs=0.15)
    assert set(unpack(stats, "bias")) == {"u at 300-700 hPa", "t above 300 hPa", "t below 700 hPa", "t2m"}
    assert unpack(stats, "skill")["u"][0].tolist() == [SIZE, 3.24, 9]
    assert unpack(stats, "noise")["ps"][0].tolist() == [2, 25, 20]


def test_a_healthy_run_and_a_missed_storm_are_silent():
    assert find_episodes(HEALTHY) == [] and warnings(wider={"qr": 2}, bias={"qr": 3}, until=16) == []


@pytest.mark.parametrize(
    ("fault", "kind", "named", "setting"),
    [
        ({"wider": {"u": 1.7}}, "dispersion", "too small. As a share of O-B: u 0.5", "analysis.additive_inflation"),
        ({"wider": {"t2m": 1.7}}, "dispersion", ": t2m 0.5", "observations.representativeness"),
        ({"spread": 20.0, "kinds": ["u"]}, "dispersion", "too large. As a multiple of O-B: u 2.", "analysis.rtps"),
        ({"bias": {"high t": -2}}, "bias", ": t above 300 hPa -0.9|-1.0", "analysis.model_bias"),
        ({"bias": {"t2m": 1.6}}, "bias", ": t2m +0.8|+0.9", "observations.station_bias"),
        ({"worse": {"rh2m": 1.3}}, "skill", ": rh2m 1.30.", "observations.block"),
        ({"noise": 180.0}, "noise", "180 Pa/h, against 20 in the free run", "analysis.balance"),
    ],
)
def test_each_fault_is_named_with_its_variable_and_a_setting(fault, kind, named, setting):
    (found,) = warnings(**fault)
    assert (found.kind, found.ongoing) == (kind, True) and START + 10 * STEP <= found.first <= START + 17 * STEP
    assert setting in found.message and any(words in found.message for words in named.split("|")), found.message


def series(*rows):
    """Cycles with these counts and mean square errors of u, in the background and in the free run."""
    stats = [{"platforms": {}} | ({"skill": pack({"u": row})} if row else {}) for row in rows]
    found = find_episodes((START + index * STEP, one) for index, one in enumerate(stats))
    return [((each.first - START) // STEP, (each.last - START) // STEP, each.ongoing) for each in found]


def test_a_warning_waits_for_enough_values_and_ends_only_well_clear_of_its_limit():
    bad, doubtful, good = (100, 4, 1), (100, 1.15, 1), (100, 1, 1)
    assert series(*[bad] * 3) == [] and series(*[bad] * 4) == [(3, 3, True)]
    assert series(*[(10, 4, 1)] * 12) == [(9, 11, True)]
    assert series(*[doubtful] * 8) == []
    assert series(*[bad] * 4, *[doubtful] * 8) == [(3, 11, True)]
    assert series(*[bad] * 4, *[good] * 8) == [(3, 6, False)]


def test_a_warning_outlasts_a_gap_in_its_variable_but_not_for_ever():
    assert series(*[(100, 4, 1), None] * 6) == [(6, 11, True)]
    assert series(*[(100, 4, 1)] * 4, *[None] * 40) == [(3, 30, False)]


@pytest.mark.system
def test_status_tells_of_a_model_error_that_the_spread_lacks(tmp_path, command):
    toy = Toy(tmp_path, model={"kind": "lorenz96"}, cycles=8, twin={"sites": 80}, ensemble={"size": 6})
    assert command(*toy.arguments("twin.model.forcing=30")).code == 0
    assert "are too small. As a share of O-B: x 0." in command("status", toy.run).out
