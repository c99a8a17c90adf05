"""Incremental strong-constraint 4D-Var, with x_b at the window's start and the model M inside the operator:

J(v) = v'v / 2 + (y - H M(x_b + U v))' R^-1 (y - H M(x_b + U v)) / 2
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from cycleda.analysis.covariance.following import follow_departures
from cycleda.analysis.covariance.sqrt import Term
from cycleda.analysis.covariance.static import StaticSqrt, draws
from cycleda.analysis.ensemble_source import EnsembleSource
from cycleda.analysis.fourdvar.timing import WindowTimes
from cycleda.analysis.fourdvar.window import Trajectory
from cycleda.analysis.method import Method, Needs, Observed, Solution
from cycleda.analysis.settings import AnalysisSettings
from cycleda.analysis.state_layout import StateLayout
from cycleda.analysis.variational.adaptive import InflatedSqrt, estimate_inflation
from cycleda.analysis.variational.minimization import InnerLoops, WhitenedOperator, bias_terms, total_cost
from cycleda.analysis.variational.settings import Minimization
from cycleda.grids.base import Floats
from cycleda.observations.rows import Mask
from cycleda.observations.satellite.bias import build_bias_sqrt
from cycleda.observations.weighting import without_huber_weights

STEP_SHARES = (1, 1 / 2, 1 / 4, 1 / 8, 1 / 16)
MAX_CHEAPER = 10  # than the whole window's, that an iteration counts as

_STALLED = (
    "4D-Var stopped early, as no step of its last outer loop lowered the cost. The model is far from linear here: "
    "shorten analysis.window, or lower analysis.minimization.max_iterations."
)


@dataclass(frozen=True)
class WindowMinimum:
    """The result of `minimize_window`."""

    trajectory: Trajectory
    """The run with the lowest cost."""
    history: pd.DataFrame
    """The cost and gradient at each inner iteration."""
    costs: list[float]
    """With the full model: of the background, after any shorter windows, and after each outer loop that lowered it."""
    stalled: bool
    """Whether an outer loop found no lower cost, though its linear model promised one."""


@dataclass(frozen=True)
class _Point:
    control: Floats
    trajectory: Trajectory
    departures: Floats
    thresholds: Floats

    def cost(self, rows: Mask | slice = slice(None)) -> float:
        return total_cost(self.control, self.departures[rows], self.thresholds[rows])


def window_operator(trajectory: Trajectory, table: pd.DataFrame, sqrt: StaticSqrt | InflatedSqrt) -> WhitenedOperator:
    """Return G = R^-1/2 H M U, linearized along a trajectory."""
    jacobian, shape = trajectory.jacobian(table), StateLayout.of(trajectory.initial).shape
    term = Term(
        sqrt.size, lambda v: jacobian @ sqrt(v).ravel(), lambda d: sqrt.adjoint((jacobian.T @ d).reshape(shape))
    )
    return WhitenedOperator([term])


def minimize_window(
    background: Trajectory, table: pd.DataFrame, sqrt: StaticSqrt | InflatedSqrt, settings: Minimization
) -> WindowMinimum:
    """Minimize J by Gauss-Newton steps. Where the linear model overshoots, a step is halved until the true cost falls.

    Args:
        background: The first guess through the window.
        table: The observations, with their errors.
        sqrt: U at the window's start.
        settings: How to iterate.
    """
    table, thresholds = without_huber_weights(table)
    loops, bias_sqrt = InnerLoops(settings), build_bias_sqrt(table)

    def descend(point: _Point, rows: Mask, cheaper: float = 1) -> _Point:
        terms = window_operator(point.trajectory, table[rows], sqrt).terms
        operator = WhitenedOperator([*terms, *bias_terms(bias_sqrt[np.flatnonzero(rows)])])
        step = loops.step(operator, point.departures[rows], point.control, thresholds[rows], cheaper)
        for share in STEP_SHARES if step.any() else ():
            control = point.control + share * step
            trajectory = background.perturb(sqrt(control[: sqrt.size]))
            if not trajectory.find_blow_up():
                departures = trajectory.departures(table) - bias_sqrt @ control[sqrt.size :]
                trial = _Point(control, trajectory, departures, thresholds)
                if trial.cost(rows) < point.cost(rows):
                    return trial
        return point

    first = best = _Point(
        np.zeros(sqrt.size + bias_sqrt.shape[1]), background, background.departures(table), thresholds
    )
    for rows, cheaper in _shorter_windows(background.timing, table) if settings.quasi_static else ():
        best = descend(best, rows, cheaper)
    best = min(first, best, key=_Point.cost)
    costs = [first.cost()] + ([] if best is first else [best.cost()])
    for _ in range(settings.outer_loops):
        before, best = best, descend(best, np.full(len(table), True))
        if best is before:
            history = loops.history()
            promised = history["cost"].iloc[-1] < (1 - settings.tolerance) * costs[-1]
            return WindowMinimum(best.trajectory, history, costs, promised)
        costs.append(best.cost())
    return WindowMinimum(best.trajectory, loops.history(), costs, False)


def _shorter_windows(timing: WindowTimes, table: pd.DataFrame) -> Iterator[tuple[Mask, float]]:
    """The rows up to each slot but the last, and how many times cheaper it is to reach them (Pires et al. 1996).

    Over a short time few modes grow fast, so the problem is well conditioned and nearly linear.
    """
    needs = np.ceil(timing.places(table)).astype(int)
    *earlier, last = (int(slot) for slot in np.unique(needs))
    whole = timing.slots[last] - timing.start
    for slot in earlier:
        yield needs <= slot, 1 / max((timing.slots[slot] - timing.start) / whole, 1 / MAX_CHEAPER)


class Var4D(Method):
    """The analysis is the end of the best trajectory. As in 3D-Var, any members are random draws from B around it."""

    @classmethod
    def needs(cls, settings: AnalysisSettings) -> Needs:
        return Needs(
            ensemble=False, min_members=1, operators=True, static_covariance=True, linear_model=True, own_inflation=True
        )

    def solve(self, background: EnsembleSource, observed: Observed) -> Solution:
        first_guess, table = self.inputs.trajectory, observed.as_reported()
        assert first_guess is not None
        static, layout = self.covariance_sqrt(first_guess, table), StateLayout.of(first_guess.initial)
        sqrt: StaticSqrt | InflatedSqrt = static
        if (inflation := self.inputs.inflation) is not None:
            sqrt, departures = InflatedSqrt(static, layout, inflation), first_guess.departures(table)
            response = partial(self._response, static, first_guess, table, departures)
            inflation = estimate_inflation(
                self.settings, self.inputs, background.mean(), observed.table, departures, response
            )
        best = minimize_window(first_guess, table, sqrt, self.settings.minimization)
        costs = ", ".join(f"{cost:.6g}" for cost in best.costs)
        return Solution(
            members=map(
                partial(layout.add, best.trajectory.states[-1]), draws(sqrt, background.size, self.inputs.random)
            ),
            history=best.history,
            inflation=inflation,
            trajectory=best.trajectory,
            notes=[f"4D-Var's cost with the full model, first and after each outer loop: {costs}"],
            warnings=[_STALLED] if best.stalled else [],
        )

    def covariance_sqrt(self, background: Trajectory, table: pd.DataFrame) -> StaticSqrt:
        """Return the square root of B at the window's start, enlarged if the departures call for it."""
        statistics, layout = self.inputs.statistics, StateLayout.of(background.initial)
        assert statistics is not None
        sqrt = StaticSqrt(statistics, self.settings.covariance, layout, layout.pack(background.initial))
        departures = background.departures(table)
        response = partial(self._response, sqrt, background, table, departures)
        return sqrt.scaled(follow_departures(self.settings.covariance, statistics, departures, response))

    def _response(self, sqrt: StaticSqrt, background: Trajectory, table: pd.DataFrame, departures: Floats) -> Floats:
        """What a new draw from B at the window's start does to the departures, in units of their errors."""
        return background.perturb(sqrt(self.inputs.random.standard_normal(sqrt.size))).departures(table) - departures
