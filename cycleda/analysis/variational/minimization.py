"""Incremental 3D-Var: J(v) = v'v / 2 + |y - H(x_b + U v)|^2 / 2 in the metric of R, with B = U U'.

The change of variable is the preconditioner: the Hessian I + U'H'R^-1 H U has no eigenvalue below 1.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from cycleda.analysis.variational.settings import Minimization
from cycleda.analysis.variational.solver import Root, conjugate_gradients
from cycleda.analysis.variational.states import Layout
from cycleda.base.errors import InputError
from cycleda.grids.base import Floats
from cycleda.observations.linearization import linearize
from cycleda.observations.operators import observe


@dataclass(frozen=True)
class Whitened:
    """G = R^-1/2 H U, from a control vector to observations in units of their errors."""

    root: Root
    jacobian: sparse.csr_array
    shape: tuple[int, int]

    @classmethod
    def at(cls, state: xr.Dataset, table: pd.DataFrame, root: Root, layout: Layout) -> "Whitened":
        jacobians = linearize(state, table).jacobians
        scale = sparse.diags_array(1 / table["error"].to_numpy())
        return cls(root, (scale @ sparse.hstack([jacobians[name] for name in layout.rows])).tocsr(), layout.shape)

    def __call__(self, control: Floats) -> Floats:
        return self.jacobian @ self.root(control).ravel()

    def adjoint(self, departures: Floats) -> Floats:
        return self.root.adjoint((self.jacobian.T @ departures).reshape(self.shape))

    def hessian(self, control: Floats) -> Floats:
        return control + self.adjoint(self(control))


def minimize(
    background: xr.Dataset, table: pd.DataFrame, root: Root, settings: Minimization
) -> tuple[Floats, pd.DataFrame]:
    """The increment [row, column], and the cost and gradient at each iteration."""
    layout, history = Layout.of(background), []
    increment: Floats = np.zeros(layout.shape)
    control, first = np.zeros(root.size), 0.0
    for outer in range(1, settings.outer_loops + 1):
        state = layout.unpack(background, layout.pack(background) + increment)
        departures = (table["value"].to_numpy() - observe(state, table)) / table["error"].to_numpy()
        if not np.isfinite(departures).all():
            raise _failure(f"outer loop {outer} cannot compute every equivalent. Check the observations' errors")
        operator = Whitened.at(state, table, root, layout)
        downhill, cost = operator.adjoint(departures) - control, (control @ control + departures @ departures) / 2
        first = first or float(np.linalg.norm(downhill))
        for iteration, (step, residual) in enumerate(conjugate_gradients(operator.hessian, downhill)):
            gradient, prior = float(np.linalg.norm(residual)), np.sum((control + step) ** 2) / 2
            history.append((outer, iteration, cost - step @ (downhill + residual) / 2, prior, gradient))
            if gradient <= settings.tolerance * first:
                break
            if iteration == settings.max_iterations or not np.isfinite(gradient):
                raise _failure(
                    f"after {iteration} iterations the gradient is {gradient / first:.2g} of the first, not "
                    f"{settings.tolerance:g}. Raise max_iterations or tolerance, or look for too small errors"
                )
        control = control + step
        increment = root(control)
    return increment, pd.DataFrame(history, columns=["outer_loop", "iteration", "cost", "background_cost", "gradient"])


def _failure(cause: str) -> InputError:
    return InputError(f"analysis.minimization: it did not converge: {cause}.")
