"""One day's map, and what became of its gauges."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cycleda.grids.base import Floats, to_cartesian
from cycleda.observations.table import OK
from cycleda.precipitation.background import Background
from cycleda.precipitation.gauges.days import flagged
from cycleda.precipitation.gauges.quality import screen
from cycleda.precipitation.methods import estimate
from cycleda.precipitation.methods.base import Gauges
from cycleda.precipitation.settings import MethodSettings, QualitySettings

OUTSIDE, MASKED = "outside", "masked"


@dataclass(frozen=True)
class Day:
    background: Background
    table: pd.DataFrame  # every gauge, with its flag and first guess
    gauges: Gauges  # those that passed

    @classmethod
    def checked(cls, background: Background, table: pd.DataFrame, quality: QualitySettings) -> "Day":
        """Gauges beyond the grid are already flagged."""
        latitude, longitude = table["latitude"].to_numpy(), table["longitude"].to_numpy()
        members = background.at(latitude, longitude)
        members[(table["flag"] == OUTSIDE).to_numpy()] = np.nan
        table = screen(flagged(table, np.isnan(members[:, 0]), MASKED), quality)
        used = (table["flag"] == OK).to_numpy()
        gauges = Gauges(to_cartesian(latitude[used], longitude[used]), table["value"].to_numpy()[used], members[used])
        return cls(background, table.assign(background=members.mean(axis=1)), gauges)

    def fields(self, settings: MethodSettings, threads: int = 1) -> dict[str, Floats]:
        """As [row, column], and NaN where the background is masked."""
        background, shape = self.background, self.background.cells.mesh.shape
        north, east = (degrees.ravel()[background.mapped] for degrees in background.cells.centres)
        positions = to_cartesian(north, east)
        found = estimate(settings.method, settings, self.gauges, background.members.T, positions, None, threads)
        names = ("precip", "precip_lower", "precip_upper", "gauge_count", "background")
        fields = {name: np.full(shape, np.nan, np.float32) for name in names}
        for field, values in zip(fields.values(), (*found, background.members.mean(axis=0)), strict=True):
            field.ravel()[background.mapped] = values
        return fields

    def cross_validated(
        self, settings: MethodSettings, methods: Iterable[str], beyond_km: float, threads: int = 1
    ) -> pd.DataFrame:
        """The table, with each method's estimate of every usable gauge from the others, and its bounds."""
        used, gauges, columns = (self.table["flag"] == OK).to_numpy(), self.gauges, {}
        for name in methods:
            found = estimate(name, settings, gauges, gauges.members, gauges.positions, beyond_km, threads)
            for column, values in zip((name, f"{name}_lower", f"{name}_upper"), found, strict=False):
                columns[column] = np.full(len(used), np.nan, np.float32)
                columns[column][used] = values
        return pd.concat([self.table, pd.DataFrame(columns)], axis=1)
