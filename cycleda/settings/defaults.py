"""Defaults for real observations, which follow the model and its grid.

The values were chosen by cross-validation with SPEEDY at T31, whose columns are about 400 km apart. Lengths and errors
are carried to other grids by the powers of the spacing that are given below.
"""

from datetime import timedelta
from functools import reduce
from typing import Any

import numpy as np
import xarray as xr
import yaml

from cycleda.base.errors import InputError
from cycleda.grids import grid_of
from cycleda.grids.levels import Levels
from cycleda.settings.experiment import Experiment

_REFERENCE_KM = 400.0
_MAX_LAYER_LN_P = 0.6  # a thicker layer resolves neither the tropopause nor a jet
_MIN_INTERVAL = timedelta(hours=3)  # increments that come more often tell of storms, and not of the model's bias


def choose_defaults(experiment: Experiment) -> dict[str, Any]:
    """Choose settings for an experiment's model, grid and method.

    Nothing is chosen for a twin, whose observations the grid represents exactly, for a toy model, for a model of single
    storms, or under `defaults: fixed`.

    Returns:
        The plain value of each dotted key. It applies where the user's file leaves that key out.
    """
    model = experiment.model
    if (
        experiment.defaults == "fixed"
        or experiment.twin
        or model.resolves_storms
        or not experiment.observations.sources
    ):
        return {}
    try:
        state = model.outline()
    except InputError:  # the preflight says what is wrong with the model's files, after any fault of the settings
        return {}
    if "ps" not in state or state.sizes.get("level", 0) < 2:
        return {}
    spacing = float(np.mean(grid_of(state).median_spacings_km()))
    return _for_observations(state, spacing) | _for_method(experiment, spacing)


def describe_chosen(experiment: Experiment) -> list[str]:
    """Return "KEY: VALUE", as a file would have it, for each setting that is as `choose_defaults` chooses it."""
    settings, lines = experiment.resolved(), []
    for key, chosen in choose_defaults(experiment).items():
        value = reduce(lambda group, name: (group or {}).get(name), key.split("."), settings)
        if value is not None and (value == chosen or chosen == {}):
            lines.append(
                f"{key}: {yaml.safe_dump([value], default_flow_style=True, sort_keys=False, width=1000)[1:-2]}"
            )
    return lines


def _for_observations(state: xr.Dataset, spacing: float) -> dict[str, Any]:
    """What the grid misses grows as the cube root of its spacing, as in a spectrum of slope -5/3."""
    hpa, unresolved = Levels.of(state).pressure(np.array(1e5)) / 100, (spacing / _REFERENCE_KM) ** (1 / 3)
    resolved = np.flatnonzero(np.diff(np.log(hpa)) <= _MAX_LAYER_LN_P)
    errors = {"u": 2.5, "v": 2.5, "t": 1.2, "rh": 0.2, "ps": 100, "mslp": 100}
    return {
        "observations.top_hpa": _round(hpa[resolved[0] if len(resolved) else 0], 3),
        "observations.representativeness": {name: _round(error * unresolved) for name, error in errors.items()},
        "observations.thinning.horizontal_km": _round(max(spacing / 2, 20)),
        "observations.thinning.vertical_hpa": _round(max(np.median(np.diff(hpa)) / 2, 25)),
    }


def _for_method(experiment: Experiment, spacing: float) -> dict[str, Any]:
    model, needs, chosen = experiment.model, experiment.analysis.needs, dict[str, Any]()
    if not needs.observations:
        return chosen
    if needs.ensemble:
        chosen["analysis.localization.sigma_km"] = _round(700 * (spacing / _REFERENCE_KM) ** 0.4)
    if needs.linear_model or experiment.interval < _MIN_INTERVAL:
        return chosen
    chosen["analysis.model_bias"] = {}
    if not experiment.balance_span % (2 * model.time_step) and (model.cheap and model.takes_increment):
        chosen["analysis.balance"] = "iau"
    return chosen


def _round(value: float, digits: int = 2) -> float:
    return float(f"{value:.{digits}g}")
