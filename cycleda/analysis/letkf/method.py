"""The LETKF as an analysis method."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from cycleda.analysis.inflation import INFLATION, with_inflation
from cycleda.analysis.letkf.filter import Columns, GriddedLetkf
from cycleda.analysis.method import Method, Observed, Tile
from cycleda.grids.base import Floats


class Letkf(Method):
    """Updates the mean and the perturbations point by point (Hunt et al. 2007). It has no global step."""

    def update(self, tile: Tile, observed: Observed) -> Tile:
        background, columns = with_inflation(tile.ensemble, tile.inflation), Columns(tile.positions, tile.radius_km)
        analysis = GriddedLetkf(self.settings).on_columns(background, observed, columns, self.inputs.threads)
        return replace(
            tile, ensemble=analysis, inflation=None if tile.inflation is None else analysis[INFLATION].values
        )

    def in_reach(self, latitude: Floats, longitude: Floats, tile: Tile) -> NDArray[np.bool_]:
        return GriddedLetkf(self.settings).in_reach(latitude, longitude, Columns(tile.positions, tile.radius_km))
