"""A handful of the faults of `make bench-faults`."""

import os

import pytest

from tests.support.faults import FAULTS, check_recovery, full_disk

pytestmark = [pytest.mark.system, pytest.mark.usefixtures("slurm")]


@pytest.mark.parametrize("seed", [0, 1, 2, 5, 6], ids=lambda seed: FAULTS[seed][0].__name__)
def test_a_run_recovers(seed, tmp_path, server):
    if FAULTS[seed][0] is full_disk and os.geteuid():
        pytest.skip("mounting a small disk needs root")
    _, reruns = check_recovery(seed, tmp_path, server.url)
    assert reruns <= 1
