"""Opened fields in words and numbers."""

import math
from collections.abc import Sequence

import numpy as np
import xarray as xr

from cycleda.base.accounting import Ledger
from cycleda.base.times import format_duration
from cycleda.gridded.pieces import MODEL_LEVEL, PRESSURE, SIGMA

_MAX_VALUES, _MAX_SLABS = 2e8, 5000  # beyond either, the ranges are those of the last time
_LEVELS = {PRESSURE: ("pressure levels in hPa", 100), MODEL_LEVEL: ("model levels", 1), SIGMA: ("sigma levels", 1)}


def describe_fields(fields: xr.Dataset) -> list[tuple[str, str]]:
    """Return (label, text) lines on the format, times, grid, levels and members of what `open_fields` gave."""
    lines = [("Format", fields.attrs["format"]), ("Valid (UTC)", _abbreviate(_format_times(fields["time"])))]
    if "bdy_width" in fields.dims:
        return lines + _describe_boundary(fields)
    if "reference_time" in fields.coords:
        lines.append(("Started", _abbreviate(_format_times(fields["reference_time"]))))
    lines.append(("Grid", _describe_grid(fields)))
    for dim, (words, unit) in _LEVELS.items():
        if dim in fields.dims:
            lines.append(
                ("Levels", f"{words}: {_abbreviate([f'{level / unit:g}' for level in fields[dim].values], 12)}")
            )
    if "member" in fields.dims:
        lines.append(("Members", _abbreviate([str(member) for member in fields["member"].values])))
    if "precip_period" in fields.coords:
        periods = np.unique(fields["precip_period"].values.astype("timedelta64[s]")).tolist()
        lengths = [format_duration(period) for period in periods if period is not None]
        lines.append(("precip over", _abbreviate(lengths, 12) if lengths else "a period that the file does not state"))
    if fields.attrs["left_out"]:
        lines.append(("Left out", _abbreviate(fields.attrs["left_out"].split("; "), 12)))
    return lines


def account_for_fields(fields: xr.Dataset, source: str) -> None:
    """Give a note on the variables that `open_fields` left out, and why."""
    left_out = [
        entry.removesuffix(")").partition(" (") for entry in fields.attrs.get("left_out", "").split("; ") if entry
    ]
    ledger = Ledger(source, "variables", len(fields.data_vars) + len(left_out))
    for name, _, detail in left_out:
        ledger.leave_out(
            "of a quantity, level or grid that is not read", names=[f"{name}: {detail}" if detail else name]
        )
    ledger.close(len(fields.data_vars))


def _describe_boundary(fields: xr.Dataset) -> list[tuple[str, str]]:
    size = " x ".join(str(fields.sizes.get(dim, "?")) for dim in ("west_east", "south_north", "bottom_top"))
    settings = ", ".join(
        f"{name} {fields.attrs[name]}" for name in ("USE_THETA_M", "HYBRID_OPT") if name in fields.attrs
    )
    return [
        ("Until", _format_times(fields["interval_end"])[-1] if "interval_end" in fields.coords else "not stated"),
        ("Grid", f"the outer {fields.sizes['bdy_width']} points of {size}"),
        ("Settings", settings),
        ("Variables", f"{len(fields.data_vars)}, under WRF's own names"),
    ]


def _abbreviate(words: Sequence[str], most: int = 5) -> str:
    if len(words) <= most:
        return ", ".join(words)
    return f"{', '.join(words[: most - 3])} ... {words[-1]} ({len(words):,} in all)"


def _format_times(times: xr.DataArray) -> list[str]:
    stamps = np.datetime_as_string(np.unique(times.values[~np.isnat(times.values)]), "s")
    return [str(stamp).replace("T", " ").removesuffix(":00") for stamp in stamps] or ["not stated"]


def _describe_grid(fields: xr.Dataset) -> str:
    latitude, longitude = fields["latitude"].values, fields["longitude"].values
    rows, columns = latitude.shape[-2:] if latitude.ndim > 1 else (len(latitude), len(longitude))
    if latitude.ndim > 1 and np.ptp(longitude % 360) < np.ptp(longitude) - 1e-3:  # across the date line
        longitude = longitude % 360
    spans = [f"{values.min():.2f} to {values.max():.2f}" for values in (latitude, longitude)]
    extent = f"latitude {spans[0]}, longitude {spans[1]}"
    return f"{fields.attrs['grid']}; {columns} x {rows}; {extent}" + ("; a moving nest" if latitude.ndim == 3 else "")


def value_ranges(fields: xr.Dataset) -> tuple[str, list[tuple[str, ...]]]:
    """Summarise the values of what `open_fields` gave: all of them, or in a large file those of the last time.

    Returns:
        A heading, and for each variable its name, units, number of levels, least, mean and greatest value, missing
        share and meaning.
    """
    if "bdy_width" in fields.dims:
        return "", []
    heading, variables = "Over the whole file:", fields.data_vars.values()
    slabs = sum(math.prod(each.shape[:-2]) for each in variables)
    if slabs > _MAX_SLABS or sum(each.size for each in variables) > _MAX_VALUES:
        heading, fields = "At the last time:", fields.isel(time=[-1])
    return heading, [(str(name), *_summarise_variable(fields.variables[name])) for name in fields.data_vars]


def _summarise_variable(variable: xr.Variable) -> tuple[str, ...]:
    """Slab by slab, so that a file of any size fits in memory."""
    least, greatest, total, count, levels = np.inf, -np.inf, 0.0, 0, set()
    for index in np.ndindex(variable.shape[:-2]):
        slab = variable[index].values
        if (present := slab[np.isfinite(slab)]).size:
            least, greatest = min(least, present.min()), max(greatest, present.max())
            total, count = total + present.sum(dtype=float), count + present.size
            levels.add(index[-1:])
    numbers = [f"{number:.6g}" if count else "" for number in (least, total / max(count, 1), greatest)]
    layered = set(variable.dims) & set(_LEVELS)
    missing = f"{100 * (1 - count / variable.size):.3g}%" if count < variable.size else ""
    meaning = variable.attrs.get("long_name") or variable.attrs["standard_name"].replace("_", " ")
    return variable.attrs["units"], str(len(levels)) if layered else "", *numbers, missing, meaning
