"""Fields moved from any kind of level to given pressures. Interpolation is linear in the logarithm of pressure."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from cycleda.base.errors import InputError
from cycleda.gridded.assembly import COORDINATES
from cycleda.gridded.pieces import MODEL_LEVEL, PRESSURE, SIGMA
from cycleda.grids.base import Floats

_ROUNDING = 1e-6  # of a pressure held in single precision


class Soundings:
    """Columns to interpolate in ln p. Missing levels are passed over.

    Args:
        values: [level, ...], with the levels in any order.
        pressure: Pa, [level, ...].

    Attributes:
        top: The least pressure that has a value in each column, in Pa.
        bottom: The greatest.
    """

    def __init__(self, values: Floats, pressure: Floats) -> None:
        log_p = np.where(np.isfinite(values) & (pressure > 0), np.log(np.maximum(pressure, 1e-30), dtype=float), np.nan)
        order = np.argsort(log_p, axis=0)  # from the top down, and the missing last
        self._log_p = np.take_along_axis(log_p, order, 0)
        self._values = np.take_along_axis(np.broadcast_to(values, log_p.shape), order, 0)
        self._last = np.maximum(np.isfinite(log_p).sum(axis=0) - 1, 0)
        self.top, self.bottom = np.exp(self._log_p[0]), np.exp(_take_level(self._log_p, self._last))

    def at(self, pressure: Floats) -> Floats:
        """Interpolate to one pressure in Pa in each column. Beyond its ends a column keeps its last value."""
        log_p = np.log(np.clip(pressure, self.top, self.bottom))
        upper = np.clip((self._log_p <= log_p).sum(axis=0) - 1, 0, self._last)
        lower = np.minimum(upper + 1, self._last)
        start, first = _take_level(self._log_p, upper), _take_level(self._values, upper)
        share = (log_p - start) / np.maximum(_take_level(self._log_p, lower) - start, 1e-12)
        return first + share * (_take_level(self._values, lower) - first)

    def within(self, pressure: Floats) -> Floats:
        """Interpolate as `at` does, but give NaN beyond the ends."""
        inside = (pressure >= self.top * (1 - _ROUNDING)) & (pressure <= self.bottom * (1 + _ROUNDING))
        return np.where(inside, self.at(pressure), np.nan)


def _take_level(values: Floats, level: np.ndarray) -> Floats:
    return np.take_along_axis(values, np.asarray(level)[None], 0)[0]


def vertical_dimension(fields: xr.Dataset) -> str:
    """Return the name of the fields' vertical dimension, or raise InputError if they have none."""
    for dim in (PRESSURE, MODEL_LEVEL, SIGMA):
        if dim in fields.dims:
            return dim
    raise InputError("These fields have no levels. Give a file of pressure or model levels too.")


def compute_level_pressure(fields: xr.Dataset) -> xr.Variable:
    """Return the pressure of every level in Pa, which broadcasts against the fields.

    Raises:
        InputError: The fields have no levels, or lack the surface pressure or coefficients that their levels need.
    """
    dim = vertical_dimension(fields)
    if dim == PRESSURE:
        return fields.variables[PRESSURE].to_base_variable()
    if dim == SIGMA and "level_a" in fields.variables:
        return fields.variables["level_a"] + fields.variables["level_b"] * _surface_pressure(fields)
    if dim == SIGMA:
        return fields.variables[SIGMA].to_base_variable() * _surface_pressure(fields)
    if "p" not in fields:
        raise InputError(
            "The pressure of these model levels is unknown. Open them together with the surface pressure (sp or lnsp), "
            "from GRIB or from a netCDF file that has the hybrid coefficients."
        )
    return fields.variables["p"]


def to_pressure_levels(fields: xr.Dataset, pressures: Sequence[float] | Floats) -> xr.Dataset:
    """Interpolate fields to pressure levels, linearly in ln p.

    Args:
        fields: On pressure, model or sigma levels. Variables without levels pass through, and `p` is dropped.
        pressures: The new levels, in Pa.

    Returns:
        The fields along `pressure`, with NaN above the top level, below the lowest, and below the ground.

    Raises:
        InputError: A level is not above zero, or the pressure of the old levels is unknown.
    """
    axis = xr.Variable(PRESSURE, np.asarray(pressures, float), dict(COORDINATES[PRESSURE]))
    if not (axis.size and (axis.values > 0).all()):
        raise InputError(f"The levels {axis.values.tolist()} are not all above zero. Give pressures in Pa.")
    return _interpolate(fields, axis).assign_coords({PRESSURE: axis})


def _surface_pressure(fields: xr.Dataset) -> xr.Variable:
    if "ps" not in fields:
        raise InputError("Sigma levels need the surface pressure ps. Open the file that has it together with this one.")
    return fields.variables["ps"]


def _interpolate(fields: xr.Dataset, target: xr.Variable) -> xr.Dataset:
    old, new, source = vertical_dimension(fields), PRESSURE, compute_level_pressure(fields)
    if "ps" in fields:
        target = target.where(~(target > fields.variables["ps"] * (1 + _ROUNDING)))
    moved = {}
    for name in fields.data_vars:
        variable = fields.variables[name]
        if old not in variable.dims or name == "p":
            continue
        every_size = dict(variable.sizes) | dict(source.sizes) | dict(target.sizes)
        sizes = {dim: size for dim, size in every_size.items() if dim not in (old, new)}
        values, pressure, wanted = (
            each.set_dims({dim: each.sizes[dim]} | sizes).values
            for each, dim in ((variable, old), (source, old), (target, new))
        )
        profiles = Soundings(values, pressure)
        levels = np.stack([profiles.within(level) for level in wanted]).astype(variable.dtype)
        order = [new if dim == old else dim for dim in variable.dims]
        moved[name] = xr.Variable((new, *sizes), levels, variable.attrs).transpose(..., *order)
    return fields.drop_dims(old).assign(moved)
