"""Variational bias correction. The bias of a satellite's channel is P b, and an analysis minimizes

    J(x, b) = J_b(x) + (b - b_b)' B^-1 (b - b_b) / 2 + (y - P b - H(x))' R^-1 (y - P b - H(x)) / 2

with B = I error^2 / memory. Whatever x is, J is least at

    b = b_b + (B^-1 + P' R^-1 P)^-1 P' R^-1 (y - P b_b - H(x))

so this step at the analysis ends every method: a variational one has b in its control vector and reaches the joint
minimum, and the LETKF takes x and b in turn. Observations without a bias model anchor x, and through it b.
What they show to be left of the model's bias in x is first taken out of the departures (see `anchoring`).

Coefficients are a table with a row for each channel. They are in K, since the predictors are about 1 in size.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from cycleda.base import netcdf
from cycleda.base.errors import InputError
from cycleda.grids.base import Floats
from cycleda.observations.qc.buddy_check import SIGMA_PER_MAD
from cycleda.observations.satellite.anchoring import estimate_shared_error
from cycleda.observations.satellite.rows import PASSIVE, ChannelKey, group_channels, is_radiance, read_numbers
from cycleda.observations.satellite.screening import check_view
from cycleda.observations.satellite.sensor import SENSORS
from cycleda.observations.satellite.settings import BiasCorrection, RadianceSettings
from cycleda.observations.table import OK

CORRECTION = "bias_correction"
"""The column of what has been subtracted from `value`, in K."""
_PRIOR_STD, _AIR_MASS_WEIGHT = "bias_prior_std", "bias_air_mass"
_AIR_MASSES = {"t_1000_300": (260.0, 12.0), "t_200_50": (212.0, 7.0)}  # about their global mean and deviation, K
PREDICTORS = ("constant", "scan_1", "scan_2", "scan_3", *_AIR_MASSES)
MIN_FIRST_VALUES = 20  # from which a new channel's coefficients are fitted
_FIRST_MEMORY = 5.0

Coefficients = dict[ChannelKey, Floats]


def predict_from_scan(offset: Floats) -> Floats:
    """Return the first four predictors as [row, predictor], at places along the scan from -1 to 1.

    They are Legendre polynomials with a mean square of 1, so they are nearly independent.
    """
    return np.polynomial.legendre.legvander(offset, 3) * np.sqrt([1, 3, 5, 7])


def compute_predictors(table: pd.DataFrame, sensor: str) -> Floats:
    """Return P as [row, predictor] for one sensor's rows, once `correct_bias` has been through them."""
    scan = predict_from_scan(SENSORS[sensor].scan_offset(read_numbers(table, "scan_position")))
    air = [np.nan_to_num((read_numbers(table, name) - mean) / std) for name, (mean, std) in _AIR_MASSES.items()]
    return np.column_stack([scan, *(read_numbers(table, _AIR_MASS_WEIGHT) * part for part in air)])


def correct_bias(
    table: pd.DataFrame, equivalents: Floats, known: Coefficients, settings: RadianceSettings
) -> tuple[pd.DataFrame, Coefficients]:
    """Subtract the predicted bias from the good brightness temperatures of a table.

    A channel without coefficients first gets a constant and scan terms from its departures, or else the background
    check would reject a large bias for ever.

    Args:
        table: Any rows, with the columns that the operator derives from the background.
        equivalents: The background's H(x) as [member, row], with NaN where there is none.
        known: The previous analysis's coefficients.
        settings: They must have `bias_correction`.

    Returns:
        The table with corrected values and the column `CORRECTION`, and the coefficients that were applied.
    """
    good = np.flatnonzero(is_radiance(table) & (table["flag"] == OK).to_numpy(bool) & np.isfinite(equivalents).all(0))
    if not len(good):
        return table, known
    assert settings.bias_correction
    known, memory = dict(known), settings.bias_correction.memory
    bias, prior_std, air_mass = np.full((3, len(table)), np.nan)
    air_mass[good] = settings.bias_correction.air_mass
    table = table.assign(**{_AIR_MASS_WEIGHT: air_mass})
    for key, where in group_channels(table.iloc[good]):
        own = table.iloc[rows := good[where]]
        predictors = compute_predictors(own, key.sensor)
        if key not in known:
            fit = ~np.any(list(check_view(own, settings).values()), axis=0)
            if fit.sum() >= MIN_FIRST_VALUES:
                known[key] = _fit_first_coefficients(own[fit], predictors[fit], equivalents[:, rows[fit]])
        bias[rows] = np.sum(predictors * known.get(key, 0), axis=1)
        prior_std[rows] = own["error"].mean() / np.sqrt(memory)
    corrected = table["value"].to_numpy() - np.nan_to_num(bias)
    return table.assign(value=corrected, **{CORRECTION: bias, _PRIOR_STD: prior_std}), known


def build_bias_sqrt(table: pd.DataFrame) -> sparse.csr_array:
    """Return R^-1/2 P B^1/2 as [row, coefficient], for any rows. Without corrected ones it has no columns."""
    corrected, blocks = np.flatnonzero(np.isfinite(read_numbers(table, _PRIOR_STD))), []
    for key, where in group_channels(table.iloc[corrected]):
        block = _whiten_predictors(table.iloc[corrected[where]], key.sensor)
        rows, columns = np.indices(block.shape).reshape(2, -1)
        blocks.append(
            sparse.csr_array((block.ravel(), (corrected[where][rows], columns)), (len(table), len(PREDICTORS)))
        )
    return sparse.hstack(blocks, format="csr") if blocks else sparse.csr_array((len(table), 0))


def update_coefficients(
    feedback: pd.DataFrame, applied: Coefficients, analysis: xr.Dataset, settings: BiasCorrection
) -> Coefficients:
    """Take the step at the top of this module, from the analysis's departures of the used and the passive rows.

    A channel that had too few values for its first coefficients gets none, and is fitted in a later cycle.

    Args:
        feedback: All the rows, with their final flags and O-A.
        applied: The coefficients by which they were corrected.
        analysis: The mean state.
        settings: They name the platforms whose temperatures tell the analysis's own error.
    """
    counted = (
        feedback["flag"].isin(("assimilated", PASSIVE, OK)).to_numpy(bool) & feedback["o_minus_a"].notna().to_numpy()
    )
    table = feedback[counted & np.isfinite(read_numbers(feedback, _PRIOR_STD))]
    anchors = feedback[counted & (feedback["variable"] == "t") & feedback["platform"].isin(settings.anchors)]
    departures = (table["o_minus_a"] - estimate_shared_error(analysis, anchors, table)) / table["error"]
    updated = dict(applied)
    for key, rows in group_channels(table):
        if key in applied:
            own = table.iloc[rows]
            control = _solve_ridge(_whiten_predictors(own, key.sensor), departures.to_numpy()[rows])
            updated[key] = applied[key] + own[_PRIOR_STD].iloc[0] * control
    return updated


def encode_coefficients(coefficients: Coefficients) -> pd.DataFrame:
    """Return the table that is stored as bias.nc."""
    keys = sorted(coefficients)
    values = np.reshape([coefficients[key] for key in keys], (-1, len(PREDICTORS)))
    names = {"sensor": pd.array([key.sensor for key in keys], dtype="str")}
    numbers = {name: np.array([getattr(key, name) for key in keys], float) for name in ("satellite", "channel")}
    return pd.DataFrame(names | numbers | dict(zip(PREDICTORS, values.T, strict=True)))


def decode_coefficients(table: pd.DataFrame) -> Coefficients:
    """Undo `encode_coefficients`."""
    values = table[list(PREDICTORS)].to_numpy(float)
    return {key: values[rows[0]] for key, rows in group_channels(table)}


def read_first_coefficients(settings: BiasCorrection) -> Coefficients:
    """Read the coefficients that `path` names, if it names any.

    Raises:
        InputError: The file is not a bias.nc, or its coefficients need predictors that are turned off.
    """
    if not settings.path:
        return {}
    where = f"observations.radiances.bias_correction.path: {settings.path}"
    try:
        coefficients = decode_coefficients(netcdf.read_table(Path(settings.path)))
    except OSError as error:
        raise InputError(f"{where}: {error.strerror}. Name the bias.nc of an earlier analysis.") from None
    except (KeyError, ValueError, TypeError, IndexError):
        raise InputError(f"{where}: it holds no bias coefficients. Name the bias.nc of an earlier analysis.") from None
    for key, values in coefficients.items():
        if not np.isfinite(values).all():
            raise InputError(f"{where}: {key.instrument}, channel {key.channel} has a coefficient that is no number.")
        if not settings.air_mass and values[-len(_AIR_MASSES) :].any():
            raise InputError(f"{where}: {key.instrument} has coefficients of the air mass. Set air_mass to true.")
    return coefficients


def _whiten_predictors(table: pd.DataFrame, sensor: str) -> Floats:
    return compute_predictors(table, sensor) * (table[_PRIOR_STD] / table["error"]).to_numpy()[:, None]


def _solve_ridge(matrix: Floats, right: Floats) -> Floats:
    """The v that minimizes |v|^2 + |right - matrix v|^2. einsum's sums, unlike BLAS's, do not depend on threads."""
    hessian = np.eye(matrix.shape[1]) + np.einsum("ri,rj->ij", matrix, matrix)
    return np.linalg.solve(hessian, np.einsum("ri,r->i", matrix, right))


def _fit_first_coefficients(table: pd.DataFrame, predictors: Floats, equivalents: Floats) -> Floats:
    """Rows weigh most where the members agree. The air mass is left to the analyses, as it would fit their errors."""
    departure = table["value"].to_numpy() - equivalents.mean(axis=0)
    departure -= (median := np.median(departure))
    variance = table["error"].to_numpy() ** 2 + equivalents.var(axis=0)
    typical = np.abs(departure) <= 4 * SIGMA_PER_MAD * np.median(np.abs(departure))
    scale = typical * np.sqrt(np.mean(variance) / variance / _FIRST_MEMORY)
    fitted = _solve_ridge(scale[:, None] * predictors[:, : -len(_AIR_MASSES)], scale * departure)
    fitted[0] += median
    return np.append(fitted, np.zeros(len(_AIR_MASSES)))
