"""Radar values as rows of the observation table."""

from typing import Any

import numpy as np
import pandas as pd

from cycleda.grids.base import Floats
from cycleda.observations.table import BEAM, RADAR, make_table


def make_radar_rows(variable: str, beam: Floats | None = None, **columns: Any) -> pd.DataFrame:
    """Build a table of one variable from `make_table`'s columns and the beam's unit vectors, as [component, row]."""
    components = np.full((3, len(columns["value"])), np.nan) if beam is None else beam
    return make_table(platform=RADAR, variable=variable, **columns, **dict(zip(BEAM, components, strict=True)))
