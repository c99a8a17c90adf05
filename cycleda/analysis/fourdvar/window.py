"""A forecast through the window, and the observations' view of it: H M, with its tangent and adjoint."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from cycleda.analysis.fourdvar.timing import WindowTimes
from cycleda.analysis.state_layout import StateLayout
from cycleda.analysis.time_slots import weights_at
from cycleda.analysis.variational.minimization import packed_jacobian
from cycleda.grids.base import Floats
from cycleda.grids.fields import HYDROMETEORS, find_blow_up
from cycleda.models.base import Increment, Model
from cycleda.observations.operators.hofx import observe
from cycleda.observations.rows import Index
from cycleda.perturbations.tendencies import Perturbations


@dataclass(frozen=True)
class Trajectory:
    """The model's run from `initial`, with its `states` at the slots. Equivalents are linear in time between them."""

    model: Model
    timing: WindowTimes
    initial: xr.Dataset
    states: list[xr.Dataset]

    @classmethod
    def of(cls, model: Model, timing: WindowTimes, initial: xr.Dataset) -> "Trajectory":
        """Run the model through the window, from the state at its start."""
        leads = [time - timing.start for time in timing.slots]
        return cls(model, timing, initial, model.forecast(initial, timing.start, leads, Perturbations()))

    def perturb(self, increment: Floats) -> "Trajectory":
        """Run again from a start that is changed by an increment [row, column], which never makes water negative."""
        layout = StateLayout.of(self.initial)
        before = layout.pack(self.initial)
        after = before + increment
        for rows in (layout.rows[name] for name in ("q", *HYDROMETEORS) if name in layout.rows):
            after[rows] = np.maximum(after[rows], np.minimum(before[rows], 0))
        initial = layout.unpack(self.initial, after)
        return replace(self, initial=initial) if find_blow_up(initial) else self.of(self.model, self.timing, initial)

    def find_blow_up(self) -> str | None:
        """Say how it blew up, if it did."""
        return find_blow_up(self.initial) or find_blow_up(self.states[-1])

    def equivalents(self, table: pd.DataFrame) -> Floats:
        """Return H M(x) for each row, at its own time."""
        total = np.zeros(len(table))
        for slot, rows, weights in self._slot_weights(table):
            total[rows] += weights * observe(self.states[slot], table.iloc[rows])
        return total

    def departures(self, table: pd.DataFrame) -> Floats:
        """Return y - H M(x) for each row, in units of its error."""
        return (table["value"].to_numpy() - self.equivalents(table)) / table["error"].to_numpy()

    def jacobian(self, table: pd.DataFrame) -> LinearOperator:
        """Return R^-1/2 H M, for an increment [row, column] of the start that is flattened."""
        layout, shares, error = StateLayout.of(self.initial), list(self._slot_weights(table)), table["error"].to_numpy()
        times, start = self.timing.slots, self.timing.start
        linear = self.model.linearized(self.initial, start, [times[slot] - start for slot, _, _ in shares])
        parts = [
            (
                rows,
                sparse.diags_array(weights / error[rows])
                @ packed_jacobian(self.states[slot], table.iloc[rows], layout),
            )
            for slot, rows, weights in shares
        ]
        transposes = [(rows, matrix.T) for rows, matrix in parts]
        shapes = {name: self.initial.variables[name].shape for name in layout.rows}
        size = layout.shape

        def named(flat: Floats) -> Increment:
            return {name: flat.reshape(size)[rows].reshape(shapes[name]) for name, rows in layout.rows.items()}

        def flat(increment: Increment) -> Floats:
            return np.concatenate([np.ravel(increment[name]) for name in layout.rows], dtype=float)

        def tangent(increment: Floats) -> Floats:
            total = np.zeros(len(table))
            for (rows, matrix), change in zip(parts, linear.tangent(named(increment)), strict=True):
                total[rows] += matrix @ flat(change)
            return total

        def adjoint(departures: Floats) -> Floats:
            return flat(linear.adjoint([named(matrix @ departures[rows]) for rows, matrix in transposes]))

        return LinearOperator((len(table), size[0] * size[1]), tangent, adjoint, dtype=float)

    def _slot_weights(self, table: pd.DataFrame) -> Iterator[tuple[int, Index, Floats]]:
        """Each slot that has a part in some rows, those rows, and how large the part is."""
        return weights_at(self.timing.places(table), len(self.states))
