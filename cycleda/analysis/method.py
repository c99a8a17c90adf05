"""The interface between the analysis pipeline and a method.

A method has two optional steps. `solve` is global: it sees every observation, and reads the members one at a time.
`update` is local: it sees all the members on one tile of the grid. Neither holds the whole ensemble.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from cycleda.analysis.ensemble_source import EnsembleSource, InMemoryEnsemble
from cycleda.analysis.inflation import INFLATION
from cycleda.analysis.settings import AnalysisSettings
from cycleda.analysis.state_layout import mean_state
from cycleda.base.threads import single_threaded_blas
from cycleda.grids import grid_of
from cycleda.grids.base import Floats
from cycleda.grids.fields import member_mean, state_names, with_values

if TYPE_CHECKING:
    from cycleda.analysis.fourdvar.window import Trajectory

MINIMIZATION = "minimization_"
"""Starts the names of the variables in which a method that is called as a function returns its cost history."""

Fields = Mapping[Any, Any]
"""Each state variable's values on the whole grid, as a Dataset or as arrays in the shapes of its fields."""


@dataclass(frozen=True)
class Needs:
    """What a method asks of the cycle. The cycle reads this, and never the method's name."""

    ensemble: bool = True
    """The members sample the background's error, so quality control trusts their spread, and inflation may adapt."""
    min_members: int = 2
    """The smallest ensemble that it can analyse."""
    observations: bool = True
    """It uses observations at all."""
    operators: bool = False
    """It applies the observation operators itself, and so cannot use equivalents that were computed elsewhere."""
    static_covariance: bool = False
    """`MethodInputs.statistics`."""
    historical_samples: bool = False
    """`MethodInputs.samples`, if `analysis.history` is set."""
    time_slots: bool = False
    """The members at every `analysis.time_slot` of the window, through `EnsembleSource.slots`."""
    linear_model: bool = False
    """`MethodInputs.trajectory`, of a model with a tangent and an adjoint, through a window that ends at the cycle."""
    guiding_forecast: bool = False
    """`MethodInputs.reanalysis`. With one, `solve` is called even if there are no observations."""
    updated_mean: bool = False
    """`MethodInputs.updated_mean`. With it `update` comes first, at the cost of one more pass over the ensemble."""
    own_inflation: bool = False
    """Without `ensemble`, inflation may still adapt: `solve` uses `MethodInputs.inflation`, and returns the next."""

    @property
    def can_adapt_inflation(self) -> bool:
        """Whether `analysis.adaptive_inflation_std` has a meaning."""
        return self.observations and (self.ensemble or self.own_inflation)


@dataclass(frozen=True)
class MethodInputs:
    """What a method is given beside the ensemble and the observations. What its `Needs` do not ask for is None."""

    random: np.random.Generator
    """Seeded by the experiment and the cycle. Only `solve` may draw from it, or the tiling would change the result."""
    statistics: xr.Dataset | None = None
    """The static B, as `cycleda covariance` writes it."""
    samples: Sequence[Floats] | Floats | None = None
    """Historical forecast differences, each as [level of each variable, column]. They may be read on demand."""
    reanalysis: xr.Dataset | None = None
    """The model's forecast from a global reanalysis."""
    trajectory: "Trajectory | None" = None
    """The background's run through the window."""
    updated_mean: xr.Dataset | None = None
    """The mean of the members that `update` returned."""
    inflation: Floats | None = None
    """With adaptive inflation, the factors on the background covariance, as [level, *horizontal]."""
    threads: int = 1
    """How many cores the method may use. Its result must not depend on this."""


@dataclass(frozen=True)
class Observed:
    """Observations that passed every check."""

    table: pd.DataFrame
    """Their rows. `pressure` is the level at which each value is localized, in Pa."""
    equivalents: Floats
    """H(x) of each background member as [member, observation], at the observation's own time if slots are kept."""

    def as_reported(self) -> pd.DataFrame:
        """Return the table with the pressures that were reported, which is what the operators take."""
        table = self.table
        return table.assign(pressure=table["reported_pressure"]) if "reported_pressure" in table else table


@dataclass(frozen=True)
class Tile:
    """All the members on a band of the grid's rows."""

    ensemble: xr.Dataset
    """The state variables, as [member, level, *horizontal]."""
    positions: Floats
    """The Cartesian position of each column in km, as [*horizontal, 3]."""
    radius_km: float
    """The radius of the sphere or ring on which they lie."""
    inflation: Floats | None = None
    """With adaptive inflation, the factors on the ensemble covariance, as [level, *horizontal]."""


@dataclass(frozen=True)
class Solution:
    """The result of a global solve."""

    mean: Fields | None = None
    """The analysis mean. The members that `update` returns are moved onto it."""
    members: Iterable[Fields] | None = None
    """Instead, a whole new ensemble, which `update` then gets in place of the background. A generator saves memory."""
    history: pd.DataFrame | None = None
    """A row for each iteration, which is stored as minimization.nc."""
    inflation: Floats | None = None
    """New factors for adaptive inflation, from a method whose `update` does not estimate them."""
    trajectory: "Trajectory | None" = None
    """With a linear model, the analysed run through the window."""
    notes: Sequence[str] = ()
    """Lines for the cycle's log."""
    warnings: Sequence[str] = ()
    """Lines that the user should see."""


class Method:
    """An analysis method. A subclass overrides `solve`, `update` or both, and says what it needs.

    Each task makes its own instance, perhaps on another machine, so nothing can be kept on it between the steps.

    Args:
        settings: The `analysis` section of the experiment.
        inputs: What `needs` asked for. In `update` only `threads` is there.
    """

    def __init__(self, settings: AnalysisSettings, inputs: MethodInputs | None = None) -> None:
        self.settings, self.inputs = settings, inputs or MethodInputs(np.random.default_rng(0))

    @classmethod
    def needs(cls, settings: AnalysisSettings) -> Needs:
        """Say what the method needs with these settings. By default, an ensemble and its equivalents."""
        return Needs()

    def solve(self, background: EnsembleSource, observed: Observed) -> Solution:
        """Analyse the whole domain at once, usually for the mean. BLAS runs on one thread meanwhile."""
        return Solution()

    def update(self, tile: Tile, observed: Observed) -> Tile:
        """Analyse the members on one tile. A column's result must not depend on which tile it is in.

        Args:
            tile: The background, which must not be changed.
            observed: The observations that `in_reach` chose. There may be none.

        Returns:
            The tile with the analysis as its `ensemble` and, if it has any, the next cycle's `inflation`.
        """
        return tile

    def in_reach(self, latitude: Floats, longitude: Floats, tile: Tile) -> NDArray[np.bool_]:
        """Say which of the observations at these positions, in degrees, may matter to a tile. By default, all."""
        return np.full(len(latitude), True)

    def __call__(self, background: xr.Dataset, observed: Observed) -> xr.Dataset:
        """Analyse an ensemble that is in memory, as the function of `cycleda.analysis.base.Analysis` does."""
        factors = background.variables[INFLATION].values if INFLATION in background.variables else None
        method = type(self)(self.settings, replace(self.inputs, inflation=factors))
        tile, solution = analyse_in_memory(method, InMemoryEnsemble(background), observed)
        analysis = tile.ensemble if tile.inflation is None else with_values(tile.ensemble, {INFLATION: tile.inflation})
        history = {} if solution.history is None else solution.history
        return analysis.assign(
            {f"{MINIMIZATION}{name}": ("iteration", row.to_numpy()) for name, row in history.items()}
        )


class NoAnalysis(Method):
    """Leaves the ensemble as it is, so that it runs free."""

    @classmethod
    def needs(cls, settings: AnalysisSettings) -> Needs:
        return Needs(min_members=1, observations=False)


def has_solve(method: type[Method]) -> bool:
    """Say whether a method has a global step."""
    return method.solve is not Method.solve


def whole_tile(ensemble: xr.Dataset, inflation: Floats | None = None) -> Tile:
    """Make the one tile that covers an ensemble's grid."""
    grid = grid_of(ensemble)
    return Tile(ensemble, grid.positions(*grid.locations()).reshape(*grid.shape, 3), grid.radius_km, inflation)


def recentre(ensemble: xr.Dataset, mean: Fields, background: xr.Dataset) -> xr.Dataset:
    """Move every member by the same amount, so that their mean is `mean`.

    Arrays that the ensemble does not share with `background` are changed in place.
    """
    moved = {}
    for name in state_names(ensemble):
        members = ensemble.variables[name].values
        shared = not members.flags.writeable or np.may_share_memory(members, background.variables[name].values)
        shift, out = np.asarray(mean[name]) - member_mean(members), np.empty_like(members) if shared else members
        moved[name] = np.add(members, shift, out=out, casting="same_kind")
    return with_values(ensemble, moved)


def analyse_in_memory(method: Method, background: InMemoryEnsemble, observed: Observed) -> tuple[Tile, Solution]:
    """Take a method's steps in the pipeline's order, with no files, quality control or moisture bounds.

    Returns:
        The analysis as one tile, and the result of the global solve.
    """
    tile, names = whole_tile(background.ensemble, method.inputs.inflation), state_names(background.ensemble)
    update = method.update if len(observed.table) else lambda tile, _: tile
    if updates_first := method.needs(method.settings).updated_mean:
        tile = update(tile, observed)
        method = type(method)(method.settings, replace(method.inputs, updated_mean=mean_state(tile.ensemble)))
    with single_threaded_blas():
        solution = method.solve(background, observed)
        members = list(solution.members or ())
    if members:
        values = {name: np.stack([member[name] for member in members]) for name in names}
        tile = replace(tile, ensemble=with_values(tile.ensemble, values))
    if solution.inflation is not None:
        tile = replace(tile, inflation=solution.inflation)
    tile = tile if updates_first else update(tile, observed)
    if solution.mean is not None:
        tile = replace(tile, ensemble=recentre(tile.ensemble, solution.mean, background.ensemble))
    return tile, solution
