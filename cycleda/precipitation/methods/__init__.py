"""Estimating rain at points from gauges and an ensemble."""

from collections.abc import Callable
from typing import Any

import numpy as np

from cycleda.base.threads import map_chunks
from cycleda.grids.base import Floats
from cycleda.precipitation.methods.base import Estimate, Gauges, Method, find_nearest
from cycleda.precipitation.methods.baselines import InverseDistance, OptimalInterpolation
from cycleda.precipitation.methods.hybrid import Hybrid
from cycleda.precipitation.methods.letkf import Letkf
from cycleda.precipitation.settings import MethodSettings

METHODS: dict[str, Callable[[Any, Gauges], Method]] = {
    "hybrid": Hybrid,
    "letkf": Letkf,
    "oi": OptimalInterpolation,
    "idw": InverseDistance,
}

_CHUNK_POINTS = 1024


def estimate_precipitation(
    name: str,
    settings: MethodSettings,
    gauges: Gauges,
    members: Floats,
    positions: Floats,
    beyond_km: float | None = None,
    threads: int = 1,
) -> Estimate:
    """Estimate precipitation at points from one day's gauges and background.

    Args:
        name: The method, a key of METHODS.
        settings: The parameters of each method.
        gauges: The usable gauges.
        members: The background at the points [point, member], in mm.
        positions: The points [point, 3], in km from the Earth's centre.
        beyond_km: For cross-validation: gauges within this distance of a point are withheld from it.
        threads: How many threads share the points.

    Returns:
        The amount, its 90 % interval and the number of gauges used, each [point].
    """
    method, tree, count = METHODS[name](getattr(settings, name), gauges), gauges.tree, len(positions)
    result = Estimate(np.empty(count), np.empty(count), np.empty(count), np.empty(count, np.intp))

    def work(chunk: slice) -> None:
        near = find_nearest(tree, positions[chunk], method.neighbours, beyond_km)
        for whole, part in zip(result, method(np.ascontiguousarray(members[chunk]), near), strict=True):
            whole[chunk] = part

    map_chunks(work, count, _CHUNK_POINTS, threads)
    return result
