"""The checks of where a value lies in the model: within its grid and its air, and near its ground."""

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from cycleda.grids.base import Floats
from cycleda.grids.fields import with_values
from cycleda.grids.levels import Levels
from cycleda.observations.operators.hofx import locate
from cycleda.observations.readers.standard_atmosphere import pressure_at_altitude, temperature_at_pressure
from cycleda.observations.settings import ObservationSettings

NO_OPERATOR = "no_operator"
OUTSIDE = "outside"
TERRAIN = "terrain"


def flag_by_position(
    state: xr.Dataset, table: pd.DataFrame, good: str, settings: ObservationSettings
) -> tuple[NDArray[np.str_], Floats]:
    """Return each row's flag, which is `good` if the state can represent it, and the pressure to localize it at."""
    found = locate(state, table)
    faults = {
        NO_OPERATOR: ~found.has_operator,
        OUTSIDE: ~found.reached,
        TERRAIN: np.abs(found.terrain_gap) > settings.terrain_gap_m,
    }
    return np.select(list(faults.values()), list(faults), good), found.pressure


def make_standard_atmosphere(fields: xr.Dataset) -> xr.Dataset:
    """Put the ICAO atmosphere over a state's terrain, which gives the same in every run on that grid."""
    if "ps" not in fields.variables:
        return fields
    ps = pressure_at_altitude(fields.variables["orography"].values)
    t = temperature_at_pressure(Levels.of(fields).pressure(ps))
    return with_values(fields, {"ps": ps, "t": t, "q": np.zeros_like(t)})
