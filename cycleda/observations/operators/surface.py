"""The operators of 2 m and 10 m values.

A state that carries the model's own values (`grids.surface`) gives those. For any other, the lowest level is brought
down by similarity theory. No state need have a skin temperature, so the stability comes from the two lowest levels, by
the profile method: a quantity s has s(z) = s1 + (s2 - s1) (F(z) - F(z1)) / (F(z2) - F(z1)), with F = ln z - psi(z / L)
and the Businger-Dyer functions psi. Levels far above the surface layer say nothing of its stability, and over them it
is taken to be neutral.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cycleda.base import thermodynamics as air
from cycleda.grids.base import Floats
from cycleda.grids.surface import OFFSET_OF, WIND_FACTOR
from cycleda.observations.operators.base import ObservationOperator
from cycleda.observations.operators.profiles import Profiles

SCREEN_HEIGHT_M, MAST_HEIGHT_M = 2.0, 10.0
LAND_ROUGHNESS_M, SEA_ROUGHNESS_M = 0.1, 2e-4
MIXING_LENGTH_M = 250.0  # eddies stop growing with height, so the wind aloft is stronger than the logarithm says
LAND_TURNING, SEA_TURNING = np.radians(28), np.radians(12)  # of the wind, through the whole boundary layer
TURNING_DEPTH_M, TURNING_LATITUDE = 400.0, 10.0
SURFACE_LAYER_M = (150.0, 300.0)  # the profile method fades out as the second level rises from one to the other
RICHARDSON_RANGE = (-2.0, 1 / 7)  # z / L from -2 to 0.5
MIN_SHEAR = 1.0  # m/s between the two levels, for the gusts that the grid does not hold
MAX_STEP_K = 10.0  # in potential temperature, from the lowest level to 2 m
FROST_RANGE_K = (5.0, 20.0)  # below freezing, through which the snow takes over the humidity at 2 m
FROST_HUMIDITY = 0.85  # relative to ice

_KAPPA = 2 / 7
_FREEZING_K = 273.15
_ICE_SLOPE = 0.0097  # 1/K: saturation over ice is exp(-slope frost) of that over water, to 1 % down to -40 C


@dataclass(frozen=True)
class SurfaceLayer:
    """The air between the ground and the lowest level, at a batch of stations. All is [..., observation]."""

    at: Profiles

    def temperature(self) -> Floats:
        """Return the temperature in K at 2 m over the station, to which it is brought at the standard lapse rate."""
        return self._t_over_ground - air.LAPSE_RATE * self.at.terrain_gap

    def humidity(self) -> Floats:
        """Return the specific humidity in kg/kg at 2 m over the station.

        In hard frost the air over snow is near saturation over ice, whatever lies above the inversion, and a spectral
        model's ripples in q are as large as saturation. A level far above the ground then has no say.
        """
        at, station = self.at, self._saturation(self.temperature(), self.pressure())
        ground = self._saturation(self._t_over_ground, at.pressure_over_ground(SCREEN_HEIGHT_M + 0 * at.terrain_gap))
        if at.has_surface_offsets:
            return self._carry(at.lowest("q") + at.columns[OFFSET_OF["q"]], station / ground)
        level = self._saturation(at.lowest("t"), at.on_lowest_level(at.sigma) * at.columns["ps"])
        q, frost = self._carry(at.lowest("q"), ground / level), _FREEZING_K - self._t_over_ground
        frozen = _clip((frost - FROST_RANGE_K[0]) / (FROST_RANGE_K[1] - FROST_RANGE_K[0]), 0, 1)
        q = q + frozen * (FROST_HUMIDITY * np.exp(-_ICE_SLOPE * frost) * ground - q)
        if self._resolved:
            q = q + self._trust * (at.lowest("q") + self._step(at.columns["q"]) - q)
        return self._carry(q, station / ground)

    def pressure(self) -> Floats:
        """Return the pressure in Pa at 2 m over the station."""
        return self.at.pressure_over_ground(self.at.terrain_gap + SCREEN_HEIGHT_M)

    def wind(self, name: str) -> Floats:
        """Return u or v at 10 m. It is slower than the lowest level's, and turned towards low pressure."""
        at = self.at
        if at.has_surface_offsets:
            return at.columns[WIND_FACTOR] * at.lowest(name) + at.columns[OFFSET_OF[name]]
        roughness = np.where(at.at_sea, SEA_ROUGHNESS_M, LAND_ROUGHNESS_M)

        def profile(z: Floats | float) -> Floats:
            stable = self._trust * _psi_momentum(z * self._inverse_length) if self._resolved else 0
            return np.log(z) + z / MIXING_LENGTH_M - stable

        factor = (profile(MAST_HEIGHT_M) - profile(roughness)) / (profile(self._height) - profile(roughness))
        whole = np.where(at.at_sea, SEA_TURNING, LAND_TURNING) * np.tanh(at.latitude / TURNING_LATITUDE)
        angle = whole * (1 - np.exp((MAST_HEIGHT_M - self._height) / TURNING_DEPTH_M))
        across = -at.lowest("v") if name == "u" else at.lowest("u")
        return factor * (np.cos(angle) * at.lowest(name) + np.sin(angle) * across)

    @cached_property
    def _t_over_ground(self) -> Floats:
        at = self.at
        if at.has_surface_offsets:
            return at.lowest("t") + at.columns[OFFSET_OF["t"]]
        t = at.extrapolate_to_ground(at.lowest("t")) - air.LAPSE_RATE * SCREEN_HEIGHT_M
        if not self._resolved:
            return t
        theta = at.columns["t"][..., -2:, :] * at.sigma[..., -2:, :] ** -_KAPPA
        screen = theta[..., -1, :] + MAX_STEP_K * np.tanh(self._step(theta) / MAX_STEP_K)
        return t + self._trust * (screen - _KAPPA * air.GRAVITY / air.DRY_GAS_CONSTANT * SCREEN_HEIGHT_M - t)

    def _carry(self, q: Floats, saturation_ratio: Floats) -> Floats:
        """Move q through a layer. Over the sea it keeps its relative humidity.

        Land has a mixed layer of constant q by day, and about constant relative humidity by night, and gets their mean.
        """
        return q * np.where(self.at.at_sea, saturation_ratio, (1 + saturation_ratio) / 2)

    @staticmethod
    def _saturation(t: Floats, pressure: Floats) -> Floats:
        return air.specific_humidity(air.saturation_vapour_pressure(t), pressure)

    @cached_property
    def _height(self) -> Floats:
        return self.at.height_over_ground(np.log(self.at.on_lowest_level(self.at.sigma)))

    @cached_property
    def _second_height(self) -> Floats:
        return self.at.height_over_ground(np.log(self.at.sigma[..., -2, :]))

    @cached_property
    def _resolved(self) -> bool:
        """Whether the second level follows the terrain and can be low enough to count, and the state has a wind."""
        levels = self.at.levels
        has_wind = {"u", "v"} <= self.at.variables
        return has_wind and len(levels.b) > 1 and levels.b[-2] > 0 and levels.pressure(np.array(1e5))[-2] > 0.93e5

    @cached_property
    def _trust(self) -> Floats:
        low, high = SURFACE_LAYER_M
        return _clip((high - self._second_height) / (high - low), 0, 1)

    @cached_property
    def _inverse_length(self) -> Floats:
        """1 / L, from the Richardson number at the levels' geometric mean height: z / L = Ri, or Ri / (1 - 5 Ri)."""
        t, q, u, v, sigma = (x[..., -2:, :] for x in (*map(self.at.columns.__getitem__, "tquv"), self.at.sigma))
        theta, middle = air.virtual_temperature(t, q) * sigma**-_KAPPA, np.sqrt(self._height * self._second_height)
        buoyancy = air.GRAVITY * (theta[..., 0, :] / theta[..., 1, :] - 1)
        shear = (u[..., 0, :] - u[..., 1, :]) ** 2 + (v[..., 0, :] - v[..., 1, :]) ** 2 + MIN_SHEAR**2
        richardson = _clip(buoyancy * middle * np.log(self._second_height / self._height) / shear, *RICHARDSON_RANGE)
        return np.where(richardson.real < 0, richardson, richardson / (1 - 5 * richardson)) / middle

    def _step(self, profile: Floats) -> Floats:
        """The change of a conserved quantity [..., level, observation] from the lowest level to 2 m."""
        screen, first, second = (
            np.log(z) - _psi_heat(z * self._inverse_length)
            for z in (SCREEN_HEIGHT_M, self._height, self._second_height)
        )
        return (profile[..., -2, :] - profile[..., -1, :]) * (screen - first) / (second - first)


class ScreenTemperature(ObservationOperator):
    """Temperature at 2 m."""

    def simulate(self, at: Profiles) -> Floats:
        return SurfaceLayer(at).temperature()


class ScreenHumidity(ObservationOperator):
    """Specific humidity at 2 m."""

    def simulate(self, at: Profiles) -> Floats:
        return SurfaceLayer(at).humidity()


class ScreenRelativeHumidity(ObservationOperator):
    """Relative humidity at 2 m, from 0 to 1. In cold air a spectral model's ripples in q are many times saturation."""

    def simulate(self, at: Profiles) -> Floats:
        layer = SurfaceLayer(at)
        return _clip(air.relative_humidity(layer.humidity(), layer.temperature(), layer.pressure()), 0, 1)


class MastWind(ObservationOperator):
    """The wind at 10 m, along the first of `fields`."""

    def simulate(self, at: Profiles) -> Floats:
        return SurfaceLayer(at).wind(self.fields[0])


def _clip(x: Floats, low: float, high: float) -> Floats:
    return np.where(x.real < low, low, np.where(x.real > high, high, x))


def _psi_heat(zeta: Floats) -> Floats:
    square = np.sqrt(1 - 16 * _clip(zeta, -np.inf, 0))
    return np.where(zeta.real < 0, 2 * np.log((1 + square) / 2), -5 * zeta)


def _psi_momentum(zeta: Floats) -> Floats:
    x = np.sqrt(np.sqrt(1 - 16 * _clip(zeta, -np.inf, 0)))
    unstable = 2 * np.log((1 + x) / 2) + np.log((1 + x**2) / 2) - 2 * np.arctan(x) + np.pi / 2
    return np.where(zeta.real < 0, unstable, -5 * zeta)
