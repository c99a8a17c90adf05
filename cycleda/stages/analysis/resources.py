"""How an analysis is cut into tiles, and the memory and disk that it then needs.

The factors count the arrays that each stage holds at its peak. `make bench-scale` compares them with measured peaks.
"""

from dataclasses import dataclass

import xarray as xr

from cycleda.analysis.covariance.localization import LocalizationSqrt, localization_widths
from cycleda.analysis.method import has_solve
from cycleda.analysis.settings import AnalysisSettings
from cycleda.analysis.state_layout import StateLayout

TILE_VALUES = 32_000_000  # of the ensemble
LIBRARY_BYTES = 450e6  # of a process that has loaded Prefect and the compiled kernels

_TILE_COPIES, _MEMBER_COPIES, _MEAN_COPIES, _CONTROL_COPIES = 4, 6, 6, 6
_POINTS_PER_VALUE = 12  # that H touches: two levels at four columns, and the surface pressure under them
_BYTES_PER_VALUE = 3000  # its row of the table, and of H in the forms that the solve keeps


@dataclass(frozen=True)
class AnalysisNeeds:
    """In bytes."""

    tiles: int
    memory: float
    """The peak of the largest process."""
    scratch: float
    """What lies in the folder `tiles` just before the analysis ends."""


def count_tiles(values: int, wanted: int | None, slots: int) -> int:
    """Return the number of tiles for an ensemble of so many values, unless the user `wanted` another.

    A large ensemble gets a multiple of `slots`, the tasks that run at once.
    """
    needed = -(-values // TILE_VALUES)
    return wanted or (1 if needed <= 1 else -(-needed // slots) * slots)


def estimate_analysis(
    settings: AnalysisSettings, member: xr.Dataset, size: int, observations: int, tiles: int, slots: int = 0
) -> AnalysisNeeds:
    """Estimate what one analysis of a cycle needs.

    Args:
        settings: Name the method.
        member: Any member, with all that it carries.
        size: The number of members.
        observations: How many values are assimilated.
        tiles: From `count_tiles`.
        slots: At how many times of the window the members are kept.
    """
    layout, needs, solves = StateLayout.of(member), settings.needs, has_solve(settings.method_class)
    state = sum(member.variables[name].nbytes for name in layout.rows)
    mean, tiles = 8 * layout.shape[0] * layout.shape[1], min(tiles, layout.grid.shape[0])
    equivalents = 3 * 8 * size * observations
    peaks = [_MEMBER_COPIES * member.nbytes, _TILE_COPIES * state * size / tiles + 2 * member.nbytes + equivalents]
    if solves:
        solve = _MEAN_COPIES * mean + _BYTES_PER_VALUE * observations
        if needs.historical_samples:  # the methods that take them are those with the ensemble's covariance in B
            count = size + (settings.history.samples if settings.history else 0)
            modes, waves = LocalizationSqrt(layout, localization_widths(settings, layout, 1e5)).shape
            points = min(_POINTS_PER_VALUE * observations, mean / 8) * (2 if needs.time_slots else 1)
            solve += count * (_CONTROL_COPIES * 8 * modes * waves + points * state / (mean / 8))
        peaks.append(solve)
    if tiles == 1:  # the members and every stage's results stay in memory
        return AnalysisNeeds(1, LIBRARY_BYTES + max(peaks) + (2 + slots * needs.time_slots) * size * member.nbytes, 0)
    ensembles = 1 + needs.updated_mean + (solves and not needs.ensemble)
    means = solves * (2 + needs.updated_mean + slots * needs.time_slots)
    return AnalysisNeeds(tiles, LIBRARY_BYTES + max(peaks), (ensembles * size + 4) * state + means * mean + equivalents)
