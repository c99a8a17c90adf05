"""Incremental 3D-Var: J(v) = v'v / 2 + |y - H(x_b + U v)|^2 / 2 in the metric of R, with B = U U'.

The change of variable is the preconditioner: the Hessian I + U'H'R^-1 H U has no eigenvalue below 1.
"""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from cycleda.analysis.state_layout import StateLayout
from cycleda.analysis.variational.settings import Minimization
from cycleda.analysis.variational.solver import CovarianceSqrt, conjugate_gradients
from cycleda.base.errors import InputError
from cycleda.grids.base import Floats
from cycleda.observations.operators.hofx import observe
from cycleda.observations.operators.linearization import linearize

HISTORY = ("outer_loop", "iteration", "cost", "background_cost", "gradient")


@dataclass(frozen=True)
class Whitened:
    """G = R^-1/2 H U, from a control vector to observations in units of their errors. In 4D-Var, H holds the model."""

    root: CovarianceSqrt
    jacobian: sparse.csr_array | LinearOperator
    shape: tuple[int, int]

    @classmethod
    def at(cls, state: xr.Dataset, table: pd.DataFrame, root: CovarianceSqrt, layout: StateLayout) -> "Whitened":
        scale = sparse.diags_array(1 / table["error"].to_numpy())
        return cls(root, (scale @ packed_jacobian(state, table, layout)).tocsr(), layout.shape)

    def __call__(self, control: Floats) -> Floats:
        return self.jacobian @ self.root(control).ravel()

    def adjoint(self, departures: Floats) -> Floats:
        return self.root.adjoint((self.jacobian.T @ departures).reshape(self.shape))

    def hessian(self, control: Floats) -> Floats:
        return control + self.adjoint(self(control))


def packed_jacobian(state: xr.Dataset, table: pd.DataFrame, layout: StateLayout) -> sparse.csr_array:
    """H, for an increment [row, column] that is flattened."""
    jacobians = linearize(state, table).jacobians
    return sparse.hstack([jacobians[name] for name in layout.rows], format="csr")


@dataclass
class InnerLoops:
    """The quadratic problems of one minimization, and the cost and gradient at each of their iterations."""

    settings: Minimization
    _rows: list[tuple[int, int, float, float, float]] = field(default_factory=list)

    def step(self, operator: Whitened, departures: Floats, control: Floats, cheaper: float = 1) -> Floats:
        """From `control` towards the minimum. Iterations that are `cheaper` than usual may be as many times more."""
        settings, outer = self.settings, self._rows[-1][0] + 1 if self._rows else 1
        if not np.isfinite(departures).all():
            raise _failure(f"outer loop {outer} cannot compute every equivalent. Check the observations' errors")
        downhill, cost = operator.adjoint(departures) - control, total_cost(control, departures)
        for iteration, (step, residual) in enumerate(conjugate_gradients(operator.hessian, downhill)):
            gradient, prior = float(np.linalg.norm(residual)), np.sum((control + step) ** 2) / 2
            self._rows.append((outer, iteration, cost - float(step @ (downhill + residual)) / 2, prior, gradient))
            if not np.isfinite(gradient):
                raise _failure(f"the gradient of outer loop {outer} is not finite. Look for too small errors")
            if gradient <= settings.tolerance * self._rows[0][-1] or iteration >= int(
                cheaper * settings.max_iterations
            ):
                break
        if settings.when_unconverged == "fail" and (cause := shortfall(self.history(), settings)):
            raise _failure(
                f"{cause}. Raise max_iterations or tolerance, set when_unconverged to continue, or look for too small "
                "errors"
            )
        return step

    def history(self) -> pd.DataFrame:
        return pd.DataFrame(self._rows, columns=HISTORY)


def total_cost(control: Floats, departures: Floats) -> float:
    return float(control @ control + departures @ departures) / 2


def shortfall(history: pd.DataFrame, settings: Minimization) -> str | None:
    """Say how far the last inner loop ended from the tolerance, unless it met it."""
    first, last = history["gradient"].to_numpy()[[0, -1]]
    if last <= settings.tolerance * first:
        return None
    count = history["iteration"].iloc[-1]
    return f"after {count} iterations the gradient is {last / first:.2g} of the first, not {settings.tolerance:g}"


def minimize(
    background: xr.Dataset, table: pd.DataFrame, root: CovarianceSqrt, settings: Minimization
) -> tuple[Floats, pd.DataFrame]:
    """The increment [row, column], and the cost and gradient at each iteration."""
    layout, loops = StateLayout.of(background), InnerLoops(settings)
    increment: Floats = np.zeros(layout.shape)
    control: Floats = np.zeros(root.size)
    for _ in range(settings.outer_loops):
        state = layout.unpack(background, layout.pack(background) + increment)
        departures = (table["value"].to_numpy() - observe(state, table)) / table["error"].to_numpy()
        control = control + loops.step(Whitened.at(state, table, root, layout), departures, control)
        increment = root(control)
    return increment, loops.history()


def _failure(cause: str) -> InputError:
    return InputError(f"analysis.minimization: it did not converge: {cause}.")
