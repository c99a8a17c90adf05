"""The operators of soundings, barometers and GNSS, and of a toy model's variable."""

from dataclasses import replace

import numpy as np

from cycleda.base import thermodynamics as air
from cycleda.grids.base import Floats
from cycleda.observations.operators.base import COMPLEX_STEP, ObservationOperator, interpolate_error
from cycleda.observations.operators.profiles import Profiles
from cycleda.observations.rows import Mask


class UpperAir(ObservationOperator):
    """A field of the model at the reported pressure, or else at the reported height."""

    def simulate(self, at: Profiles) -> Floats:
        return at.interpolate(self.fields[0])

    def jacobian(self, at: Profiles) -> dict[str, Floats]:
        """A value at a pressure reads two adjacent levels, so one step on the even and one on the odd levels serve."""
        if np.isnan(at.pressure).any():  # its place by height depends on the whole column
            return super().jacobian(at)

        def differentiate(name: str, levels: slice) -> Floats:
            stepped = at.columns[name].astype(complex)
            stepped[levels] += 1j * COMPLEX_STEP
            return self.simulate(replace(at, columns={**at.columns, name: stepped})).imag / COMPLEX_STEP

        name, upper, rows = self.fields[0], at.layer[0], np.arange(len(at.pressure))
        slopes = np.zeros(at.columns[name].shape)
        for parity in (0, 1):
            slopes[upper + (upper + parity) % 2, rows] = differentiate(name, slice(parity, None, 2))
        return {name: slopes, "ps": differentiate("ps", slice(None))}


class RelativeHumidity(ObservationOperator):
    """Relative humidity over water, from q and t at the reported level."""

    def simulate(self, at: Profiles) -> Floats:
        return air.relative_humidity(at.interpolate("q"), at.interpolate("t"), at.local_pressure)


class GeopotentialHeight(ObservationOperator):
    """The hydrostatic height of the reported pressure."""

    def simulate(self, at: Profiles) -> Floats:
        return at.geopotential_height()

    def can_simulate(self, at: Profiles) -> Mask:
        return super().can_simulate(at) & (at.pressure > 0)


class Refractivity(ObservationOperator):
    """Local refractivity, N = 77.6 p / T + 3.73e5 e / T^2 with pressures in hPa. Its error is a share of the value."""

    def simulate(self, at: Profiles) -> Floats:
        return air.refractivity(at.interpolate("q"), at.interpolate("t"), at.local_pressure)

    def default_error(self, platform: str, hpa: Floats, value: Floats) -> Floats:
        return np.where(value > 0, value * interpolate_error({1000: 0.02, 500: 0.01, 300: 0.005}, hpa), np.nan)


class StationPressure(ObservationOperator):
    """Surface pressure, brought hydrostatically to the station. On land it says nothing without the elevation."""

    def simulate(self, at: Profiles) -> Floats:
        return at.pressure_over_ground(at.terrain_gap)

    def terrain_gap(self, at: Profiles) -> Floats:
        return np.where(at.on_land & np.isnan(at.height), np.inf, at.terrain_gap)


class SeaLevelPressure(ObservationOperator):
    """Surface pressure, brought hydrostatically to sea level."""

    def simulate(self, at: Profiles) -> Floats:
        return at.pressure_over_ground(self.terrain_gap(at))

    def terrain_gap(self, at: Profiles) -> Floats:
        return -at.columns["orography"]


class PrecipitableWater(ObservationOperator):
    """(1 / g) times the integral of q dp down to the station. It is localized at the vapour's mean pressure."""

    def simulate(self, at: Profiles) -> Floats:
        ps, station = at.columns["ps"], at.pressure_over_ground(at.terrain_gap)
        return (ps * at.column_mean(at.columns["q"]) + (station - ps) * at.lowest("q")) / air.GRAVITY

    def localization_pressure(self, at: Profiles) -> Floats:
        water = np.maximum(at.columns["q"], 1e-12)
        return at.columns["ps"] * at.column_mean(water * at.sigma) / at.column_mean(water)


class ToyVariable(ObservationOperator):
    """The variable of a toy model, which has no levels and no ground."""

    def simulate(self, at: Profiles) -> Floats:
        return at.columns["x"]

    def localization_pressure(self, at: Profiles) -> Floats:
        return at.pressure

    def can_simulate(self, at: Profiles) -> Mask:
        return np.full(len(at.latitude), True)
