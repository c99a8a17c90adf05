"""A region that was cut from a global grid across its edge, so that its longitudes run as in 0, 1, 2, 358, 359."""

import re

import numpy as np
import xarray as xr

_MIN_JUMP = 3  # times the usual step


def find_shifts(file: xr.Dataset) -> dict[str, int]:
    """Find the index after the jump, for each axis of longitudes that jumps between the edges of its region."""
    shifts = {}
    for name, axis in file.variables.items():
        units = str(axis.attrs.get("units")).lower()
        is_longitude = str(name).lower() in ("lon", "longitude") or re.fullmatch("degrees?_?e(ast)?", units)
        if is_longitude and axis.ndim == 1 and axis.size > 2 and axis.dtype.kind in "iuf" and "rad" not in units:
            with np.errstate(invalid="ignore"):
                steps = np.diff(degrees := axis.values.astype(float), append=degrees[0])
                steps = steps * np.sign(np.median((steps + 180) % 360 - 180)) % 360
            is_one_turn = abs(steps.sum() - 360) < 1e-2 and steps[-1] > 1e-3
            if is_one_turn and steps.max() > _MIN_JUMP * max(steps[-1], np.median(steps)):
                shifts[str(axis.dims[0])] = int(steps.argmax()) + 1
    return shifts


def join_halves(file: xr.Dataset, shifts: dict[str, int]) -> xr.Dataset:
    """Start each axis at the index that `find_shifts` gave, and go on from its other end. No value is read."""
    order = {dim: np.roll(np.arange(file.sizes[dim]), -shift) for dim, shift in shifts.items() if dim in file.dims}
    return file.isel(order) if order else file


def split_halves(file: xr.Dataset, shifts: dict[str, int]) -> xr.Dataset:
    """Undo `join_halves`."""
    return join_halves(file, {dim: -shift for dim, shift in shifts.items()})
