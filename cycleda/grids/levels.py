"""The vertical coordinate of fields: p = a + b ps, from the top down."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from cycleda.grids.base import Floats

_STANDARD_PS = 1e5


@dataclass(frozen=True)
class Levels:
    """Hybrid sigma-pressure levels, p = a + b ps, from the top down.

    In fields, the coordinate `level` is p / ps. Hybrid levels have it for ps = 1000 hPa, and also have the coordinates
    `level_a` and `level_b`.

    Attributes:
        a: In Pa [level], and zero for sigma levels.
        b: Without unit [level].
    """

    a: Floats
    b: Floats

    @classmethod
    def of(cls, fields: xr.Dataset) -> "Levels":
        """Read the levels from the coordinates of fields. Fields without any have one, at the surface."""
        given = fields.variables
        if "level_a" in given:
            return cls(given["level_a"].values, given["level_b"].values)
        sigma = given["level"].values if "level" in given else np.ones(1)
        return cls(np.zeros_like(sigma), sigma)

    @property
    def is_hybrid(self) -> bool:
        """Whether these are not pure sigma levels."""
        return bool(self.a.any())

    def pressure(self, ps: Floats) -> Floats:
        """Compute the pressure [level, *ps.shape] from the surface pressure, both in Pa."""
        return self.a.reshape(-1, *[1] * ps.ndim) + np.multiply.outer(self.b, ps)

    def coordinates(self) -> dict[str, tuple[str, Floats, dict[str, str]]]:
        """Make the xarray coordinates `level`, `level_a` and `level_b`."""
        nominal = {"long_name": "pressure over a surface pressure of 1000 hPa", "units": "1", "positive": "down"}
        return {
            "level": ("level", self.a / _STANDARD_PS + self.b, nominal),
            "level_a": ("level", self.a, {"long_name": "a in p = a + b ps", "units": "Pa"}),
            "level_b": ("level", self.b, {"long_name": "b in p = a + b ps", "units": "1"}),
        }
