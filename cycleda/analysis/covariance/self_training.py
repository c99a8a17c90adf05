"""An embedded model's own B: the true background errors of a 3D-Var that cycles on a private twin.

The twin has its own weather, sites and noise, so it knows nothing of any experiment. An atmosphere's truth has SPPT and
SPDT as model error. The first B is made from changes over one interval,
and each round's errors train the next.
"""

from datetime import datetime, timedelta
from functools import partial

import numpy as np
import xarray as xr

from cycleda.analysis.covariance.static import StaticSqrt
from cycleda.analysis.covariance.training import train
from cycleda.analysis.state_layout import StateLayout
from cycleda.analysis.variational.minimization import minimize
from cycleda.analysis.variational.settings import Covariance, Minimization
from cycleda.base.randomness import seeded_rng
from cycleda.base.threads import single_threaded_blas
from cycleda.grids.base import Floats
from cycleda.models import Model
from cycleda.observations.operators.hofx import observe
from cycleda.observations.simulation import TwinSettings, simulate_observations
from cycleda.perturbations.settings import PerturbationSettings
from cycleda.perturbations.tendencies import Perturbations, draw_perturbations

_SEED = -1  # no experiment can have it
_ROUNDS = (12, 12, 20)  # cycles, on a grid of 2,000 columns or more


def train_on_twin(model: Model, start: datetime, interval: timedelta, form: str) -> xr.Dataset:
    """Train B for a model, in the weather from `start` on and with analyses `interval` apart. See `train`."""
    truth = next(model.climate(start, seeded_rng(_SEED, "covariance")))
    layout, time = StateLayout.of(truth), start
    twin, longer = TwinSettings(sites=400 if "level" in truth.dims else None), min(-(-2000 // layout.shape[1]), 10)
    advance = partial(model.forecast, leads=[interval], perturbations=Perturbations())

    steps, error = interval // model.time_step, PerturbationSettings(scheme="spht" if "level" in truth.dims else "none")

    changes: list[Floats] = []
    for _ in range(_ROUNDS[0]):
        state, (truth,), time = truth, advance(truth, time), time + interval
        changes.append(layout.pack(truth) - layout.pack(state))
    statistics = train(np.array(changes), truth, form)

    for cycles in _ROUNDS:
        errors = []
        for _ in range(cycles * longer):
            noise, patterns = draw_perturbations(
                error, truth, steps, model.time_step, partial(seeded_rng, _SEED, cycle=time)
            )
            (state,), (truth,) = advance(state, time), advance(truth, time, perturbations=noise)
            truth, time = truth.assign(patterns), time + interval
            background = layout.pack(state)
            errors.append(background - layout.pack(truth))
            with single_threaded_blas():
                root = StaticSqrt(statistics, Covariance(), layout, background)
                table = simulate_observations(truth, twin, _SEED, time)
                innovations = table["value"].to_numpy() - observe(state, table)
                increment, _ = minimize(state, table, innovations, root, Minimization(tolerance=0.02))
            state = layout.unpack(state, background + increment)
        statistics = train(np.array(errors[len(errors) // 4 :]), truth, form)
    return statistics
