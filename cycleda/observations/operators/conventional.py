"""The operator of each kind of value: what an instrument would read in the model's atmosphere."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from cycleda.base import thermodynamics as air
from cycleda.grids.base import EARTH_RADIUS_KM, Floats
from cycleda.observations.operators.profiles import Local, Profiles
from cycleda.observations.radar import physics
from cycleda.observations.rows import Mask

DEEPEST_PA = 2500.0  # how far below the model's ground an upper-air value may lie
SCREEN_HEIGHT_M = 2.0
MAST_HEIGHT_M = 10.0
LAND_ROUGHNESS_M = 0.1
SEA_ROUGHNESS_M = 2e-4


def _everywhere(at: Profiles) -> Mask:
    return np.full(len(at.latitude), True)


@dataclass(frozen=True)
class Operator:
    needs: str
    """The field without which a model cannot give this variable."""
    value: Callable[[Profiles], Floats]
    pressure: Callable[[Profiles], Floats]
    """The level that the value tells of, for vertical localization."""
    reaches: Callable[[Profiles], Mask] = _everywhere
    """Which observations lie where the model can represent them."""
    terrain_gap: Callable[[Profiles], Floats] = lambda at: np.zeros(len(at.latitude))
    """The height over which the model's value is corrected."""
    at_point: Callable[[Profiles, Local], Floats] | None = None
    """For a radar's values, which lie at a geometric height: the same as `value`, from the air at that point alone."""


def _in_the_air(at: Profiles) -> Mask:
    pressure, ps = _level_aloft(at), at.columns["ps"]
    return (pressure >= at.sigma[..., 0, :] * ps) & (pressure <= ps + DEEPEST_PA)


def _level_aloft(at: Profiles) -> Floats:
    return np.where(np.isnan(at.pressure), at.local_pressure, at.pressure)


def _upper_air(name: str) -> Operator:
    return Operator(name, lambda at: at.aloft(name), _level_aloft, _in_the_air)


def _relative_humidity(at: Profiles) -> Floats:
    return air.relative_humidity(at.aloft("q"), at.aloft("t"), at.local_pressure)


def by_geometric_height(at: Profiles) -> Profiles:
    """Occultations and radars measure distance: z = (g(latitude) / g0) a h / (a + h). A pressure is second-hand."""
    radius, gravity = 1e3 * EARTH_RADIUS_KM, 9.780327 * (1 + 0.0053024 * np.sin(np.radians(at.latitude)) ** 2)
    geopotential = gravity / air.GRAVITY * radius * at.height / (radius + at.height)
    height = geopotential if at.level_height is None else at.height
    return replace(at, height=height, pressure=np.where(np.isnan(height), at.pressure, np.nan))


def _refractivity(at: Profiles) -> Floats:
    at = by_geometric_height(at)
    return air.refractivity(at.aloft("q"), at.aloft("t"), at.local_pressure)


def _station_pressure(at: Profiles) -> Floats:
    return at.pressure_over_ground(at.terrain_gap)


def _screen_temperature(at: Profiles) -> Floats:
    return at.at_ground(at.lowest("t")) - air.LAPSE_RATE * (at.terrain_gap + SCREEN_HEIGHT_M)


def _screen_humidity(at: Profiles) -> Floats:
    pressure = at.pressure_over_ground(at.terrain_gap + SCREEN_HEIGHT_M)
    return air.relative_humidity(at.lowest("q"), _screen_temperature(at), pressure)


def _mast_wind(at: Profiles, name: str) -> Floats:
    """The neutral surface layer: u(10 m) = u(z) ln(10 m / z0) / ln(z / z0), with z the lowest level's height."""
    roughness = np.where(at.at_sea, SEA_ROUGHNESS_M, LAND_ROUGHNESS_M)
    lowest = at.rise_to(np.log(at.sigma[..., -1, :]))
    return at.lowest(name) * np.log(MAST_HEIGHT_M / roughness) / np.log(lowest / roughness)


def _precipitable_water(at: Profiles) -> Floats:
    """(1 / g) times the integral of q dp, from the top down to the station."""
    ps = at.columns["ps"]
    return (ps * at.column_mean(at.columns["q"]) + (_station_pressure(at) - ps) * at.lowest("q")) / air.GRAVITY


def _level_of_water(at: Profiles) -> Floats:
    """The mean pressure of the column's vapour."""
    water = np.maximum(at.columns["q"], 1e-12)
    return at.columns["ps"] * at.column_mean(water * at.sigma) / at.column_mean(water)


def _ground(at: Profiles) -> Floats:
    return at.columns["ps"]


def _surface(needs: str, value: Callable[[Profiles], Floats]) -> Operator:
    return Operator(needs, value, _ground, terrain_gap=lambda at: at.terrain_gap)


def _barometer_gap(at: Profiles) -> Floats:
    """The pressure of a land station says nothing without its elevation."""
    return np.where(at.on_land & np.isnan(at.height), np.inf, at.terrain_gap)


def _density(at: Profiles, local: Local) -> Floats:
    return physics.density(local["t"], local["q"], local["ps"] * np.exp(at.log_sigma))


def _radial_velocity(at: Profiles, local: Local) -> Floats:
    """The motion of the scatterers along the beam. A model without w or rain has neither of their parts."""
    east, north, up = at.beam
    velocity = east * local["u"] + north * local["v"]
    if local.has("w"):
        velocity = velocity + up * local["w"]
    if local.has("qr"):
        velocity = velocity - up * physics.fall_speed(local["qr"], _density(at, local), np.exp(at.log_sigma))
    return velocity


def _reflectivity(at: Profiles, local: Local) -> Floats:
    water = {name: local[name] for name in physics.SPECIES if local.has(name)}
    return physics.reflectivity(water, local["t"], _density(at, local))


def _over_the_ground(at: Profiles) -> Mask:
    return _in_the_air(at) & ~(at.height < at.columns["orography"])


def _at_gates(needs: str, value: Callable[[Profiles, Local], Floats]) -> Operator:
    return Operator(needs, lambda at: value(at, at.local), _level_aloft, _over_the_ground, at_point=value)


def _field_at_gates(name: str) -> Operator:
    return _at_gates(name, lambda _, local: local[name])


OPERATORS = {
    **{name: _upper_air(name) for name in ("u", "v", "t", "q")},
    "rh": Operator("q", _relative_humidity, _level_aloft, _in_the_air),
    "z": Operator("t", Profiles.geopotential_height, _level_aloft, lambda at: _in_the_air(at) & (at.pressure > 0)),
    "refractivity": Operator(
        "q",
        _refractivity,
        lambda at: _level_aloft(by_geometric_height(at)),
        lambda at: _in_the_air(by_geometric_height(at)),
    ),
    "ps": Operator("ps", _station_pressure, _ground, terrain_gap=_barometer_gap),
    "mslp": Operator(
        "ps",
        lambda at: at.pressure_over_ground(-at.columns["orography"]),
        _ground,
        terrain_gap=lambda at: -at.columns["orography"],
    ),
    "tpw": Operator("q", _precipitable_water, _level_of_water, terrain_gap=lambda at: at.terrain_gap),
    "radial_velocity": _at_gates("u", _radial_velocity),
    "reflectivity": _at_gates("qr", _reflectivity),
    **{name: _field_at_gates(name) for name in physics.SPECIES},
    "x": Operator("x", lambda at: at.columns["x"], lambda at: at.pressure),
}

# For a radar this takes the place of the above.
RADAR_OPERATORS = {"q": _field_at_gates("q")}

# On surface platforms these take the place of the above.
SURFACE_OPERATORS = {
    "u": _surface("u", lambda at: _mast_wind(at, "u")),
    "v": _surface("v", lambda at: _mast_wind(at, "v")),
    "t": _surface("t", _screen_temperature),
    "q": _surface("q", lambda at: at.lowest("q")),
    "rh": _surface("q", _screen_humidity),
}
