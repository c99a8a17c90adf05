"""The variational methods on Lorenz-96, cycled in memory. A part of `make bench-methods`."""

from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np

from benchmarks.targets import Target
from cycleda.analysis import METHODS
from cycleda.analysis.base import Observed, Priors
from cycleda.analysis.covariance.default import default_covariance
from cycleda.analysis.settings import AnalysisSettings
from cycleda.grids.fields import stack_members
from cycleda.models.lorenz96 import Lorenz96
from cycleda.observations.operators.hofx import observe
from cycleda.observations.simulation import TwinSettings, simulate_observations
from cycleda.perturbations.tendencies import Perturbations

START, STEP = datetime(2000, 1, 1, tzinfo=UTC), timedelta(hours=6)
STANDARD = Lorenz96(), TwinSettings(sites=None)
SPARSE = Lorenz96(forcing=20, dt=0.01), TwinSettings(sites=10, errors={"x": 0.5**0.5})


def rmse(case: tuple[Lorenz96, TwinSettings], members: int, seed: int, cycles: int = 1000, **given: Any) -> float:
    """The time mean of the analysis RMSE over the last 60 % of the cycles. The sites are new in each cycle."""
    (model, twin), settings, random = case, AnalysisSettings(rtps=0, **given), np.random.default_rng(seed)
    method = METHODS[settings.method](settings, Priors(random, default_covariance(model, START, STEP, "univariate")))
    truth, errors = next(model.climate(START, random)), []
    states = [truth.copy(data={"x": random.normal(truth["x"].values, 1)}) for _ in range(members)]
    for cycle in range(cycles):
        truth, *states = (model.forecast(one, START, [STEP], Perturbations())[0] for one in (truth, *states))
        table, background = simulate_observations(truth, twin, cycles * seed + cycle, START), stack_members(states)
        analysis = method(background, Observed(table, observe(background, table)))["x"].values
        states = [truth.copy(data={"x": x}) for x in analysis]
        errors.append(np.sqrt(np.mean((analysis.mean(axis=0) - truth["x"].values) ** 2)))
    return float(np.mean(errors[int(0.4 * cycles) :]))


def tuned_rmse(case: tuple[Lorenz96, TwinSettings], members: int, candidates: list[dict[str, Any]]) -> float:
    """Chosen on one seed, and judged on another."""
    tried = [rmse(case, members, 101, 400, **candidate) for candidate in candidates]
    print(np.round(tried, 3), chosen := candidates[int(np.nanargmin(tried))], flush=True)
    return rmse(case, members, 1, **chosen)


def targets() -> list[Target]:
    def static(factor: float) -> dict[str, Any]:
        return {"covariance": {"std_factor": factor, "follow_departures": False}}

    usual = {"inflation": 1.04, "localization": {"taper": "gaspari_cohn", "sigma_km": 3987}}  # the template's
    standard = tuned_rmse(STANDARD, 1, [{"method": "3dvar"} | static(factor) for factor in (1, 1.2, 1.4)])
    var = tuned_rmse(SPARSE, 1, [{"method": "3dvar"} | static(factor) for factor in (1.2, 1.5, 2.2)])
    letkf, gain = rmse(SPARSE, 5, 1, **usual), rmse(SPARSE, 5, 1, method="hybrid_gain", **usual, **static(1))
    narrow = tuned_rmse(
        SPARSE, 5, [{"inflation": factor, "localization": {"sigma_km": 2500}} for factor in (1.02, 1.05)]
    )
    print(f"F=20: with narrower, tuned localization the LETKF alone reaches {narrow:.2f}")
    return [
        Target(f"3D-Var: RMSE {standard:.3f}, off the published 0.41 by", abs(standard - 0.41), floor=0.015, goal=0.02),
        Target(
            f"F=20: hybrid gain over the 5-member LETKF ({gain:.2f} / {letkf:.2f})", gain / letkf, floor=0.8, goal=0.5
        ),
        Target(f"F=20: hybrid gain over 3D-Var ({gain:.2f} / {var:.2f})", gain / var, floor=0.66, goal=1),
    ]
