"""The interface between the cycle and an analysis method."""

from dataclasses import dataclass
from typing import Protocol

import pandas as pd
import xarray as xr

from cycleda.analysis.settings import AnalysisSettings
from cycleda.grids.base import Floats


@dataclass(frozen=True)
class Observed:
    """Observations that passed every check, and each background member's equivalents as [member, observation]."""

    table: pd.DataFrame
    equivalents: Floats


class Analysis(Protocol):
    def __call__(self, background: xr.Dataset, observed: Observed) -> xr.Dataset:
        """The analysis ensemble."""


@dataclass(frozen=True)
class NoAnalysis:
    """Leaves the ensemble as it is."""

    settings: AnalysisSettings

    def __call__(self, background: xr.Dataset, observed: Observed) -> xr.Dataset:
        return background
