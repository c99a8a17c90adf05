"""The bias of each surface station by hour of day. With h its local solar time as an angle,

    bias = mean + cos_1 cos h + sin_1 sin h + cos_2 cos 2h + sin_2 sin 2h

For q it is a share of saturation, and for pressure it has no harmonics unless the settings ask. The coefficients are
least-squares fits to the station's past departures, with a prior. Each departure is weighted by the inverse variance of
its cycle's departures, so cycles with a poor background teach little, and it is cut off at three standard deviations.

The harmonics are fitted to O - B, beside a constant that takes up the background's lasting error and is then discarded.
Their prior is the diurnal cycle that the stations around share, so a few cycles are enough.

The mean is fitted to O - A, from which the analysis has removed the error that neighbours share. The median of the
neighbours' means is then subtracted. That anchors it: a region's stations are together unbiased, so the correction
cannot follow the model's drift.
"""

from datetime import datetime

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from cycleda.grids.base import Floats, to_cartesian
from cycleda.observations.errors import estimate_saturation
from cycleda.observations.qc.flags import COMPARED
from cycleda.observations.rows import Index, Mask, Rows
from cycleda.observations.stations.records import (
    KEY,
    add_to_record,
    find_in_record,
    identify_stations,
    make_empty_record,
)
from cycleda.observations.stations.settings import StationBias
from cycleda.observations.table import OK, SURFACE_PLATFORMS
from cycleda.observations.weighting import STATION_BIAS, expected_departure

COEFFICIENTS = ("mean", "cos_1", "sin_1", "cos_2", "sin_2")
TYPICAL_BIAS = {"t": 2.0, "q": 0.1, "rh": 0.1, "u": 0.7, "v": 0.7, "ps": 100.0, "mslp": 100.0}

# The priors' standard deviations, in units of TYPICAL_BIAS.
MEAN_STD, LASTING_ERROR_STD = 1.5, 2.0
SHARED_STD = np.array([1.2, 1.2, 0.5, 0.5])
OWN_STD = np.array([0.4, 0.4, 0.2, 0.2])

MAX_SIGMAS = 3.0
RADIUS_KM, NEIGHBOURS = 1000.0, 24
INDEPENDENT_NEIGHBOURS = 3  # as many as they count for, since they share the background's error

_UPPER = np.triu_indices(len(COEFFICIENTS))
_NORMAL = [f"normal_{row}{column}" for row, column in zip(*_UPPER, strict=True)]
_RIGHT = [f"right_{row}" for row in range(len(COEFFICIENTS))]
_RESIDUAL = "right_analysis"

EMPTY_BIASES = make_empty_record([*_NORMAL, *_RIGHT, _RESIDUAL, *COEFFICIENTS])


def predict_biases(table: pd.DataFrame, record: pd.DataFrame, settings: StationBias) -> pd.DataFrame:
    """Return a screened table with the column `STATION_BIAS`, which is NaN where a row is not to be corrected."""
    stations, predictors, unit = _select_rows(table, (table["flag"] == OK).to_numpy(), settings)
    known = (found := find_in_record(record, stations)) >= 0
    bias = np.zeros(len(stations))
    bias[known] = unit[known] * np.sum(predictors[known] * record[list(COEFFICIENTS)].to_numpy()[found[known]], axis=1)
    return table.assign(**{STATION_BIAS: pd.Series(bias, stations.index)})


def update_biases(feedback: pd.DataFrame, record: pd.DataFrame, time: datetime, settings: StationBias) -> pd.DataFrame:
    """Learn from one analysis, and return the record for the next.

    Values that the background rejected count too, or a large bias would never be learnt. Withheld ones never do.

    Args:
        feedback: All the rows, whose O - B and O - A are of the corrected values.
        record: The one that `predict_biases` was given.
        time: The cycle's time.
        settings: The same as `predict_biases` was given.
    """
    counted = (feedback["flag"].isin(COMPARED) & feedback["o_minus_a"].notna()).to_numpy()
    stations, predictors, unit = _select_rows(feedback, counted, settings)
    if stations.empty:
        return record
    rows, found = feedback.loc[stations.index], find_in_record(record, stations)
    sigma = expected_departure(rows) / unit
    before, after = (
        np.clip(rows[name].to_numpy() / unit, -MAX_SIGMAS * sigma, MAX_SIGMAS * sigma)
        for name in ("o_minus_b", "o_minus_a")
    )
    before += np.nan_to_num(rows[STATION_BIAS].to_numpy()) / unit
    after[found >= 0] += record["mean"].to_numpy()[found[found >= 0]]
    weighted = predictors / sigma[:, None] ** 2
    terms = dict(zip(_NORMAL, (weighted[:, _UPPER[0]] * predictors[:, _UPPER[1]]).T, strict=True))
    terms |= dict(zip(_RIGHT, weighted.T * before, strict=True)) | {_RESIDUAL: after / sigma**2}
    record = add_to_record(record, stations, terms, time, settings.memory)
    coefficients = np.empty((len(record), len(COEFFICIENTS)))
    for (_, variable), own in record.groupby(["platform", "variable"]):
        coefficients[own.index] = _fit_coefficients(own, TYPICAL_BIAS[variable])
    return record.assign(**dict(zip(COEFFICIENTS, coefficients.T, strict=True)))


def _select_rows(table: pd.DataFrame, wanted: Mask, settings: StationBias) -> tuple[pd.DataFrame, Floats, Floats]:
    """The stations of the rows that have a bias, their predictors [row, coefficient], and the bias's unit."""
    at_surface = (table["platform"].isin(SURFACE_PLATFORMS) & table["variable"].isin(settings.variables)).to_numpy()
    stations, reports = identify_stations(table[at_surface & wanted]), table[at_surface]
    rows, unit = Rows.of(reports), np.ones(len(reports))
    if (is_q := rows.variable.among(("q",))).any():
        unit[is_q] = estimate_saturation(rows, is_q)
        if "averaged" in reports:  # a superob has no report of its own, and takes that of its box's best value
            single = pd.Series(np.where(reports["averaged"].isna(), unit, np.nan), reports.index)
            best = single.groupby([reports[name] for name in (*KEY, "time")]).transform("max")
            unit = single.fillna(best).fillna(pd.Series(unit, reports.index)).to_numpy()
    chosen = reports.index.get_indexer(stations.index)
    angle = 2 * np.pi * (rows.seconds[chosen] % 86400 / 86400 + rows.longitude[chosen] / 360)
    varies = settings.tides | ~rows.variable.among(("ps", "mslp"))[chosen]
    waves = [varies * wave(count * angle) for count in (1, 2) for wave in (np.cos, np.sin)]
    return stations, np.column_stack([np.ones(len(angle)), *waves]), unit[chosen]


def _fit_coefficients(record: pd.DataFrame, typical: float) -> Floats:
    """Solve the normal equations of one platform's stations for one variable, giving [station, coefficient]."""
    normal = np.empty((len(record), len(COEFFICIENTS), len(COEFFICIENTS)))
    normal[:, _UPPER[0], _UPPER[1]] = normal[:, _UPPER[1], _UPPER[0]] = record[_NORMAL].to_numpy()
    right, (near, valid) = record[_RIGHT].to_numpy(), _find_neighbours(record)

    mean = record[_RESIDUAL].to_numpy() / (normal[:, 0, 0] + (MEAN_STD * typical) ** -2)
    mean -= np.nanmedian(np.where(valid, mean[near], np.nan), axis=1)

    through_constant = normal[:, 1:, 0] / (normal[:, :1, 0] + (LASTING_ERROR_STD * typical) ** -2)
    right = right[:, 1:] - through_constant * right[:, :1]
    normal = normal[:, 1:, 1:] - through_constant[:, :, None] * normal[:, None, 0, 1:]
    count = valid.sum(axis=1, keepdims=True)
    share = valid * np.minimum(count, INDEPENDENT_NEIGHBOURS) / count
    pooled = np.einsum("sn,snij->sij", share, normal[near]), np.einsum("sn,sni->si", share, right[near])
    shared = _solve_with_prior(*pooled, 0.0, SHARED_STD * typical)
    return np.column_stack([mean, _solve_with_prior(normal, right, shared, OWN_STD * typical)])


def _find_neighbours(record: pd.DataFrame) -> tuple[Index, Mask]:
    """The nearest stations as [station, neighbour], itself included, and which of those places are filled."""
    position = to_cartesian(record["latitude"].to_numpy(), record["longitude"].to_numpy())
    distance, near = KDTree(position).query(position, k=NEIGHBOURS, distance_upper_bound=RADIUS_KM)
    return np.minimum(near, len(record) - 1), np.isfinite(distance)


def _solve_with_prior(normal: Floats, right: Floats, prior: Floats | float, std: Floats) -> Floats:
    return np.linalg.solve(normal + np.diag(std**-2), (right + prior / std**2)[..., None])[..., 0]
