"""All that an outside package needs to add a model, a reader, an operator, a filter or a method (docs/extending.md)."""

from cycleda.analysis.ensemble_source import EnsembleSource
from cycleda.analysis.method import Method, MethodInputs, Needs, Observed, Solution, Tile
from cycleda.base.text import decode
from cycleda.grids import grid_of
from cycleda.models.base import ForecastContext, LinearForecast, Model
from cycleda.observations.operators.base import ObservationOperator
from cycleda.observations.operators.profiles import Profiles
from cycleda.observations.qc.filters import QualityFilter
from cycleda.observations.readers.base import Reader, Source, build_rows
from cycleda.observations.readers.fixed_width import head
from cycleda.perturbations.tendencies import Perturbations

__all__ = [
    "EnsembleSource",
    "ForecastContext",
    "LinearForecast",
    "Method",
    "MethodInputs",
    "Model",
    "Needs",
    "ObservationOperator",
    "Observed",
    "Perturbations",
    "Profiles",
    "QualityFilter",
    "Reader",
    "Solution",
    "Source",
    "Tile",
    "build_rows",
    "decode",
    "grid_of",
    "head",
]
