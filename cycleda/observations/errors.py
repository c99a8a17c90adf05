"""Observation errors by platform, variable and level, as standard deviations in SI units."""

import numpy as np

from cycleda.grids.base import Floats
from cycleda.observations.operators import load_operators
from cycleda.observations.operators.base import interpolate_error
from cycleda.observations.rows import Rows
from cycleda.observations.settings import ObservationSettings


def assign_errors(rows: Rows, settings: ObservationSettings) -> Floats:
    """Return each row's standard deviation in the unit of its value, or NaN where none is known.

        error = factor sqrt(stated^2 + representativeness^2)

    The stated error is that of `settings.errors`, or else the file's own, or else the operator's default.
    """
    errors = np.where((rows.error > 0) & np.isfinite(rows.error), rows.error, np.nan)
    if not (settings.errors or settings.representativeness or settings.error_factors or np.isnan(errors).any()):
        return errors
    hpa, operators = rows.level / 100, load_operators()
    for platform, variable, where in rows.by_kind():
        if (chosen := settings.errors.get(platform, {}).get(variable)) is not None:
            found = interpolate_error(chosen, hpa[where])
        else:
            operator = operators.get(variable)
            default = operator.default_error(platform, hpa[where], rows.value[where]) if operator else np.nan
            found = np.where(np.isnan(errors[where]), default, errors[where])
        factor = settings.error_factors.get(platform, {}).get(variable, 1)
        errors[where] = factor * np.hypot(found, settings.representativeness.get(variable, 0))
    return errors
