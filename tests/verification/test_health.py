from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from cycleda.observations.table import make_table
from cycleda.verification.cycle import count_flags
from cycleda.verification.health import find_episodes

START = datetime(2000, 1, 1, tzinfo=UTC)


def cycle(index, error=0.5, spread=0.5, rejected=2, sondes=True, gross=0):
    """Aircraft report in every cycle, and sondes at 00 and 12 UTC. The observation error is 1."""
    platform = ["aircraft"] * 100 + ["sonde"] * (50 if sondes and index % 2 == 0 else 0)
    departure = np.hypot(1, error) * np.random.default_rng(index).standard_normal(len(platform))
    departure[:gross] = 1e6
    flag = np.where(np.arange(len(platform)) < rejected, "background", "assimilated")
    table = make_table(value=departure, error=1.0, platform=platform, flag=flag)
    return START + index * timedelta(hours=6), count_flags(table.assign(o_minus_b=departure, background_spread=spread))[
        1
    ]


def kinds(change, until=20, **always):
    found = find_episodes(cycle(index, **always | (change if 10 <= index < until else {})) for index in range(20))
    return [(each.kind, (each.first - START) // timedelta(hours=6), each.ongoing) for each in found]


@pytest.mark.parametrize("change", [{}, {"gross": 2}, {"rejected": 8}, {"error": 0.1, "spread": 0.1}])
def test_a_healthy_run_has_no_warning(change):
    assert kinds(change) == []


def test_spinning_up_from_a_wide_ensemble_is_healthy():
    assert find_episodes(cycle(index, error=0.5 + 8 / 2**index, spread=0.5 + 8 / 2**index) for index in range(12)) == []


def test_each_sickness_is_named_soon_after_it_begins():
    assert kinds({"error": 4, "spread": 1}) == [("divergence", 10, True)]
    assert kinds({"spread": 0.0}) == [("spread", 13, True)]
    assert kinds({"error": 1.5, "spread": 0.1}) == [("spread", 12, True)]
    assert kinds({"rejected": 30}) == [("rejections", 10, True)]
    assert kinds({"sondes": False}) == [("platform", 10, True)]


def test_a_warning_ends_with_its_cause():
    assert kinds({"sondes": False, "rejected": 30}, until=14) == [("rejections", 10, False), ("platform", 10, False)]


def test_a_single_member_can_diverge_but_has_no_spread_to_lose():
    assert kinds({}, spread=np.nan) == []
    assert [kind for kind, *_ in kinds({"error": 5}, spread=np.nan)] == ["divergence"]
