"""Ensemble forecast sensitivity to observations (EFSO), after Kalnay et al. (2012).

With e_a and e_b the errors of the forecasts from the analysis and from the background, and C the norm,

    e_a' C e_a - e_b' C e_b = (e_a - e_b)' C (e_a + e_b),    e_a - e_b ~ M K d = X_f A^-1 S' d,

where X_f are the forecasts of the background's perturbations, and A, S and d are the LETKF's at each point. The sum
has one term for each observation. Kalnay et al. write the same gain with the analysis perturbations, which no longer
give it once they have been relaxed or inflated.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from cycleda.analysis.base import Observed
from cycleda.analysis.letkf.filter import Columns, GriddedLetkf
from cycleda.analysis.letkf.kernel import Innovations, Points, scale_innovations
from cycleda.analysis.letkf.localization import Nearby, Sites, Taper, find_neighbours, localize, make_nearby
from cycleda.analysis.letkf.neighbours import Cells, Indices, cell_keys
from cycleda.analysis.letkf.simd import compiled, padded
from cycleda.base.thermodynamics import DRY_GAS_CONSTANT
from cycleda.base.threads import single_threaded_blas
from cycleda.grids import grid_of
from cycleda.grids.base import Floats
from cycleda.grids.fields import flatten_columns, state_names
from cycleda.observations.operators.hofx import locate
from cycleda.observations.operators.precomputed import has_precomputed_hofx, read_precomputed_hofx
from cycleda.observations.readers.standard_atmosphere import pressure_at_altitude
from cycleda.observations.satellite.rows import group_channels, is_radiance
from cycleda.observations.settings import Domain
from cycleda.observations.weighting import as_analysed
from cycleda.verification.settings import in_box

_SPECIFIC_HEAT, _LATENT_HEAT, _REFERENCE_T, _REFERENCE_P = 1005.7, 2.501e6, 280.0, 1e5  # J/kg/K, J/kg, K, Pa

# Moist total energy in J/kg (Ehrendorfer et al. 1999). Lorenz-96 has the mean square.
ENERGY_WEIGHTS = {
    "u": 0.5,
    "v": 0.5,
    "t": 0.5 * _SPECIFIC_HEAT / _REFERENCE_T,
    "q": 0.5 * _LATENT_HEAT**2 / (_SPECIFIC_HEAT * _REFERENCE_T),
    "ps": 0.5 * DRY_GAS_CONSTANT * _REFERENCE_T / _REFERENCE_P**2,
    "x": 1.0,
}


class ErrorChange:
    """The change that an analysis made to a forecast's error, e_a' C e_a - e_b' C e_b.

    C is the moist total energy norm in J/kg (Ehrendorfer et al. 1999), weighted by area and mass within the box.

    Args:
        from_analysis: The forecast from the analysis.
        from_background: The forecast from the background, valid at the same time.
        verifying: The truth or the analysis at that time.
        box: Where the error is measured. None is the whole domain.

    Attributes:
        before: e_b' C e_b.
        after: e_a' C e_a.
        grid: The forecasts'.
        names: Their state variables.
        points: The number of levels times that of columns.
    """

    def __init__(
        self, from_analysis: xr.Dataset, from_background: xr.Dataset, verifying: xr.Dataset, box: Domain | None
    ) -> None:
        self.grid = grid = grid_of(verifying)
        area = grid.area_weights() * in_box(box, *grid.locations())
        area = area / (area.sum() or 1)
        sigma = verifying.variables["level"].values if "level" in verifying.dims else np.ones(1)
        mass = np.diff([0, *(sigma[1:] + sigma[:-1]) / 2, 1])
        self.names, self.points, self._levels = state_names(verifying), len(sigma) * len(area), len(sigma)
        self._weighted_errors, self.before, self.after = {}, 0.0, 0.0
        for name in self.names:
            target = flatten_columns(verifying, name, grid).astype(float)
            after, before = (
                np.atleast_2d(flatten_columns(fields, name, grid) - target)
                for fields in (from_analysis, from_background)
            )
            norm = ENERGY_WEIGHTS[name] * area * (mass[:, None] if target.ndim == 2 else 1)
            self._weighted_errors[name] = norm * (after + before)
            self.before += float((norm * before**2).sum())
            self.after += float((norm * after**2).sum())

    def project(self, member: xr.Dataset, rows: slice = slice(None)) -> Floats:
        """Compute x' C (e_a + e_b) for one member's forecast x, as [column, level].

        Surface fields go to the lowest level.

        Args:
            member: The forecast on those rows alone.
            rows: Of the grid.
        """
        (first, stop, _), width = rows.indices(self.grid.shape[0]), int(np.prod(self.grid.shape[1:]))
        columns, total = slice(first * width, stop * width), np.zeros((self._levels, (stop - first) * width))
        for name, weighted_error in self._weighted_errors.items():
            total[-len(weighted_error) :] += weighted_error[:, columns] * flatten_columns(member, name, self.grid)
        return total.T


@dataclass(frozen=True)
class Sensitivity(GriddedLetkf):
    """The transpose of the LETKF's update of the mean, with the filter's own localization."""

    def impacts(self, mean: xr.Dataset, observed: Observed, projections: Iterable[Floats]) -> Floats:
        """Compute each observation's term of the change in forecast error. A negative one helped.

        Args:
            mean: The background's mean, with any adaptive inflation that the analysis used.
            observed: What `as_assimilated` returns.
            projections: `ErrorChange.project` of the members' forecasts, as blocks [column, level, member] that cover
                the columns in their order. The result does not depend on how they are cut.

        Returns:
            The terms [observation], in the units of the norm.
        """
        where, table = Columns.of(grid_of(mean), mean), observed.table
        solver = self._solver(observed, where.radius_km)
        terms = np.zeros(len(table))
        if solver is None:
            return terms
        everywhere, first = self._points(mean.expand_dims("member"), where), 0
        seen = scale_innovations(observed.equivalents, table["value"].to_numpy(), table["error"].to_numpy())
        search, near = (solver.cells, solver.places, solver.reach), make_nearby(len(table))
        for block in projections:
            points, first = everywhere.part(slice(first, first + len(block))), first + len(block)
            state = np.array(block[:, :, None, :], dtype=float, order="C")
            with single_threaded_blas():
                for _ in range(2):  # each update multiplies the perturbations by A^-1/2
                    state -= state.mean(axis=-1, keepdims=True)
                    solver.update(state, points)
            state -= state.mean(axis=-1, keepdims=True)
            _accumulate(terms, state, points, cell_keys(points.positions, solver.cells.width), seen, search, near)
        return terms


def as_assimilated(table: pd.DataFrame, mean: xr.Dataset, equivalents: Floats, members: list[int]) -> Observed:
    """Rebuild rows of the feedback as the analysis saw them: with a level to localize by, and its own departures.

    Args:
        table: The assimilated rows.
        mean: The background's mean.
        equivalents: H(x) of the background, [member, observation]. Those that were computed elsewhere replace them.
        members: The numbers of those members.
    """
    pressure, equivalents = locate(mean, table).pressure, equivalents.copy()
    if (external := has_precomputed_hofx(table)).any():
        equivalents[:, external] = read_precomputed_hofx(table[external], members)
        given = table["pressure"].fillna(pd.Series(pressure_at_altitude(table["height"].to_numpy()), table.index))
        pressure = np.where(external, given, pressure)
    equivalents += table["background"].to_numpy() - equivalents.mean(axis=0)
    return Observed(as_analysed(table).assign(pressure=pressure), equivalents)


def sum_by_station(table: pd.DataFrame, impacts: Floats) -> pd.DataFrame:
    """Sum the impacts [observation] of a table's rows by platform, station and variable.

    Returns:
        Rows with the position, count, helped (the number of negative impacts) and impact. A moving station has its
        first position.
    """
    return (
        table.assign(impact=impacts, helped=impacts < 0)
        .groupby(["platform", "station", "variable"], as_index=False)
        .agg(
            latitude=("latitude", "first"),
            longitude=("longitude", "first"),
            count=("impact", "size"),
            helped=("helped", "sum"),
            impact=("impact", "sum"),
        )
    )


def sum_by_channel(table: pd.DataFrame, impacts: Floats) -> pd.DataFrame:
    """Sum the impacts [observation] of a table's brightness temperatures by channel. `station` is the instrument."""
    own = is_radiance(table)
    sums = [(key.instrument, key.channel, impacts[own][rows].sum()) for key, rows in group_channels(table[own])]
    return pd.DataFrame(sums, columns=["station", "channel", "impact"])


@compiled
def _accumulate(
    terms: Floats,
    state: Floats,
    points: Points,
    keys: Indices,
    seen: Innovations,
    search: tuple[Cells, Sites, Taper],
    near: Nearby,
) -> None:
    (cells, places, reach), members = search, state.shape[3]
    side = padded(members)
    for column in range(len(state)):
        found = find_neighbours(cells, points.positions[column], keys[column], places, reach, near)
        for level in range(state.shape[1]):
            for i in range(localize(near, found, points.heights[column, level], points.sigmas[column, level], reach)):
                j, product = near.chosen[i], 0.0
                for member in range(members):
                    product += seen.perturbations[j * side + member] * state[column, level, 0, member]
                terms[j] += near.roots[i] ** 2 * seen.departures[j] * product
