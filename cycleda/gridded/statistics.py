"""Whether a field is an instant, a mean or some other statistic over time."""

import re
from datetime import datetime

import xarray as xr

from cycleda.gridded.netcdf_files import get_text
from cycleda.gridded.pieces import Piece

POINT, MEAN, SUM = "point", "mean", "sum"

_TIME_AXES = r"\w*time\w*|t|date|day|month|step|forecast_period"
_STEP_TYPES = {"instant": POINT, "avg": MEAN, "accum": SUM}
_PSL_STATISTICS = {"mean": MEAN, "maximum": "maximum", "minimum": "minimum"}


def find_statistic(variable: xr.Variable) -> str | None:
    """Return a netCDF variable's method over time in CF's words, such as "mean", or None if it states none.

    It is read from `cell_methods`, from the step type that cfgrib copies, or from NOAA PSL's `statistic`.
    """
    if found := re.search(rf"\b(?:{_TIME_AXES}) ?:(?: *\w+:)* *(\w+)", get_text(variable, "cell_methods").lower()):
        return MEAN if found[1] == "average" else found[1]
    if step := get_text(variable, "GRIB_stepType"):
        return MEAN if step.startswith("avg") else _STEP_TYPES.get(step, step)
    return _PSL_STATISTICS.get(get_text(variable, "statistic").lower())


def keep_one_statistic(pieces: list[Piece], left_out: list[str]) -> list[Piece]:
    """Drop the means of a quantity that also comes as instants, and all but the longest of the means at one time.

    Those that are dropped are named in `left_out`.
    """
    means = [piece for piece in pieces if piece.mean_over]
    instants = {piece.name for piece in pieces if not piece.mean_over} if means else set()
    earliest: dict[datetime | None, datetime] = {}
    for piece in means:
        if piece.name not in instants and piece.mean_over and (start := piece.mean_over[0]):
            earliest[piece.time] = min(start, earliest.get(piece.time, start))
    dropped = {
        id(piece): f"{piece.name} (a mean beside {'instants' if piece.name in instants else 'a longer one'})"
        for piece in means
        if piece.name in instants or (piece.mean_over and piece.mean_over[0] not in (None, earliest.get(piece.time)))
    }
    left_out += dropped.values()
    return [piece for piece in pieces if id(piece) not in dropped]
