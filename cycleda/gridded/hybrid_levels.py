"""The coefficients of p = a + b ps in a netCDF file."""

import re
from pathlib import Path

import numpy as np
import xarray as xr

from cycleda.base.errors import InputError
from cycleda.gridded.netcdf_files import get_text
from cycleda.gridded.quantities import find_si_conversion
from cycleda.grids.base import Floats

Coefficients = tuple[tuple[float, float], ...]

OWN_NAMES = ("level_a", "level_b")
_USUAL_NAMES = (("hyam", "hybm"), ("hyai", "hybi"), ("ap", "b"), ("ak", "bk"))
COEFFICIENT_NAMES = frozenset(name for pair in (OWN_NAMES, *_USUAL_NAMES, ("P0", "p0")) for name in pair)
_STANDARD_PS = 1e5


def find_coefficients(file: xr.Dataset, name: str, words: str, path: Path) -> Coefficients:
    """Find a in Pa and b for each level of an axis, by cycleda's names, CF's `formula_terms` or the usual names.

    CF has p = ap + b ps, p = a p0 + b ps and p = ptop + sigma (ps - ptop). Coefficients of the interfaces between the
    levels are averaged, and of those of all a model's levels the axis's own are taken, as CDO writes them.

    Args:
        file: An open file.
        name: The axis, or a lone level.
        words: Its name and descriptions, in lower case.
        path: The file's path, for messages.

    Returns:
        Nothing if the axis is not hybrid, or the file does not have its coefficients.

    Raises:
        InputError: The coefficients are incomplete, are in an unknown unit, or do not fit the levels.
    """
    axis, given = file.variables[name], file.variables
    levels = np.atleast_1d(axis.values).astype(float)
    terms = {term: label for term, label in re.findall(r"(\w+):\s*(\S+)", get_text(axis, "formula_terms"))}  # noqa: C416
    terms = {term: label for term, label in terms.items() if label in given}
    if name == "level" and axis.ndim and (own := set(OWN_NAMES) & set(given)):
        if len(own) == 1:
            raise InputError(f"{path}: it has {min(own)} but no {min(set(OWN_NAMES) - own)}. p = a + b ps needs both.")
        labels = OWN_NAMES
    elif "atmosphere_sigma" in words:
        top = _read_pressure(file, terms["ptop"], path).max() if "ptop" in terms else 0
        return tuple(zip((top * (1 - levels)).tolist(), levels.tolist(), strict=True)) if top else ()
    elif "hybrid_sigma_pressure" in words and "b" in terms and ("ap" in terms or "a" in terms):
        labels = (terms.get("ap") or terms["a"], terms["b"])
    elif ("hybrid" in words and "height" not in words) or name == "pfull" or re.search("model.level", words):
        if not (usual := [pair for pair in _USUAL_NAMES if set(pair) <= {*given, *file.attrs}]):
            return ()
        labels = usual[0]
    else:
        return ()
    a, b = _read_pressure(file, labels[0], path), _read(file, labels[1])
    has_unit = labels[0] in given and get_text(given[labels[0]], "units") not in ("", "1")
    if not has_unit and labels != OWN_NAMES and "ap" not in terms and 0 < np.abs(a).max(initial=0) <= 1:
        if not (reference := terms.get("p0") or next((each for each in ("P0", "p0") if each in given), None)):
            raise InputError(f"{path}: {labels[0]} is a share of a pressure p0, which it lacks. Add p0.")
        a = a * _read_pressure(file, reference, path).max()
    if (fitted := _fit_to_levels(a, b, levels)) is None:
        raise InputError(
            f"{path}: {labels[0]} and {labels[1]} have {len(a)} and {len(b)} values, for {len(levels)} levels. "
            "Give a finite value for each level, or for each interface."
        )
    return tuple(zip(*fitted.tolist(), strict=True))


def _fit_to_levels(a: Floats, b: Floats, levels: Floats) -> Floats | None:
    if len(a) != len(b) or not np.isfinite([*a, *b, *levels]).all():
        return None
    both = np.stack([a, b])
    is_numbered = bool((levels == np.round(levels)).all() and levels.min() >= 1)
    if len(b) == len(levels):
        return both
    if len(b) > len(levels) and b.max() > 1 - 1e-6:  # the last interface is the ground
        both = (both[:, 1:] + both[:, :-1]) / 2
    elif not is_numbered:
        return None
    if is_numbered and levels.max() <= both.shape[1]:
        return both[:, levels.astype(int) - 1]
    if both.shape[1] != len(levels):
        return None
    if np.array_equal(np.sort(levels), np.arange(len(levels))):
        return both[:, levels.astype(int)]
    return both[:, np.argsort(both[0] + _STANDARD_PS * both[1])][:, np.argsort(np.argsort(levels))]


def _read(file: xr.Dataset, label: str) -> Floats:
    values = np.ravel(file.variables[label].values if label in file.variables else file.attrs[label])
    return values.astype(float) if values.dtype.kind in "iuf" else np.full(1, np.nan)


def _read_pressure(file: xr.Dataset, label: str, path: Path) -> Floats:
    units = get_text(file.variables[label], "units") if label in file.variables else ""
    if not (change := find_si_conversion("Pa" if units in ("", "1") else units, "Pa")):
        raise InputError(f"{path}: {label} has the unknown units '{units}'. Give it in Pa or hPa.")
    return _read(file, label) * change[0]
