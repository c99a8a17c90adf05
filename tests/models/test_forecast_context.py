"""What the cycle gives a model for each forecast."""

from datetime import timedelta

import numpy as np
import pytest
import xarray as xr

from cycleda.base.errors import RunError
from cycleda.models.lorenz96 import Lorenz96
from cycleda.settings.experiment import Experiment
from cycleda.stages import forecast_context as contexts
from cycleda.stages.forecasts import run_model
from cycleda.store.run import Cycle, record_experiment

SIX_HOURS = timedelta(hours=6)
STATE = Lorenz96().example()


class Scratching(Lorenz96):
    """It works in the context's folder, and adds the member's number. It fails for member 2."""

    def forecast_in(self, context, state, start, leads):
        context.folder.mkdir(parents=True)
        (context.folder / "seed").write_text(str(context.seed))
        if context.member == 2:
            raise RunError("no luck.")
        return [state + context.member]


@pytest.fixture
def cycle(tmp_path):
    settings = {"name": "toy", "start": "2020-01-01T06", "cycles": 1, "model": {"kind": "lorenz96"}, "twin": {}}
    experiment = Experiment.model_validate(settings | {"ensemble": {"size": 3}, "perturbations": {"scheme": "sppt"}})
    record_experiment(tmp_path, experiment)
    return Cycle(tmp_path, experiment.start)


def test_a_model_with_only_a_forecast_is_perturbed_and_gets_no_work_directory(cycle):
    (free,), (member,) = (run_model(cycle, Lorenz96(), STATE, [SIX_HOURS], "x", number) for number in (0, 1))
    assert "sppt_pattern" in member and "sppt_pattern" not in free
    assert not np.array_equal(member["x"], free["x"])
    assert not (cycle.run / "work").exists()


def test_any_model_may_use_a_work_directory_which_stays_only_after_a_failure(cycle):
    (forecast,) = run_model(cycle, Scratching(), STATE, [SIX_HOURS], "one", 1)
    assert np.array_equal(forecast["x"], STATE["x"] + 1)
    with pytest.raises(RunError, match=r"no luck\. See .*two\.log and .*work/2020010106-two-"):
        run_model(cycle, Scratching(), STATE, [SIX_HOURS], "two", 2)
    (left,) = cycle.run.glob("work/*")
    assert int((left / "seed").read_text()) > 0


def test_boundary_noise_sums_to_zero_and_loads_b_once_for_each_forecast(cycle, monkeypatch):
    statistics = {"x_std": np.ones((1, 1)), "x_eofs": np.ones((1, 1)), "x_length_km": [2000.0], "band": [0.0]}
    dims = {"x_std": ("surface", "band"), "x_eofs": ("surface", "mode"), "x_length_km": "mode", "band": "band"}
    covariance = xr.Dataset({name: (dims[name], statistics[name]) for name in dims}, attrs={"form": "univariate"})
    loads, draws = [], []
    monkeypatch.setattr(contexts, "load_static_covariance", lambda *given: loads.append(given) or covariance)
    for member in cycle.members:
        with contexts.forecast_context(cycle, STATE, SIX_HOURS, None, member) as context:
            draws.append([context.boundary_noise(cycle.time + step * SIX_HOURS)["x"] for step in range(2)])
    assert len(loads) == 3
    assert np.std(draws) > 0.3 and not np.allclose(draws[0][0], draws[0][1])
    np.testing.assert_allclose(np.sum(draws, axis=0), 0, atol=1e-12)
