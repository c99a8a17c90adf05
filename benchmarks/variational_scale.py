"""How an iteration of the hybrid Var grows with the grid. A part of `make bench-methods`."""

import time
import tracemalloc
from datetime import UTC, datetime

import numpy as np

from benchmarks.targets import Target
from cycleda.analysis.base import Priors
from cycleda.analysis.covariance.training import train
from cycleda.analysis.ensemble_source import InMemoryEnsemble
from cycleda.analysis.settings import AnalysisSettings
from cycleda.analysis.state_layout import StateLayout, mean_state
from cycleda.analysis.variational.methods import HybridVar
from cycleda.analysis.variational.minimization import WhitenedOperator, packed_jacobian
from cycleda.base.threads import single_threaded_blas
from cycleda.observations.table import make_table
from tests.support.atmospheres import balanced_ensemble, projected_grid

LAMBERT, SIDE_KM, LENGTH_KM = "+proj=lcc +lat_0=45 +lon_0=10 +lat_1=30 +lat_2=60", 4000, 200


def measure_iteration(rows: int, priors: Priors) -> tuple[float, float]:
    """CPU seconds and peak bytes, with 20 members and an observation for every 20 columns."""
    grid = projected_grid(LAMBERT, rows, rows, SIDE_KM / rows)
    background, random = balanced_ensemble(grid, 20, LENGTH_KM), np.random.default_rng(0)
    latitude, longitude = grid.random_locations(count := rows**2 // 20, random)
    where = {"latitude": latitude, "longitude": longitude, "pressure": random.uniform(3e4, 9e4, count)}
    table = make_table(
        time=datetime.now(UTC), variable=np.resize(list("uvt"), count), value=np.ones(count), error=1, **where
    )
    settings = AnalysisSettings(method="e3dvar", hybrid={"sigma_km": 300}, covariance={"follow_departures": False})
    tracemalloc.start()
    mean = mean_state(background)
    sqrt = HybridVar(settings, priors).covariance_sqrt(InMemoryEnsemble(background), mean, table, np.ones(count))
    operator = WhitenedOperator(sqrt.terms({None: packed_jacobian(mean, table, StateLayout.of(mean))}))
    operator.hessian(control := random.standard_normal(sqrt.size))
    peak, seconds = tracemalloc.get_traced_memory()[1], []
    tracemalloc.stop()
    for _ in range(3):
        started = time.process_time()
        operator.hessian(control)
        seconds.append(time.process_time() - started)
    return min(seconds), peak


def targets() -> list[Target]:
    samples = balanced_ensemble(projected_grid(LAMBERT, 50, 50, SIDE_KM / 50), 10, LENGTH_KM)
    priors = Priors(
        np.random.default_rng(0), train(StateLayout.of(samples).pack(samples), mean_state(samples), "balanced")
    )
    with single_threaded_blas():
        measure_iteration(30, priors)  # compiles
        (short, less), (long, more) = measure_iteration(160, priors), measure_iteration(506, priors)
    return [
        Target(
            f"time of an iteration at 10 times the grid ({long:.2f} s / {short:.3f} s)", long / short, floor=10, goal=12
        ),
        Target(
            f"memory at 10 times the grid ({more / 1e6:.0f} MB / {less / 1e6:.0f} MB)", more / less, floor=10.5, goal=12
        ),
    ]
