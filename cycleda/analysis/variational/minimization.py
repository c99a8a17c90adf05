"""Incremental variational analysis, with B = U U':

    J(v) = v'v / 2 + (y - H(x_b + U v))' R^-1 (y - H(x_b + U v)) / 2

The change of variable is the preconditioner: the Hessian I + U'H'R^-1 H U has no eigenvalue below 1. Observations
that have a Huber threshold enter by that norm in place of the square.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from cycleda.analysis.covariance.sqrt import CovarianceSqrt, Term
from cycleda.analysis.state_layout import StateLayout
from cycleda.analysis.variational.settings import Minimization
from cycleda.analysis.variational.solver import conjugate_gradients, huber_conjugate_gradients
from cycleda.base.errors import InputError
from cycleda.base.memory import trim_heap
from cycleda.base.threads import in_threads
from cycleda.grids.base import Floats
from cycleda.observations.operators.hofx import observe
from cycleda.observations.operators.linearization import linearize
from cycleda.observations.qc.huber import huber_cost
from cycleda.observations.rows import Index
from cycleda.observations.satellite.bias import build_bias_sqrt
from cycleda.observations.weighting import without_huber_weights

HISTORY = ("outer_loop", "iteration", "cost", "background_cost", "gradient")

_CHUNK_ROWS = 4096  # of the observations, that a thread linearizes at a time


@dataclass(frozen=True)
class WhitenedOperator:
    """G = R^-1/2 H U, from a control vector to observations in units of their errors.

    It is a sum of terms, which run on threads and are added in their order, so the threads do not change a bit.
    """

    terms: Sequence[Term]
    threads: int = 1

    def __call__(self, control: Floats) -> Floats:
        pieces = list(zip(self.terms, self._split(control), strict=True))
        first, *others = in_threads(lambda pair: pair[0].factor * pair[0].forward(pair[1]), pieces, self.threads)
        return sum(others, first)

    def adjoint(self, departures: Floats) -> Floats:
        """Apply G' to departures [observation]."""
        control = np.empty(sum(term.size for term in self.terms))

        def fill(pair: tuple[Term, Floats]) -> None:
            pair[1][:] = pair[0].adjoint(pair[0].factor * departures)

        in_threads(fill, list(zip(self.terms, self._split(control), strict=True)), self.threads)
        return control

    def hessian(self, control: Floats) -> Floats:
        """Apply I + G'G."""
        product = self.adjoint(self(control))
        product += control
        return product

    def _split(self, control: Floats) -> list[Floats]:
        return np.split(control, np.cumsum([term.size for term in self.terms])[:-1])


@dataclass(frozen=True)
class TimeSlot:
    """One time of the window, and its part in the equivalents of the observations around it."""

    index: int | None
    """What the covariance knows it by. None is the time of the analysis."""
    background: Callable[[], xr.Dataset]
    """Reads the background then."""
    rows: Index
    """Of the observation table."""
    weights: Floats
    """For each of those rows. A row's weights add up to 1 over the slots."""


def bias_terms(bias_sqrt: sparse.csr_array) -> list[Term]:
    """Return the term of the bias coefficients, if any, from `build_bias_sqrt`. It ends the control vector."""
    return [Term(bias_sqrt.shape[1], bias_sqrt.dot, bias_sqrt.T.dot)] if bias_sqrt.shape[1] else []


def packed_jacobian(state: xr.Dataset, table: pd.DataFrame, layout: StateLayout, threads: int = 1) -> sparse.csr_array:
    """Return H at a state, as [observation, row x column]."""

    def of_chunk(first: int) -> sparse.csr_array:
        jacobians = linearize(state, table.iloc[first : first + _CHUNK_ROWS]).jacobians
        return sparse.hstack([jacobians[name] for name in layout.rows], format="csr")

    return sparse.vstack(in_threads(of_chunk, range(0, max(len(table), 1), _CHUNK_ROWS), threads), format="csr")


@dataclass
class InnerLoops:
    """The linearized problems of one minimization, and the cost and gradient at each of their iterations."""

    settings: Minimization
    _rows: list[tuple[int, int, float, float, float]] = field(default_factory=list)

    def step(
        self, operator: WhitenedOperator, departures: Floats, control: Floats, thresholds: Floats, cheaper: float = 1
    ) -> Floats:
        """Minimize one linearized problem by conjugate gradients.

        Args:
            operator: G, linearized at `control`.
            departures: R^-1/2 (y - H(x)) there.
            control: Where the step starts.
            thresholds: Of the Huber norm, for each departure. Infinite ones give least squares.
            cheaper: Iterations that cost this many times less than usual may be as many times more.

        Returns:
            The step from `control`.

        Raises:
            InputError: It did not converge, and the settings do not allow for that.
        """
        settings, outer = self.settings, self._rows[-1][0] + 1 if self._rows else 1
        if not np.isfinite(departures).all():
            raise _failure(f"outer loop {outer} cannot compute every equivalent. Check the observations' errors")
        size, budget = float(control @ control), int(cheaper * settings.max_iterations)
        for iteration, (step, gradient, cost) in enumerate(_descend(operator, departures, control, thresholds)):
            background_cost = (size + float(2 * (control @ step) + step @ step)) / 2
            self._rows.append((outer, iteration, cost, background_cost, gradient))
            if not np.isfinite(gradient):
                raise _failure(f"the gradient of outer loop {outer} is not finite. Look for too small errors")
            if gradient <= settings.tolerance * self._rows[0][-1] or iteration >= budget:
                break
        if settings.when_unconverged == "fail" and (cause := describe_shortfall(self.history(), settings)):
            raise _failure(
                f"{cause}. Raise max_iterations or tolerance, set when_unconverged to continue, or look for too small "
                "errors"
            )
        return step

    def history(self) -> pd.DataFrame:
        """Return a row of `HISTORY` for each iteration so far."""
        return pd.DataFrame(self._rows, columns=HISTORY)


def _descend(
    operator: WhitenedOperator, departures: Floats, control: Floats, thresholds: Floats
) -> Iterator[tuple[Floats, float, float]]:
    """Yield ever better steps, each with the size of its gradient and its cost."""
    if np.isfinite(thresholds).any():
        for step, downhill, left in huber_conjugate_gradients(
            operator, operator.adjoint, control, departures, thresholds
        ):
            yield step, float(np.linalg.norm(downhill)), total_cost(control + step, left, thresholds)
        return
    downhill, cost = operator.adjoint(departures) - control, total_cost(control, departures, thresholds)
    for step, residual in conjugate_gradients(operator.hessian, downhill):
        yield step, float(np.linalg.norm(residual)), cost - float(step @ downhill + step @ residual) / 2


def total_cost(control: Floats, departures: Floats, thresholds: Floats) -> float:
    """Return J, from the control vector, the departures in units of their errors, and their Huber thresholds."""
    return float(control @ control) / 2 + huber_cost(departures, thresholds)


def describe_shortfall(history: pd.DataFrame, settings: Minimization) -> str | None:
    """Say how far the last inner loop ended from the tolerance, unless it met it."""
    first, last = history["gradient"].to_numpy()[[0, -1]]
    if last <= settings.tolerance * first:
        return None
    count = history["iteration"].iloc[-1]
    return f"after {count} iterations the gradient is {last / first:.2g} of the first, not {settings.tolerance:g}"


def minimize(
    background: xr.Dataset,
    table: pd.DataFrame,
    innovations: Floats,
    sqrt: CovarianceSqrt,
    settings: Minimization,
    slots: Sequence[TimeSlot] = (),
    threads: int = 1,
) -> tuple[Floats, pd.DataFrame]:
    """Find the increment that minimizes J, linearizing H again in each outer loop.

    The coefficients of any bias-corrected rows are minimized over too.

    Args:
        background: x_b at the time of the analysis.
        table: The observations, with their errors.
        innovations: y - H(x_b) for each row, which may be from the observation's own time.
        sqrt: U.
        settings: How to iterate.
        slots: With these, each observation sees the increment of its own time. Without, that of the analysis time.
        threads: The result does not depend on them.

    Returns:
        The increment [row, column] at the time of the analysis, and the cost and gradient at each iteration.
    """
    table, thresholds = without_huber_weights(table)
    layout, loops, error = StateLayout.of(background), InnerLoops(settings), table["error"].to_numpy()
    slots = slots or [TimeSlot(None, lambda: background, np.arange(len(table)), np.ones(len(table)))]
    bias_sqrt = build_bias_sqrt(table)
    whole = np.zeros(sqrt.size + bias_sqrt.shape[1])
    control, bias_control = np.split(whole, [sqrt.size])
    for outer in range(settings.outer_loops):
        departures, jacobians = innovations.copy(), {}
        for slot in slots:
            state, hofx = slot.background(), partial(observe, table=(own := table.iloc[slot.rows]))
            if outer:
                before, state = hofx(state), layout.add(state, sqrt(control, slot.index))
                departures[slot.rows] -= slot.weights * (hofx(state) - before)
            entries = slot.weights / error[slot.rows], (slot.rows, np.arange(len(own)))
            jacobians[slot.index] = sparse.csr_array(entries, (len(table), len(own))) @ packed_jacobian(
                state, own, layout, threads
            )
        del state
        operator = WhitenedOperator([*sqrt.terms(jacobians), *bias_terms(bias_sqrt)], threads)
        trim_heap()
        whole += loops.step(operator, departures / error - bias_sqrt @ bias_control, whole, thresholds)
        del operator
        trim_heap()
    return sqrt(control), loops.history()


def _failure(cause: str) -> InputError:
    return InputError(f"analysis.minimization: it did not converge: {cause}.")
