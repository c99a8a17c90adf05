"""Adaptive inflation of a covariance that no ensemble samples, such as the static B of 3D-Var and 4D-Var.

The factors are estimated as in the LETKF, with random draws from the covariance in place of the members.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from cycleda.analysis.covariance.sqrt import CovarianceSqrt, Jacobians, Term
from cycleda.analysis.covariance.static import StaticSqrt
from cycleda.analysis.inflation import with_inflation
from cycleda.analysis.letkf.filter import GriddedLetkf
from cycleda.analysis.method import MethodInputs, Observed
from cycleda.analysis.settings import AnalysisSettings
from cycleda.analysis.state_layout import StateLayout
from cycleda.grids.base import Floats

_DRAWS = 12


class InflatedSqrt:
    """The square root of F^1/2 B F^1/2, where the diagonal matrix F has a factor for each point.

    Args:
        sqrt: The square root of B.
        layout: The state's.
        factors: F, as [level, *horizontal]. A surface field takes the lowest level's.
    """

    def __init__(self, sqrt: CovarianceSqrt, layout: StateLayout, factors: Floats) -> None:
        self._sqrt, self.size = sqrt, sqrt.size
        self._roots = np.sqrt(factors).reshape(-1, layout.shape[1])[layout.levels()]

    def __call__(self, control: Floats, slot: int | None = None) -> Floats:
        return self._roots * self._sqrt(control, slot)

    def adjoint(self, increment: Floats) -> Floats:
        """Apply the transpose to an increment [row, column]. Only a static B has one."""
        assert isinstance(self._sqrt, StaticSqrt)
        return self._sqrt.adjoint(self._roots * increment)

    def terms(self, jacobians: Jacobians) -> list[Term]:
        return self._sqrt.terms(
            {
                slot: sparse.csr_array((h.data * self._roots.take(h.indices), h.indices, h.indptr), h.shape)
                for slot, h in jacobians.items()
            }
        )


def estimate_inflation(
    settings: AnalysisSettings,
    inputs: MethodInputs,
    mean: xr.Dataset,
    table: pd.DataFrame,
    departures: Floats,
    response: Callable[[], Floats],
) -> Floats:
    """Return the next cycle's factors on a covariance (Miyoshi 2011), as [level, *horizontal].

    Args:
        settings: Their localization says which observations bear on each point.
        inputs: With the factors that this analysis uses.
        mean: The background.
        table: The observations, with the levels at which they are localized.
        departures: Theirs, in units of their errors.
        response: Returns what a new draw from the uninflated covariance does to the equivalents, in the same units.
    """
    responses = np.array([response() for _ in range(_DRAWS)])
    whitened = responses - responses.mean(axis=0) - departures
    usable = np.isfinite(whitened).all(axis=0)
    equivalents = table["value"].to_numpy() + table["error"].to_numpy() * whitened
    observed = Observed(table[usable], equivalents[:, usable])
    return GriddedLetkf(settings).next_inflation(with_inflation(mean, inputs.inflation), observed, inputs.threads)
