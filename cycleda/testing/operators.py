"""What quality control and the analyses rely on in an observation operator."""

import numpy as np
import pandas as pd
import xarray as xr

from cycleda.grids import grid_of
from cycleda.grids.base import Floats
from cycleda.grids.fields import flatten_columns, stack_members, state_names, with_values
from cycleda.observations.operators.base import ObservationOperator
from cycleda.observations.operators.hofx import Batch, batches
from cycleda.observations.settings import ObservationSettings
from cycleda.testing.promises import require


@np.errstate(invalid="ignore")
def check_operator(operator: ObservationOperator, state: xr.Dataset, table: pd.DataFrame) -> None:
    """Check an operator's values, its Jacobian, its localization and its own checks. It need not be installed.

    Args:
        operator: The operator. Each row goes to the variant of its platform, if there is one.
        state: One state of a model, whose fields vary from point to point.
        table: A few rows of its kind that lie in the model's air. Their `variable` is ignored.

    Raises:
        AssertionError: It breaks the promise that the message names.
    """
    state, table, random = state.astype(float), table.assign(variable=""), np.random.default_rng(0)

    def split(fields: xr.Dataset, rows: pd.DataFrame = table) -> list[Batch]:
        return list(batches(fields, rows, {"": operator}))

    def simulate(fields: xr.Dataset, rows: pd.DataFrame = table) -> Floats:
        values = np.full((*fields["member"].shape, len(rows)) if "member" in fields.dims else len(rows), np.nan)
        for batch in split(fields, rows):
            try:
                values[..., batch.rows] = batch.operator.simulate(batch.profiles)
            except (KeyError, ValueError, IndexError) as error:
                raise AssertionError(f"simulate must give [..., row] from what it declares, not {error!r}") from error
        return values

    values, (low, high) = simulate(state), operator.bounds
    require(len(table) > 1 and np.isfinite(values).all(), "it must give a finite value for each of several rows")
    require(((values >= low) & (values <= high)).all(), f"its values must lie within its bounds, in {operator.unit}")
    simulate(state.drop_vars(set(state_names(state)) - {*operator.fields, "ps", "t", "q"}))
    require(np.allclose(simulate(state, table[-1:]), values[-1], 1e-12, 0), "a row must not depend on the other rows")
    other = with_values(state, {name: 1.001 * state[name].values for name in state_names(state)})
    together, alone = simulate(stack_members([state, other])), [values, simulate(other)]
    require(np.allclose(together, alone, 1e-12, 0), "each member of an ensemble must give what it gives alone")

    for batch in split(state):
        own, at, rows = batch.operator, batch.profiles, table.iloc[batch.rows]
        require(np.array_equal(own.simulate(at), own.simulate(at)), "simulate must not change what it is given")
        require(own.can_simulate(at).all(), "it must be able to simulate the rows that it is shown")
        pressure = own.localization_pressure(at)
        require("ps" not in state or ((pressure > 0) & (pressure < 1.2e5)).all(), "it must be localized at some Pa")
        for flag, rejected in own.check(rows, together[:, batch.rows], ObservationSettings()).items():
            require(flag in own.flags, f"the flag '{flag}' must be among its flags")
            require(rejected.dtype == bool and len(rejected) == len(rows), "check must give True or False for each row")

    for name in state_names(state):
        step, tangent = 1e-6 * state[name] * random.standard_normal(state[name].shape), np.zeros(len(table))
        for batch in split(state):
            for field, slopes in batch.operator.jacobian(batch.profiles).items():
                if to_sites := batch.columns.sources(field).get(name):
                    change = to_sites(flatten_columns(step.to_dataset(), name, grid_of(state)))
                    tangent[batch.rows] += np.atleast_2d(slopes * change).sum(0)
        above, below = (simulate(with_values(state, {name: (state[name] + sign * step).values})) for sign in (1, -1))
        allowed = 1e-3 * np.linalg.norm(tangent) + 1e-13 * np.linalg.norm(values)
        miss = np.linalg.norm((above - below) / 2 - tangent)
        require(miss <= allowed, f"the Jacobian for {name} must match a finite difference")
