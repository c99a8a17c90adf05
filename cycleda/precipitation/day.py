"""One day's gauge analysis: quality control, the map, and cross-validation."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from cycleda.grids.base import Floats, to_cartesian
from cycleda.observations.table import OK
from cycleda.precipitation.background import Background
from cycleda.precipitation.gauges.days import set_flag
from cycleda.precipitation.gauges.quality import screen_gauges
from cycleda.precipitation.methods import estimate_precipitation
from cycleda.precipitation.methods.base import Gauges
from cycleda.precipitation.settings import MethodSettings, QualitySettings

OUTSIDE, MASKED = "outside", "masked"


@dataclass(frozen=True)
class DailyAnalysis:
    """One day's background and quality-controlled gauges, ready to be mapped or cross-validated."""

    background: Background
    table: pd.DataFrame  # every gauge, with its flag and first guess
    gauges: Gauges  # those that passed

    @classmethod
    def checked(cls, background: Background, table: pd.DataFrame, quality: QualitySettings) -> Self:
        """Interpolate the background to a day's gauges, and run their quality control.

        Args:
            background: That day's ensemble.
            table: Rows of station, latitude, longitude, value in mm and flag. Gauges beyond the grid are already
                flagged.
            quality: The limits of the buddy check.
        """
        latitude, longitude = table["latitude"].to_numpy(), table["longitude"].to_numpy()
        members = background.at(latitude, longitude)
        members[(table["flag"] == OUTSIDE).to_numpy()] = np.nan
        table = screen_gauges(set_flag(table, np.isnan(members[:, 0]), MASKED), quality)
        used = (table["flag"] == OK).to_numpy()
        gauges = Gauges(to_cartesian(latitude[used], longitude[used]), table["value"].to_numpy()[used], members[used])
        return cls(background, table.assign(background=members.mean(axis=1)), gauges)

    def fields(self, settings: MethodSettings, threads: int = 1) -> dict[str, Floats]:
        """Analyse the day on the background's grid, by the method that the settings choose.

        Returns:
            precip, precip_lower, precip_upper and background in mm, and gauge_count. Each is [row, column], and NaN
            where the background is masked.
        """
        background, shape = self.background, self.background.cells.mesh.shape
        north, east = (degrees.ravel()[background.mapped] for degrees in background.cells.centres)
        positions = to_cartesian(north, east)
        result = estimate_precipitation(
            settings.method, settings, self.gauges, background.members.T, positions, None, threads
        )
        names = ("precip", "precip_lower", "precip_upper", "gauge_count", "background")
        fields = {name: np.full(shape, np.nan, np.float32) for name in names}
        for field, values in zip(fields.values(), (*result, background.members.mean(axis=0)), strict=True):
            field.ravel()[background.mapped] = values
        return fields

    def cross_validate(
        self, settings: MethodSettings, methods: Iterable[str], beyond_km: float, threads: int = 1
    ) -> pd.DataFrame:
        """Estimate every usable gauge from the others.

        Args:
            settings: The parameters of each method.
            methods: The names of the methods to try.
            beyond_km: Gauges within this distance of the one that is estimated are withheld with it.
            threads: How many threads share the gauges.

        Returns:
            The table, with the columns NAME, NAME_lower and NAME_upper in mm for each method. Rejected gauges have NaN.
        """
        used, gauges, columns = (self.table["flag"] == OK).to_numpy(), self.gauges, {}
        for name in methods:
            result = estimate_precipitation(
                name, settings, gauges, gauges.members, gauges.positions, beyond_km, threads
            )
            for column, values in zip((name, f"{name}_lower", f"{name}_upper"), result, strict=False):
                columns[column] = np.full(len(used), np.nan, np.float32)
                columns[column][used] = values
        return pd.concat([self.table, pd.DataFrame(columns)], axis=1)
