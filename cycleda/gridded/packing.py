"""What CF's attributes say about stored numbers: which are valid, and how values are packed into them."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from cycleda.gridded.missing_codes import find_extremes
from cycleda.grids.base import Floats

_LIMITS = ("valid_range", "valid_min", "valid_max")
_FILLS = ("_FillValue", "missing_value")
_MAX_VALUE = 1e29  # the fill values of netCDF and WPS need no attribute


def mask_invalid(values: Floats, variable: xr.Variable) -> Floats:
    """Put NaN where values are marked as missing in a way that xarray does not act on.

    Args:
        values: Floating-point values that xarray has unpacked. They are not changed.
        variable: Theirs, with its attributes and encoding.
    """
    encoding, stored = variable.encoding, np.dtype(variable.encoding.get("dtype", variable.dtype))
    low, high = _find_limits({**encoding, **variable.attrs}, stored)
    (least, greatest), (scale, offset) = find_extremes(values), _find_scaling(encoding)
    if least < low or greatest > high:
        values = np.where((values < low) | (values > high), np.nan, values)
    given = encoding.get("missing_value", variable.attrs.get("missing_value"))
    for code in _as_numbers(given):  # xarray misses one that is given as text, or as a double for single precision
        value = float(code) * scale + offset
        rounding = abs(scale) / 4 if stored.kind != "f" else 6e-8 * abs(value)
        if least - rounding <= value <= greatest + rounding:
            values = np.where(np.abs(values - value) <= rounding, np.nan, values)
    return values


def pack(values: Floats, like: xr.Variable) -> xr.Variable:
    """Store values as a variable of a file stores its own.

    Values beyond the reach of packed integers get a new scale and offset, and a valid range that they exceed is
    dropped. Integers without a scale become float32, since rounding to whole units would undo an analysis.

    Args:
        values: In the variable's units and shape, with NaN where they are missing.
        like: The variable as it is stored.
    """
    attributes = {name: value for name, value in like.attrs.items() if name != "actual_range"}
    low, high = _find_limits(attributes, like.dtype)
    least, greatest = float(np.nanmin(values)), float(np.nanmax(values))
    if least < low or greatest > high:
        attributes = _without(attributes, *_LIMITS)
    scale, offset = _find_scaling(attributes)
    fills = [code for name in _FILLS for code in _as_numbers(attributes.get(name))]
    if like.dtype.kind == "f":
        stored = values if (scale, offset) == (1, 0) else (values.astype(float) - offset) / scale
        stored = np.where(np.isnan(values), fills[0], stored) if fills and not np.isnan(fills[0]) else stored
        return xr.Variable(like.dims, stored.astype(like.dtype, copy=False), attributes)
    if "scale_factor" not in attributes:
        plain = _without(attributes, *_LIMITS, *_FILLS, "add_offset", "_Unsigned")
        return xr.Variable(like.dims, values.astype(np.float32), plain)

    kind = _counting_type(attributes, like.dtype)
    codes, reach = [int(np.array(code).astype(like.dtype).view(kind)) for code in fills], np.iinfo(kind)
    counts = np.round((values.astype(float) - offset) / scale)
    if np.nanmin(counts) < reach.min or np.nanmax(counts) > reach.max or np.isin(counts, codes).any():
        edges = np.array(sorted([reach.min + 1, *codes, reach.max - 1]), float)  # the ends hold netCDF's default fills
        first, last = edges[np.diff(edges).argmax() :][:2]
        margin = 1 + (last - first) / 100  # for the rounding of the scale and offset
        real = np.result_type(np.asarray(attributes["scale_factor"]).dtype, np.float32).type
        scale = float(real((greatest - least) / (last - first - 2 * margin) or scale))
        offset = float(real((least + greatest) / 2 - scale * (first + last) / 2))
        attributes = _without(attributes, *_LIMITS) | {"scale_factor": real(scale), "add_offset": real(offset)}
        counts = np.clip(np.round((values.astype(float) - offset) / scale), first + 1, last - 1)
    if np.isnan(counts).any():
        counts = np.where(np.isnan(counts), codes[0] if codes else like.values.view(kind), counts)
    return xr.Variable(like.dims, counts.astype(kind).view(like.dtype), attributes)


def _find_limits(attributes: Mapping[Any, Any], stored: np.dtype) -> tuple[float, float]:
    """The least and greatest valid value, unpacked. CF gives them packed, but some files give integers real limits."""
    whole, (scale, offset), found = _as_numbers(attributes.get("valid_range")), _find_scaling(attributes), []
    given = [whole[:1], whole[1:]] if len(whole) == 2 else [_as_numbers(attributes.get(name)) for name in _LIMITS[1:]]
    for sign, limit in zip((-1, 1), given, strict=True):
        if len(limit) != 1:
            found.append(sign * _MAX_VALUE)
            continue
        if limit.dtype == stored:
            limit = limit.view(_counting_type(attributes, stored))
        is_unpacked = stored.kind != "f" and limit.dtype.kind == "f"
        value = float(limit[0]) if is_unpacked else float(limit[0]) * scale + offset
        rounding = abs(scale) / 2 if stored.kind != "f" else 2e-7 * abs(value)
        found.append(value + sign * rounding * (1 if is_unpacked else np.sign(scale)))
    return min(found), max(found)


def _find_scaling(attributes: Mapping[Any, Any]) -> tuple[float, float]:
    scale, offset = (_as_numbers(attributes.get(name)) for name in ("scale_factor", "add_offset"))
    return float(scale[0]) if len(scale) else 1.0, float(offset[0]) if len(offset) else 0.0


def _counting_type(attributes: Mapping[Any, Any], stored: np.dtype) -> np.dtype:
    is_unsigned = stored.kind == "i" and str(attributes.get("_Unsigned")).lower() == "true"
    return np.dtype(f"u{stored.itemsize}") if is_unsigned else stored


def _as_numbers(attribute: Any) -> NDArray[Any]:
    if isinstance(attribute, str):
        with suppress(ValueError):
            return np.array(
                [float(word.removesuffix("f")) for word in attribute.strip("[]()").replace(",", " ").split()]
            )
    values = np.ravel(attribute)
    return values if values.dtype.kind in "iuf" else np.empty(0)


def _without(attributes: dict[Any, Any], *names: str) -> dict[Any, Any]:
    return {name: value for name, value in attributes.items() if name not in names}
