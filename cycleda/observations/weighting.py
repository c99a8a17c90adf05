"""The columns in which a table keeps what robust quality control does to a value, whose `value` and `error` stay.

===============  =================================================================================
station_bias     subtracted from the value, in its unit
station_weight   from the station's record, 0 to 1. It multiplies the inverse variance.
huber_weight     from the value's own departure, likewise
huber_threshold  in errors, the residual beyond which a variational method's cost grows linearly
===============  =================================================================================

Each is absent if its setting is off, and NaN in rows to which it does not apply.
"""

import numpy as np
import pandas as pd

from cycleda.grids.base import Floats
from cycleda.observations.qc.buddy_check import SIGMA_PER_MAD

STATION_BIAS, STATION_WEIGHT = "station_bias", "station_weight"
HUBER_WEIGHT, HUBER_THRESHOLD = "huber_weight", "huber_threshold"

_MIN_VALUES = 10  # for a median to say how large departures are


def read_column(table: pd.DataFrame, name: str, neutral: float) -> Floats:
    """Return one of these columns, with the `neutral` number wherever it does not apply."""
    found = table[name].to_numpy(float) if name in table else np.full(len(table), np.nan)
    return np.where(np.isnan(found), neutral, found)


def corrected_values(table: pd.DataFrame) -> Floats:
    """Return the values without their stations' biases."""
    return table["value"].to_numpy() - read_column(table, STATION_BIAS, 0)


def station_errors(table: pd.DataFrame) -> Floats:
    """Return the errors, enlarged for stations that have lost weight."""
    return table["error"].to_numpy() / np.sqrt(read_column(table, STATION_WEIGHT, 1))


def as_analysed(table: pd.DataFrame) -> pd.DataFrame:
    """Return rows as a method gets them: with corrected values, and with both weights in their errors."""
    if not {STATION_BIAS, STATION_WEIGHT, HUBER_WEIGHT} & set(table):
        return table
    error = station_errors(table) / np.sqrt(read_column(table, HUBER_WEIGHT, 1))
    analysed = table.assign(value=corrected_values(table), error=error)
    return analysed.drop(columns=[STATION_BIAS, STATION_WEIGHT], errors="ignore")


def without_huber_weights(table: pd.DataFrame) -> tuple[pd.DataFrame, Floats]:
    """Take the Huber weights out of the errors of `as_analysed`, for a method that minimizes the norm itself.

    Returns:
        The rows without the two columns, and each one's threshold, which is infinite where the cost is quadratic.
    """
    thresholds = read_column(table, HUBER_THRESHOLD, np.inf)
    if HUBER_WEIGHT in table:
        error = table["error"].to_numpy() * np.sqrt(read_column(table, HUBER_WEIGHT, 1))
        table = table.assign(error=error).drop(columns=[HUBER_WEIGHT, HUBER_THRESHOLD])
    return table, thresholds


def expected_departure(feedback: pd.DataFrame) -> Floats:
    """Return the standard deviation of each row's O - B, for rows that have one.

    It is sqrt(error^2 + spread^2), enlarged where the median departure of the platform and variable shows that to be
    too small, as it is in a run's first cycles.
    """
    stated = np.hypot(feedback["error"].to_numpy(), np.nan_to_num(feedback["background_spread"].to_numpy()))
    kinds = (feedback["o_minus_b"].abs() / stated).groupby([feedback["platform"], feedback["variable"]])
    factor = SIGMA_PER_MAD * kinds.transform("median").where(kinds.transform("count") >= _MIN_VALUES, 0)
    return stated * np.maximum(factor.to_numpy(), 1)
