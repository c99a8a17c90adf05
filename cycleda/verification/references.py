"""What estimates are verified against, and how its values are grouped by variable, level, platform and region."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from cycleda.grids import grid_of
from cycleda.grids.base import Floats
from cycleda.grids.fields import flatten_columns, state_names
from cycleda.observations.operators import levelless_variables
from cycleda.observations.operators.hofx import observe
from cycleda.observations.operators.precomputed import has_precomputed_hofx
from cycleda.observations.qc.background_check import ASSIMILATED
from cycleda.observations.qc.gross_check import mark_gross_errors
from cycleda.observations.qc.screening import WITHHELD
from cycleda.observations.rows import Index, Labels, Mask
from cycleda.observations.table import SURFACE_NAMES, SURFACE_PLATFORMS
from cycleda.verification.settings import VerificationSettings, in_box

TRUTH = "truth"
STANDARD_LEVELS_HPA = np.array([10.0, 30, 50, 70, 100, 150, 200, 250, 300, 400, 500, 700, 850, 925, 1000])


class Group(NamedTuple):
    """The labels of one row of scores. A NaN level or empty text stands for all together."""

    variable: str
    level_hpa: float
    platform: str = ""
    region: str = ""


class Grouping:
    """Weighted means over overlapping groups. Each value lies in one cell, and a group is a union of cells.

    Args:
        kinds: The variable, level and platform of each cell.
        cells: Each value's index into `kinds` [value].
        weights: Each value's weight [value].
        regions: Name -> which values lie in that region [value].

    Attributes:
        groups: The labels of each group that has values.
        counts: The number of values [group].
    """

    def __init__(self, kinds: list[Group], cells: Index, weights: Floats, regions: dict[str, Mask]) -> None:
        chosen = [np.flatnonzero(mask) for mask in regions.values()]
        self._rows = np.concatenate([np.arange(len(cells)), *chosen]) if chosen else slice(None)
        self._cells = np.concatenate([cells, *(cells[rows] + n * len(kinds) for n, rows in enumerate(chosen, 1))])
        self._weights = weights[self._rows]
        counts = np.bincount(self._cells)
        unions: dict[tuple[int, str, int, float], list[int]] = {}
        names, variables = ["", *regions], list(dict.fromkeys(kind.variable for kind in kinds))
        for cell in np.flatnonzero(counts).tolist():
            variable, level, platform, _ = kinds[cell % len(kinds)]
            for own_platform in {"", platform} if cell < len(kinds) else ("",):  # a region is not split by platform
                for own_level in (-1.0,) if np.isnan(level) else (-1.0, level):
                    key = cell // len(kinds), own_platform, variables.index(variable), own_level
                    unions.setdefault(key, []).append(cell)
        keys = sorted(unions)
        self.groups = [
            Group(variables[variable], np.nan if level < 0 else level, platform, names[region])
            for region, platform, variable, level in keys
        ]
        self._members = np.array([cell for key in keys for cell in unions[key]], np.intp)
        self._starts = np.cumsum([0, *(len(unions[key]) for key in keys[:-1])])
        self.counts = np.add.reduceat(counts[self._members], self._starts)
        self._totals = self._sum_by_group(self._weights)

    def means(self, values: Floats) -> Floats:
        """Average values [value] with their weights, giving [group]."""
        return self._sum_by_group(values[self._rows] * self._weights) / self._totals

    def _sum_by_group(self, values: Floats) -> Floats:
        return np.add.reduceat(np.bincount(self._cells, values)[self._members], self._starts)


@dataclass(frozen=True)
class Reference:
    """The values that estimates are verified against, with the means to compute a state's equivalents.

    Attributes:
        against: "truth", "withheld" or "assimilated".
        values: The verifying values [value], in SI units.
        weights: Their weights [value]: by area for the truth, and 1 for observations.
        variables: The variable of each value.
        grouping: The groups that get scores.
    """

    against: str
    values: Floats
    weights: Floats
    variables: Labels
    grouping: Grouping
    equivalents: Callable[[xr.Dataset], Floats]
    """What one state says of each value."""
    spreads: Callable[[xr.Dataset], Floats]
    """The same for a file of means and spreads. NaN if it cannot tell."""
    table: pd.DataFrame | None = None
    """The observations, if it is not the truth."""


def build_references(
    feedback: pd.DataFrame, truth: xr.Dataset | None, settings: VerificationSettings, stride: int = 1
) -> Iterator[Reference]:
    """Yield the truth, the withheld and the assimilated observations, as far as each has values in the box.

    Args:
        feedback: The observations with their flags. Those whose H(x) was computed elsewhere are left out.
        truth: The nature run's state, in a twin experiment.
        settings: The box and the regions.
        stride: Only every `stride`-th column of the truth is used.
    """
    if truth is not None and (found := truth_reference(truth, settings, stride)):
        yield found
    feedback, flags = mark_gross_errors(feedback), feedback["flag"].to_numpy()
    usable = ~has_precomputed_hofx(feedback)
    if settings.box:
        usable &= in_box(settings.box, feedback["latitude"].to_numpy(), feedback["longitude"].to_numpy())
    for against in (WITHHELD, ASSIMILATED):
        if (rows := usable & (flags == against)).any():
            yield observation_reference(against, feedback if rows.all() else feedback[rows], settings)


def truth_reference(truth: xr.Dataset, settings: VerificationSettings, stride: int = 1) -> Reference | None:
    """Make a reference of every `stride`-th column of the truth in the box, or None if there is none.

    Columns are weighted by area. A level is named by its pressure over ground at 1,000 hPa.
    """
    grid, names = grid_of(truth), state_names(truth)
    latitude, longitude = grid.locations()
    kept = np.flatnonzero(in_box(settings.box, latitude, longitude))[::stride]
    if not len(kept):
        return None
    kinds = [
        Group(name, round(1000 * float(sigma), 1))
        for name in names
        for sigma in (truth.variables["level"].values if "level" in truth.variables[name].dims else [np.nan])
    ]
    cells, weights = np.repeat(np.arange(len(kinds)), len(kept)), np.tile(grid.area_weights()[kept], len(kinds))
    latitude, longitude = np.tile(latitude[kept], len(kinds)), np.tile(longitude[kept], len(kinds))

    def flat(fields: xr.Dataset, suffix: str = "") -> Floats:
        if names[0] + suffix not in fields.variables:
            return np.full(len(cells), np.nan)
        return np.concatenate(
            [flatten_columns(fields, name + suffix, grid)[..., kept].ravel() for name in names], dtype=float
        )

    variables = _label_variables(kinds, cells, names)
    grouping = Grouping(kinds, cells, weights, settings.region_masks(latitude, longitude))
    return Reference(TRUTH, flat(truth), weights, variables, grouping, flat, lambda fields: flat(fields, "_spread"))


def observation_reference(against: str, table: pd.DataFrame, settings: VerificationSettings) -> Reference:
    """Make a reference of observations, grouped by variable, nearest standard level and platform.

    Every value counts alike. 2 m and 10 m values have names of their own, and nothing at the surface has a level.
    """
    variable, platform = Labels.of(table["variable"]), Labels.of(table["platform"])
    levelless = platform.among(SURFACE_PLATFORMS) | variable.among(levelless_variables())
    levels = np.where(levelless, len(STANDARD_LEVELS_HPA), nearest_standard_level(table["pressure"].to_numpy()))
    shape = len(variable.names), len(STANDARD_LEVELS_HPA) + 1, len(platform.names)
    codes, cells = np.unique(np.ravel_multi_index((variable.codes, levels, platform.codes), shape), return_inverse=True)
    kinds, hpa = [], [*STANDARD_LEVELS_HPA.tolist(), np.nan]
    for own_variable, level, own_platform in zip(*np.unravel_index(codes, shape), strict=True):
        name, source = variable.names[own_variable], platform.names[own_platform]
        kinds.append(Group(SURFACE_NAMES.get(name, name) if source in SURFACE_PLATFORMS else name, hpa[level], source))
    variables = _label_variables(kinds, cells, sorted({kind.variable for kind in kinds}))
    regions = settings.region_masks(table["latitude"].to_numpy(), table["longitude"].to_numpy())
    weights = np.ones(len(table))
    return Reference(
        against,
        table["value"].to_numpy(),
        weights,
        variables,
        Grouping(kinds, cells, weights, regions),
        lambda fields: observe(fields, table),
        lambda fields: np.full(len(table), np.nan),
        table,
    )


def _label_variables(kinds: list[Group], cells: Index, names: list[str]) -> Labels:
    return Labels(np.array([names.index(kind.variable) for kind in kinds], np.int32)[cells], names)


def nearest_standard_level(pressure: Floats) -> Index:
    """Index the standard level nearest to each pressure (Pa) in log p. NaN gets one past the last."""
    edges = 100 * np.sqrt(STANDARD_LEVELS_HPA[1:] * STANDARD_LEVELS_HPA[:-1])
    return np.where(np.isnan(pressure), len(STANDARD_LEVELS_HPA), np.searchsorted(edges, pressure))
