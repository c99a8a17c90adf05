import itertools
from functools import partial

import pytest

from cycleda.models.base import ForecastContext
from tests.support.wrf import bob_model, install_fake_wrf


@pytest.fixture
def case(sample_data):
    return sample_data / "wrf_runs/bob1991"


@pytest.fixture
def wrf(sample_data, tmp_path):
    return partial(bob_model, sample_data, install_fake_wrf(tmp_path / "wrf's run"))


@pytest.fixture
def work(tmp_path):
    numbers = itertools.count()

    def new(**own):
        (folder := tmp_path / f"work {next(numbers)}").mkdir()
        return ForecastContext(folder, folder / "log", **own)

    return new
