"""Defaults for real observations, which follow the model and its grid.

The values were chosen by cross-validation with SPEEDY at T31. On another grid the unresolved part of an observation
grows as the cube root of the spacing, as in a spectrum of slope -5/3, and lengths grow as its power 0.4.
"""

from datetime import timedelta
from typing import Any

import numpy as np
import xarray as xr
import yaml

from cycleda.base.errors import InputError
from cycleda.grids import grid_of
from cycleda.grids.levels import Levels
from cycleda.settings.experiment import Experiment

_REFERENCE_KM = 356.0  # the spacing of T31
_MAX_LAYER_LN_P = 0.8  # between two levels that are further apart, nothing can be interpolated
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
        if "ps" not in (state := model.outline()) or state.sizes.get("level", 0) < 2:
            return {}
        spacing = float(np.mean(grid_of(state).median_spacings_km()))
        return _for_observations(state, spacing) | _for_method(experiment, spacing)
    except InputError:  # the preflight says what is wrong with the model's files, after any fault of the settings
        return {}


def describe_chosen(experiment: Experiment) -> list[str]:
    """Return "KEY: VALUE", as a file would have it, for each setting that is as `choose_defaults` chooses it."""
    settings, lines = experiment.resolved(), []
    for key, chosen in choose_defaults(experiment).items():
        value: Any = settings
        for name in key.split("."):
            value = (value or {}).get(name)
        if value is not None and (value == chosen or (isinstance(chosen, dict) and chosen.items() <= value.items())):
            lines.append(
                f"{key}: {yaml.safe_dump([value], default_flow_style=True, sort_keys=False, width=1000)[1:-2]}"
            )
    return lines


def _for_observations(state: xr.Dataset, spacing: float) -> dict[str, Any]:
    hpa, unresolved = Levels.of(state).pressure(np.array(1e5)) / 100, (spacing / _REFERENCE_KM) ** (1 / 3)
    resolved = np.flatnonzero(np.diff(np.log(hpa)) <= _MAX_LAYER_LN_P)
    errors = {"u": 3.0, "v": 3.0, "t": 1.2, "rh": 0.15, "ps": 50.0, "mslp": 50.0, "u10": 1.8, "v10": 1.8, "rh2m": 0.05}
    return {
        "observations.top_hpa": _round(hpa[resolved[0] if len(resolved) else 0], 3),
        "observations.representativeness": {name: _round(error * unresolved) for name, error in errors.items()},
        "observations.thinning.horizontal_km": _round(max(0.56 * spacing, 20)),
        "observations.thinning.vertical_hpa": _round(max(np.median(np.diff(hpa)) / 2.8, 25)),
    }


def _for_method(experiment: Experiment, spacing: float) -> dict[str, Any]:
    model, analysis, reach = experiment.model, experiment.analysis, (spacing / _REFERENCE_KM) ** 0.4
    if not (needs := analysis.needs).observations:
        return {}
    chosen: dict[str, Any] = {f"observations.{name}": {} for name in ("station_bias", "station_weights")}
    chosen["observations.huber"] = {"threshold": 2.0}
    if needs.ensemble and experiment.ensemble.size > 1:
        chosen |= {"analysis.localization.sigma_km": _round(550 * reach), "analysis.rtps": 0.8, "analysis.rtpp": 0.15}
        chosen["analysis.adaptive_inflation_std"] = 0.04
        if model.cheap:  # an outside model would need boundaries for these further forecasts
            chosen["analysis.additive_inflation"] = {}
        if needs.historical_samples:  # which only a blend of covariances takes
            chosen["analysis.hybrid.beta"] = 0.5
    if needs.static_covariance and model.has_climate and not analysis.covariance.path:
        chosen["analysis.covariance.length_factor"] = 0.7  # it was trained on a sparser network
    if needs.linear_model or experiment.interval < _MIN_INTERVAL:
        return chosen
    chosen["analysis.model_bias"] = {"length_km": _round(500 * reach)}
    if model.usual_balance != "none" and not experiment.balance_span % (2 * model.time_step):
        chosen["analysis.balance"] = model.usual_balance
    return chosen


def _round(value: float, digits: int = 2) -> float:
    return float(f"{value:.{digits}g}")
