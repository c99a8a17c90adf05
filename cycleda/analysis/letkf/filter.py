"""The LETKF on fields."""

import threading
from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.spatial import KDTree

from cycleda.analysis.inflation import (
    INFLATION,
    relax_to_prior,
    retain_inflation,
    supported_inflation,
    update_inflation,
)
from cycleda.analysis.letkf.kernel import Points, Solver, scale_innovations
from cycleda.analysis.letkf.lattice import interpolation_weights, node_indices
from cycleda.analysis.letkf.localization import CUT_OFF, Sites, Taper
from cycleda.analysis.method import Observed
from cycleda.analysis.settings import AnalysisSettings, Localization
from cycleda.base.threads import map_chunks, usable_cores
from cycleda.grids import grid_of
from cycleda.grids.base import Floats, Grid, to_cartesian
from cycleda.grids.fields import member_mean, state_names, with_values
from cycleda.grids.levels import Levels
from cycleda.observations.table import VERTICAL_WIDTH

_CHUNK_VALUES = 2**16  # of the state, so that a chunk stays in the cache
_MIN_CHUNK_COLUMNS = 32  # so that copying a chunk of a field uses whole lines of the cache


@dataclass(frozen=True)
class Columns:
    """Where the columns of some fields are.

    Attributes:
        positions: Cartesian coordinates in km, [*horizontal, 3].
        radius_km: The radius of the sphere on which they lie.
    """

    positions: Floats
    radius_km: float

    @classmethod
    def of(cls, grid: Grid, fields: xr.Dataset) -> "Columns":
        """Return all the columns of a grid, in the horizontal shape of `fields`."""
        shape = [fields.sizes[name] for name in grid.dims]
        return cls(grid.positions(*grid.locations()).reshape(*shape, 3), grid.radius_km)


@dataclass(frozen=True)
class GriddedLetkf:
    """The LETKF on fields (Hunt et al. 2007), localized in distance and log pressure, with RTPP, RTPS and inflation.

    Surface fields share the lowest level's weights. With adaptive inflation, the variable `inflation` of the
    background is used, and the analysis has its successor. RTPP and RTPS then relax to the inflated background.
    """

    settings: AnalysisSettings

    def __call__(self, background: xr.Dataset, observed: Observed) -> xr.Dataset:
        """Return the analysis of an ensemble on its whole grid, on every core. See `on_columns`."""
        return self.on_columns(background, observed, Columns.of(grid_of(background), background), usable_cores())

    def on_columns(self, background: xr.Dataset, observed: Observed, columns: Columns, threads: int) -> xr.Dataset:
        """Analyse any band of a grid. Each column's result is the same, bit for bit, whichever band it is in.

        Args:
            background: The members' fields, [member, level, *horizontal] or [member, *horizontal], and perhaps
                `inflation`, which has no members. With a `weight_stride`, the band must begin and end on nodes.
            observed: The observations and each member's equivalents. Those out of reach may be left out.
            columns: Where the band's columns are.
            threads: How many threads to use. The result does not depend on it.

        Returns:
            The analysis members after relaxation and fixed inflation, with the background's variables and types.

        Raises:
            RunError: A point has no finite solution.
        """
        ensemble = _Ensemble(background, columns.positions.shape[:-1], self.settings)
        points = self._points(background, columns)
        analyse = self._analyse_directly if self.settings.weight_stride == 1 else self._analyse_by_nodes
        inflation = analyse(ensemble, self._solver(observed, columns.radius_km), points, threads)
        adaptive = {INFLATION: inflation.T} if INFLATION in background.variables else {}
        return with_values(background, ensemble.posteriors | adaptive)

    def in_reach(self, latitude: Floats, longitude: Floats, columns: Columns) -> NDArray[np.bool_]:
        """Return a mask [observation] of the observations that may matter to any of these columns.

        Args:
            latitude: Of the observations, in degrees north, [observation].
            longitude: In degrees east, [observation].
            columns: The columns to be analysed.
        """
        distance = 1.001 * Taper(columns.radius_km).chord(CUT_OFF * _max_sigma_km(self.settings.localization))
        sites = to_cartesian(latitude, longitude, columns.radius_km)
        return np.isfinite(KDTree(columns.positions.reshape(-1, 3)).query(sites, distance_upper_bound=distance)[0])

    def next_inflation(self, state: xr.Dataset, observed: Observed, threads: int) -> Floats:
        """Estimate the next cycle's adaptive inflation on a whole grid, and analyse nothing.

        Args:
            state: One state, with the factors that this analysis used as its variable `inflation`.
            observed: The observations. The spread of their equivalents samples the covariance before inflation.
            threads: The result does not depend on them.

        Returns:
            The factors, in the shape of the old ones.
        """
        columns = Columns.of(grid_of(state), state)
        solver = self._solver(observed, columns.radius_km)
        points = self._points(state.expand_dims("member"), columns)
        inflation = points.inflation.copy()

        def estimate(chunk: slice) -> None:
            without_spread = np.zeros((*inflation[chunk].shape, 1, len(observed.equivalents)))
            inflation[chunk] = self._update(without_spread, solver, points.part(chunk))[0]

        map_chunks(estimate, len(inflation), 8 * _MIN_CHUNK_COLUMNS, threads)
        return inflation.T.reshape(state.variables[INFLATION].shape)

    def _analyse_directly(self, ensemble: "_Ensemble", solver: Solver | None, points: Points, threads: int) -> Floats:
        inflation = points.inflation.copy()

        def analyse(chunk: slice) -> None:
            prior, posterior = ensemble.gather(chunk)
            inflation[chunk], used, supported = self._update(posterior, solver, points.part(chunk))
            ensemble.scatter(chunk, prior, posterior, used, supported)

        map_chunks(analyse, len(inflation), ensemble.chunk_columns, threads)
        return inflation

    def _analyse_by_nodes(self, ensemble: "_Ensemble", solver: Solver | None, points: Points, threads: int) -> Floats:
        """Go through the rows, holding the weights of only the two rows of nodes around the current one."""
        height, width = (1, *ensemble.shape)[-2:]
        stride, inflation = self.settings.weight_stride, points.inflation.copy()
        west, east, east_share = interpolation_weights(width, stride)
        node_rows: dict[int, tuple[Floats, Floats]] = {}

        def analyse_row(row: int, corners: list[tuple[int, float]]) -> None:
            def analyse(chunk: slice) -> None:
                columns = slice(row * width + chunk.start, row * width + chunk.stop)
                (prior, posterior), share = ensemble.gather(columns), east_share[chunk, None]
                mean = prior.mean(axis=-1, keepdims=True)
                posterior[:], factors = mean, np.zeros((3, *prior.shape[:2]))
                for node, weight in corners:
                    for at, part in ((west[chunk], weight * (1 - share)), (east[chunk], weight * share)):
                        posterior += part[..., None, None] * ((prior - mean) @ node_rows[node][0][at])
                        factors += part * node_rows[node][1][:, at]
                inflation[columns], used, supported = factors
                ensemble.scatter(columns, prior, posterior, used, supported)

            map_chunks(analyse, width, ensemble.chunk_columns, threads)

        for row, (before, after, share) in enumerate(zip(*interpolation_weights(height, stride), strict=True)):
            node_rows.pop(before - 1, None)
            for node in {before, after} - node_rows.keys():
                along = points.part(node_indices(height, stride)[node] * width + node_indices(width, stride))
                node_rows[node] = self._solve_row(solver, along, ensemble.members, threads)
            analyse_row(row, [(before, 1 - share), (after, share)] if share else [(before, 1.0)])
        return inflation

    def _solve_row(self, solver: Solver | None, points: Points, members: int, threads: int) -> tuple[Floats, Floats]:
        weights, factors = np.tile(np.eye(members), (*points.heights.shape, 1, 1)), np.empty((3, *points.heights.shape))

        def solve(chunk: slice) -> None:
            factors[:, chunk] = self._update(weights[chunk], solver, points.part(chunk))

        map_chunks(solve, len(weights), 16, threads)
        return weights, factors

    def _update(self, state: Floats, solver: Solver | None, points: Points) -> tuple[Floats, Floats, Floats]:
        """Analyse the state in place. Return the next inflation factors, those used and those supported."""
        given, std = points.inflation, self.settings.adaptive_inflation_std
        sums = solver.update(state, points) if solver else None
        if sums is None or not std:
            return given, np.ones(given.shape), np.ones(given.shape)
        used = np.where(sums[..., 0] > 0, given, 1)
        return update_inflation(given, sums, std), used, supported_inflation(used, sums)

    def _points(self, background: xr.Dataset, columns: Columns) -> Points:
        """Return every point's position, ln(p / Pa) at the mean surface pressure, sigma in km and inflation."""
        positions, sigma_km = columns.positions.reshape(-1, 3), self.settings.localization.sigma_km
        heights = np.full((len(positions), 1), np.nan)
        if "level" in background.dims:
            surface = member_mean(background.variables["ps"].values).ravel()
            heights = np.ascontiguousarray(np.log(Levels.of(background).pressure(surface)).T)
        if isinstance(sigma_km, dict):
            hpa, km = np.array(sorted(sigma_km.items())).T
            sigmas = np.interp(np.nan_to_num(heights, nan=np.inf), np.log(100 * hpa), km)
        else:
            sigmas = np.full(heights.shape, sigma_km)
        inflation = np.ones(heights.shape)
        if INFLATION in background.variables:
            inflation = background.variables[INFLATION].values.reshape(-1, len(positions)).T
        return Points(positions, heights, sigmas, inflation)

    def _solver(self, observed: Observed, radius_km: float) -> Solver | None:
        """Return the solver for these observations, or None if there are none."""
        table, localization = observed.table, self.settings.localization
        if not len(table):
            return None
        variable, value = table["variable"].to_numpy(), table["value"].to_numpy()
        factors, vertical = np.ones(len(table)), np.full(len(table), localization.sigma_ln_p or np.inf)
        if VERTICAL_WIDTH in table:
            vertical = np.fmax(vertical, table[VERTICAL_WIDTH].to_numpy(float))
        for name, own in localization.variables.items():
            factors[variable == name] = own.horizontal_factor
            if own.sigma_ln_p:
                vertical[variable == name] = own.sigma_ln_p
        sites = to_cartesian(table["latitude"].to_numpy(), table["longitude"].to_numpy(), radius_km)
        heights = np.log(np.where(variable == "ps", value, table["pressure"].to_numpy()))
        return Solver(
            scale_innovations(observed.equivalents, value, table["error"].to_numpy()),
            Sites(sites, heights, factors, vertical),
            Taper(radius_km, localization.taper == "gaspari_cohn", localization.max_observations or 0),
            _max_sigma_km(localization),
            self.settings.precision,
        )


class _Ensemble:
    """Moves columns between fields [member, level, column] and the solver's [column, level, variable, member]."""

    def __init__(self, background: xr.Dataset, shape: tuple[int, ...], settings: AnalysisSettings) -> None:
        self.shape, self.settings = shape, settings
        self.members, self.levels = background.sizes["member"], background.sizes.get("level", 1)
        self.priors = {
            name: background.variables[name].values.reshape(self.members, -1, np.prod(shape))
            for name in state_names(background)
        }
        self.posteriors = {name: np.empty(prior.shape, prior.dtype) for name, prior in self.priors.items()}
        self.chunk_columns = max(_CHUNK_VALUES // (self.members * self.levels * len(self.priors)), _MIN_CHUNK_COLUMNS)
        self._thread = threading.local()

    def gather(self, columns: slice) -> tuple[Floats, Floats]:
        """Return two copies of a chunk, in buffers that each thread keeps: fresh pages cost more than the copying."""
        if not hasattr(self._thread, "buffers"):
            self._thread.buffers = np.zeros((2, self.chunk_columns, self.levels, len(self.priors), self.members))
        prior, posterior = self._thread.buffers[:, : columns.stop - columns.start]
        for index, field in enumerate(self.priors.values()):
            prior[:, -field.shape[1] :, index] = field[:, :, columns].T
        posterior[:] = prior
        return prior, posterior

    def scatter(self, columns: slice, prior: Floats, posterior: Floats, used: Floats, supported: Floats) -> None:
        """Relax and inflate a chunk's analysis, and write it to the fields. The factors are [column, level]."""
        if self.settings.adaptive_inflation_std:
            by_point = -1, *prior.shape[2:]
            retain_inflation(prior.reshape(by_point), posterior.reshape(by_point), used.ravel(), supported.ravel())
        before, after, settings = prior.reshape(-1, self.members), posterior.reshape(-1, self.members), self.settings
        relax_to_prior(before, after, float(settings.rtpp), float(settings.rtps), float(settings.inflation))
        for index, field in enumerate(self.posteriors.values()):
            field[:, :, columns] = posterior[:, -field.shape[1] :, index].T


def _max_sigma_km(localization: Localization) -> float:
    widths = localization.sigma_km.values() if isinstance(localization.sigma_km, dict) else [localization.sigma_km]
    return max(widths) * max([1.0, *(own.horizontal_factor for own in localization.variables.values())])
