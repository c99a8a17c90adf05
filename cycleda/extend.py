"""All that an outside package needs to add a model, a reader or a quality filter. docs/extending.md shows how."""

from cycleda.base.text import decode
from cycleda.grids import grid_of
from cycleda.models.base import LinearForecast, Model
from cycleda.observations.qc.filters import QualityFilter
from cycleda.observations.readers.base import Reader, Source, build_rows
from cycleda.observations.readers.fixed_width import head
from cycleda.perturbations.tendencies import Perturbations

__all__ = [
    "LinearForecast",
    "Model",
    "Perturbations",
    "QualityFilter",
    "Reader",
    "Source",
    "build_rows",
    "decode",
    "grid_of",
    "head",
]
