"""What the analysis pipeline relies on in a method."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np
import xarray as xr

from cycleda.analysis.covariance.generic import generic_covariance
from cycleda.analysis.ensemble_source import InMemoryEnsemble
from cycleda.analysis.method import Method, MethodInputs, Observed, analyse_in_memory, whole_tile
from cycleda.analysis.settings import AnalysisSettings
from cycleda.analysis.state_layout import mean_state
from cycleda.grids.fields import ATTRIBUTES, find_blow_up, state_names
from cycleda.observations.operators.hofx import observe
from cycleda.observations.table import make_table
from cycleda.testing.promises import require

_TIME = datetime(2024, 1, 15, tzinfo=UTC)
_FIELDS = {"u": (10, 2), "v": (0, 2), "t": (270, 1), "q": (1e-3, 5e-5), "ps": (1e5, 100)}  # mean and spread
_MEMBERS, _SIDE, _SITES = 6, 12, 30


def check_method(method: type[Method], settings: dict[str, Any] | None = None) -> None:
    """Check a subclass of `Method` on a small, made-up regional ensemble.

    It must leave its input alone, keep the ensemble's layout and types, give finite values, repeat bit for bit on any
    number of threads and in any tiling, cope with a tile that no observation reaches, and draw towards the
    observations. It gets no historical samples, guiding forecast or model.

    Args:
        method: The class.
        settings: Keys of the `analysis` section, if the defaults do not suit it.

    Raises:
        AssertionError: It says which of these the method fails.
    """
    chosen = AnalysisSettings.model_validate({"localization": {"sigma_km": 60}} | (settings or {}))
    needs, (ensemble, observed) = method.needs(chosen), _make_case()
    require(not needs.linear_model, "a method that needs a linear model can be checked only in a cycle")
    slots = [_TIME - timedelta(hours=1), _TIME + timedelta(hours=1)] if needs.time_slots else []
    statistics = generic_covariance(mean_state(ensemble), "balanced") if needs.static_covariance else None

    def analyse(threads: int) -> xr.Dataset:
        inputs = MethodInputs(np.random.default_rng(0), statistics, threads=threads)
        background = InMemoryEnsemble(ensemble, slots, [ensemble] * len(slots))
        return analyse_in_memory(method(chosen, inputs), background, observed)[0].ensemble

    analysis, (fresh, given) = analyse(1), _make_case()
    intact = ensemble.identical(fresh) and observed.table.equals(given.table)
    require(intact and np.array_equal(observed.equivalents, given.equivalents), "it changes its input")
    for name in state_names(ensemble):
        old, new = ensemble.variables[name], analysis.variables.get(name)
        same = new is not None and (new.dims, new.shape, new.dtype) == (old.dims, old.shape, old.dtype)
        require(same, f"the analysis does not have {name} with the background's dimensions and type")
    require(not find_blow_up(analysis), f"in the analysis {find_blow_up(analysis)}")
    require(analyse(2).equals(analysis), "its analysis differs when it is made again on two threads")
    values, error = observed.table["value"].to_numpy(), observed.table["error"].to_numpy()
    before, after = (
        np.linalg.norm((values - observe(x, observed.table).mean(axis=0)) / error) for x in (ensemble, analysis)
    )
    require(
        after < before or not needs.observations, "its analysis is no closer to the observations than the background"
    )
    _check_tiles(method(chosen), ensemble, observed)


def _check_tiles(method: Method, ensemble: xr.Dataset, observed: Observed) -> None:
    whole, names, table = whole_tile(ensemble), state_names(ensemble), observed.table
    updated = method.update(whole, observed).ensemble[names]
    for rows in (slice(0, 1), slice(_SIDE - 1, _SIDE)):
        tile = replace(whole, ensemble=ensemble.isel(latitude=rows), positions=whole.positions[rows])
        near = method.in_reach(table["latitude"].to_numpy(), table["longitude"].to_numpy(), tile)
        part = method.update(tile, Observed(table[near], observed.equivalents[:, near])).ensemble[names]
        require(part.equals(updated.isel(latitude=rows)), "a column's update depends on the tile that it is in")
    alone = method.update(whole, Observed(table.iloc[:0], observed.equivalents[:, :0])).ensemble
    require(not find_blow_up(alone), f"on a tile without observations {find_blow_up(alone)}")


def _make_case() -> tuple[xr.Dataset, Observed]:
    """The members, and observations of one more state that is drawn as they are."""
    random, dims, fields = np.random.default_rng(0), ("member", "level", "latitude", "longitude"), {}
    for name, (mean, spread) in _FIELDS.items():
        values = random.normal(mean, spread, (_MEMBERS + 1, 4, _SIDE, _SIDE)).astype(np.float32)
        fields[name] = xr.Variable(dims, values, ATTRIBUTES[name])[:, -1 if name == "ps" else slice(None)]
    steps = 0.5 * np.arange(_SIDE)
    geometry = {"level": [0.3, 0.5, 0.7, 0.95], "latitude": 45 + steps, "longitude": 10 + steps}
    states = xr.Dataset(fields, {**geometry, "orography": (dims[2:], np.zeros((_SIDE, _SIDE)))})
    latitude, longitude = random.uniform((45.2, 10.2), (50.3, 15.3), (_SITES, 2)).T
    what = {"variable": np.resize(["u", "v", "t"], _SITES), "pressure": random.uniform(4e4, 9e4, _SITES), "error": 0.5}
    table = make_table(time=_TIME, latitude=latitude, longitude=longitude, platform="sonde", value=latitude, **what)
    ensemble = states.isel(member=slice(_MEMBERS))
    return ensemble, Observed(table.assign(value=observe(states, table)[-1]), observe(ensemble, table))
