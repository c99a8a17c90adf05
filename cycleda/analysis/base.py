"""Methods that are registered as a function from the settings and the inputs to an `Analysis`.

Packages import the names in `__all__` from here. A new method subclasses `cycleda.extend.Method` instead.
"""

from collections.abc import Callable
from typing import ClassVar, Protocol

import pandas as pd
import xarray as xr

from cycleda.analysis.ensemble_source import EnsembleSource
from cycleda.analysis.inflation import INFLATION, with_inflation
from cycleda.analysis.method import MINIMIZATION, Method, MethodInputs, NoAnalysis, Observed, Solution
from cycleda.analysis.settings import AnalysisSettings
from cycleda.grids.fields import stack_members

__all__ = ["MINIMIZATION", "Analysis", "AnalysisSettings", "NoAnalysis", "Observed", "Priors"]

Priors = MethodInputs


class Analysis(Protocol):
    """A whole analysis in memory."""

    def __call__(self, background: xr.Dataset, observed: Observed) -> xr.Dataset:
        """Return the analysis ensemble.

        With adaptive inflation the background has the variable `inflation`, and the analysis its successor. Variables
        whose names start with `MINIMIZATION` are stored as the cost history.
        """


class FunctionMethod(Method):
    """Runs an `Analysis` as a global solve, which holds the whole ensemble."""

    factory: ClassVar[Callable[[AnalysisSettings, MethodInputs], Analysis]]

    def solve(self, background: EnsembleSource, observed: Observed) -> Solution:
        ensemble = stack_members([background.read(member) for member in range(background.size)])
        method = type(self).factory(self.settings, self.inputs)
        analysis = method(with_inflation(ensemble, self.inputs.inflation), observed)
        values = {str(name): variable.values for name, variable in analysis.variables.items()}
        history = {name.removeprefix(MINIMIZATION): values[name] for name in values if name.startswith(MINIMIZATION)}
        return Solution(
            members=(analysis.isel(member=member) for member in range(background.size)),
            history=pd.DataFrame(history) if history else None,
            inflation=values.get(INFLATION),
        )
