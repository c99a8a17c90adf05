"""Estimating rain at points from gauges and an ensemble."""

from collections.abc import Callable
from typing import Any

import numpy as np

from cycleda.analysis.letkf.kernel import in_chunks
from cycleda.grids.base import Floats
from cycleda.precipitation.methods.base import Estimate, Gauges, Method, nearest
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


def estimate(
    name: str,
    settings: MethodSettings,
    gauges: Gauges,
    members: Floats,
    positions: Floats,
    beyond_km: float | None = None,
    threads: int = 1,
) -> Estimate:
    """One method's estimate from members [point, member], without the gauges within `beyond_km` of each point."""
    method, tree, count = METHODS[name](getattr(settings, name), gauges), gauges.tree, len(positions)
    result = Estimate(np.empty(count), np.empty(count), np.empty(count), np.empty(count, np.intp))

    def work(chunk: slice) -> None:
        near = nearest(tree, positions[chunk], method.neighbours, beyond_km)
        for whole, part in zip(result, method(np.ascontiguousarray(members[chunk]), near), strict=True):
            whole[chunk] = part

    in_chunks(work, count, _CHUNK_POINTS, threads)
    return result
