"""The statistics by variable that a cycle's record keeps for `variable_health`. Each is a count and two means."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from cycleda.grids.base import Floats
from cycleda.observations.operators import levelless_variables
from cycleda.observations.qc.background_check import ASSIMILATED
from cycleda.observations.qc.screening import WITHHELD
from cycleda.observations.rows import Index, Labels
from cycleda.observations.satellite.rows import PLATFORM as SOUNDER
from cycleda.observations.table import STORM_SCALE_PLATFORMS, SURFACE_NAMES, SURFACE_PLATFORMS
from cycleda.verification.variable_health import BIAS, DISPERSION, NOISE, SKILL, pack

Statistics = dict[str, list[str]]  # the kind of warning -> its subjects' counts and means, as `pack` gives them
_Rows = dict[str, tuple[float, float, float]]

_LAYER_EDGES_PA = (3e4, 7e4)
_LAYERS = (" above 300 hPa", " at 300-700 hPa", " below 700 hPa", "")
_MAX_SIGMAS = 5.0  # so that a few gross errors do not look like a fault of the system


def summarise_departures(feedback: pd.DataFrame, trusts_spread: bool) -> Statistics:
    """Summarise the assimilated values' departures d = O - B, in units of their errors, by variable.

    Radars and sounders are left out: one number cannot stand for a missed storm, or for all of a sounder's channels.

    Args:
        feedback: A cycle's observations, with their flags, departures and the background's spread b.
        trusts_spread: Whether the members sample the background's error. If not, there is no `dispersion`.

    Returns:
        `dispersion`, with the means of 1 + b^2 and of d^2; and `bias`, with those of d and d^2 in each of three layers.
    """
    variable, platform = Labels.of(feedback["variable"]), Labels.of(feedback["platform"])
    error, pressure = feedback["error"].to_numpy(), feedback["pressure"].to_numpy()
    rows = Labels.of(feedback["flag"]).among([ASSIMILATED]) & ~platform.among((*STORM_SCALE_PLATFORMS, SOUNDER))
    departure, spread = (feedback[name].to_numpy()[rows] / error[rows] for name in ("o_minus_b", "background_spread"))
    bound = _MAX_SIGMAS * np.hypot(1, np.nan_to_num(spread))
    departure, at_surface = np.clip(departure, -bound, bound), platform.among(SURFACE_PLATFORMS)[rows]

    names = [*variable.names, *(SURFACE_NAMES.get(name, name) for name in variable.names)]
    distinct, which = np.unique(np.array(names, str), return_inverse=True)
    codes = which[variable.codes[rows] + len(variable.names) * at_surface]
    levelless = at_surface | (variable.among(levelless_variables()) | np.isnan(pressure))[rows]
    layers = np.where(levelless, len(_LAYERS) - 1, np.searchsorted(_LAYER_EDGES_PA, pressure[rows], "right"))
    by_layer = [f"{name}{layer}" for name in distinct for layer in _LAYERS]
    return _pack_finite(
        {
            DISPERSION: _means(distinct.tolist(), codes, 1 + spread**2, departure**2) if trusts_spread else {},
            BIAS: _means(by_layer, codes * len(_LAYERS) + layers, departure, departure**2),
        }
    )


def summarise_skill(scores: pd.DataFrame) -> Statistics:
    """Give `skill`: each variable's mean square error in the background and in the free run, in SI units.

    Args:
        scores: A cycle's. A variable's withheld values count if it has any, and otherwise the assimilated ones.
    """
    overall = np.isnan(scores["level_hpa"].to_numpy())
    for name in {"platform", "region"} & set(scores.columns):
        overall &= scores[name].to_numpy() == ""
    columns = (scores[name].to_numpy()[overall] for name in ("against", "source", "variable", "count", "rmse"))
    found = {
        (against, source, name): (count, rmse**2) for against, source, name, count, rmse in zip(*columns, strict=True)
    }
    skill = {
        name: (count, square, found[against, "free", name][1])
        for wanted in (ASSIMILATED, WITHHELD)
        for (against, source, name), (count, square) in found.items()
        if (against, source) == (wanted, "background")
    }
    return _pack_finite({SKILL: skill})


def summarise_noise(members: Sequence[float], free: float) -> Statistics:
    """Give `noise`: the members' mean surface-pressure tendency and the free run's, in Pa/h."""
    return _pack_finite({NOISE: {"ps": (len(members), float(np.mean(members)), free)} if members else {}})


def _means(names: list[str], codes: Index, first: Floats, second: Floats) -> _Rows:
    counts, firsts, seconds = (np.bincount(codes, weights) for weights in (None, first, second))
    return {names[n]: (counts[n], firsts[n] / counts[n], seconds[n] / counts[n]) for n in np.flatnonzero(counts)}


def _pack_finite(statistics: dict[str, _Rows]) -> Statistics:
    """Leave out what is not finite, such as the spread of a lone member."""
    finite = {
        kind: {subject: row for subject, row in rows.items() if np.isfinite(row).all()}
        for kind, rows in statistics.items()
    }
    return {kind: pack(rows) for kind, rows in finite.items() if rows}
