"""J(v) = v'v / 2 + |y - H M(x_b + U v)|^2 / 2 in the metric of R, with x_b at the window's start."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from cycleda.analysis.base import Observed, Priors
from cycleda.analysis.covariance.static import StaticSqrt, draws
from cycleda.analysis.fourdvar.timing import WindowTimes
from cycleda.analysis.fourdvar.window import Trajectory
from cycleda.analysis.settings import AnalysisSettings
from cycleda.analysis.state_layout import StateLayout
from cycleda.analysis.variational.methods import follows_departures, needed_variance, with_history
from cycleda.analysis.variational.minimization import InnerLoops, Whitened, total_cost
from cycleda.analysis.variational.settings import Minimization
from cycleda.analysis.variational.solver import Blend, CovarianceSqrt
from cycleda.base.threads import single_threaded_blas
from cycleda.grids.base import Floats
from cycleda.observations.rows import Mask

STEP_SHARES = (1, 1 / 2, 1 / 4, 1 / 8, 1 / 16)
MAX_CHEAPER = 10  # than the whole window's, that an iteration counts as


@dataclass(frozen=True)
class Solution:
    trajectory: Trajectory
    history: pd.DataFrame
    costs: list[float]
    """With the full model: of the background, after any shorter windows, and after each outer loop that lowered it."""
    stalled: bool
    """Whether an outer loop found no lower cost, though its linear model promised one."""


@dataclass(frozen=True)
class _Point:
    control: Floats
    trajectory: Trajectory
    departures: Floats

    def cost(self, rows: Mask | slice = slice(None)) -> float:
        return total_cost(self.control, self.departures[rows])


def minimize_window(
    background: Trajectory, table: pd.DataFrame, root: CovarianceSqrt, settings: Minimization
) -> Solution:
    """Gauss-Newton. Where the linear model overshoots, the step is halved until the full model's cost falls."""
    shape, loops = StateLayout.of(background.initial).shape, InnerLoops(settings)

    def improved(point: _Point, rows: Mask, cheaper: float = 1) -> _Point:
        operator = Whitened(root, point.trajectory.jacobian(table[rows]), shape)
        step = loops.step(operator, point.departures[rows], point.control, cheaper)
        for share in STEP_SHARES if step.any() else ():
            trajectory = background.moved(root(control := point.control + share * step))
            if not trajectory.problem():
                trial = _Point(control, trajectory, trajectory.departures(table))
                if trial.cost(rows) < point.cost(rows):
                    return trial
        return point

    first = best = _Point(np.zeros(root.size), background, background.departures(table))
    for rows, cheaper in _shorter_windows(background.timing, table) if settings.quasi_static else ():
        best = improved(best, rows, cheaper)
    best = min(first, best, key=_Point.cost)
    costs = [first.cost()] + ([] if best is first else [best.cost()])
    for _ in range(settings.outer_loops):
        before, best = best, improved(best, np.full(len(table), True))
        if best is before:
            history = loops.history()
            promised = history["cost"].iloc[-1] < (1 - settings.tolerance) * costs[-1]
            return Solution(best.trajectory, history, costs, promised)
        costs.append(best.cost())
    return Solution(best.trajectory, loops.history(), costs, False)


def _shorter_windows(timing: WindowTimes, table: pd.DataFrame) -> Iterator[tuple[Mask, float]]:
    """The rows up to each slot but the last, and how many times cheaper it is to reach them (Pires et al. 1996).

    Over a short time few modes grow fast, so the problem is well conditioned and nearly linear.
    """
    needs = np.ceil(timing.places(table)).astype(int)
    *earlier, last = (int(slot) for slot in np.unique(needs))
    whole = timing.slots[last] - timing.start
    for slot in earlier:
        yield needs <= slot, 1 / max((timing.slots[slot] - timing.start) / whole, 1 / MAX_CHEAPER)


@dataclass(frozen=True)
class Var4D:
    """The analysis is the end of the best trajectory. As in 3D-Var, any members are random draws from B around it."""

    settings: AnalysisSettings
    priors: Priors

    def __call__(self, background: xr.Dataset, observed: Observed) -> xr.Dataset:
        return self.analyse(background, observed)[0]

    def analyse(self, background: xr.Dataset, observed: Observed) -> tuple[xr.Dataset, Solution]:
        first_guess, table, layout = self.priors.trajectory, observed.as_reported(), StateLayout.of(background)
        assert first_guess is not None
        with single_threaded_blas():
            root = self.root(first_guess, table)
            solution = minimize_window(first_guess, table, root, self.settings.minimization)
            spread = draws(root, background.sizes["member"], self.priors.random)
        members = layout.unpack(background, layout.pack(solution.trajectory.states[-1]) + spread)
        return with_history(members, solution.history), solution

    def root(self, background: Trajectory, table: pd.DataFrame) -> CovarianceSqrt:
        statistics, layout = self.priors.statistics, StateLayout.of(background.initial)
        assert statistics is not None
        root = StaticSqrt(statistics, self.settings.covariance, layout, layout.pack(background.initial))
        if not follows_departures(self.settings.covariance, statistics):
            return root
        seen = background.departures(table)

        def response() -> Floats:
            drawn = background.moved(root(self.priors.random.standard_normal(root.size)))
            return drawn.departures(table) - seen

        return Blend([(needed_variance(seen, response), root)])
