"""One step of the anelastic equations on a C grid. Arrays are [z, y, x], from the ground up.

    du/dt = -grad(p' / rho) + g (theta' / theta + 0.608 q' - qc - qr) k + mixing,        div(rho u) = 0

Liquid-water potential temperature, airborne water and rain are carried in flux form. The step is the Runge-Kutta
scheme of Wicker and Skamarock (2002), with upwind fluxes of fifth order along the ground and third order upwards.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cycleda.base.thermodynamics import EPSILON, GRAVITY
from cycleda.grids.base import Floats
from cycleda.models.cloud import microphysics
from cycleda.models.cloud.constants import WAVE_SPEED, Constants
from cycleda.models.cloud.microphysics import WARMING
from cycleda.models.cloud.stencils import X, Y, Z, along, product, stencil

_CALM = 0.5  # m/s, below which upwinding fades smoothly
_MAX_COURANT = 1.1  # the vertical Courant number above which an updraught is braked
_TENDENCIES = ("w", "v", "u", "t", "q", "qr")  # the names by which SPPT and SPDT know the carried variables
_MEAN, _DIFFERENCE = (0.5, 0.5), (-1.0, 1.0)
_THIRD_ORDER = [tuple(each / 12 for each in weights) for weights in ((-1, 7, 7, -1), (1, -3, 3, -1))]
_FIFTH_ORDER = [tuple(each / 60 for each in weights) for weights in ((1, -8, 37, 37, -8, 1), (-1, 5, -10, 10, -5, 1))]


class State(NamedTuple):
    """Each wind has a value on both outer faces of its own axis."""

    w: Array
    v: Array
    u: Array
    theta: Array
    """Liquid-water potential temperature, less the reference's at the ground."""
    water: Array
    rain: Array
    precip: Array
    pressure: Array
    """p' in the lowest layer."""


Factors = dict[str, Array]
"""1 + mu r for the tendencies of some of t, q, u and v."""


@dataclass(frozen=True)
class Mesh:
    """What fixes the compiled code. Where a value lies is told by its array's length along an axis."""

    cells: tuple[int, ...]
    sides: str

    def matrix(self, weights: tuple[float, ...], q: Array, axis: int, outwards: bool = True) -> Floats:
        """Return the `stencil` of these weights for where `q` lies along the axis, with its boundary conditions."""
        cells = self.cells[axis]
        return stencil(weights, cells, "walls" if axis == Z else self.sides, q.shape[axis] > cells, outwards)

    def outwards(self, weights: tuple[float, ...], q: Array, axis: int) -> Array:
        """Apply a stencil between all neighbours along an axis, and beyond both ends."""
        return along(axis, q, self.matrix(weights, q, axis))[0]

    def inwards(self, weights: tuple[float, ...], q: Array, axis: int) -> Array:
        """Apply a stencil between all neighbours along an axis, which gives one value fewer."""
        return along(axis, q, stencil(weights, q.shape[axis] - 1, "open", from_faces=True, outwards=False))[0]

    def ends(self, axis: int) -> Floats:
        """-1 on an axis' first face, 1 on its last and 0 between."""
        return np.r_[-1, np.zeros(self.cells[axis] - 1), 1].astype(np.float32).reshape(-1, *[1] * (X - axis))

    def closed(self, wind: Array, axis: int) -> Array:
        """Nothing crosses the ground, the lid or a wall."""
        return wind * (1 - abs(self.ends(axis))) if axis == Z or self.sides == "walls" else wind


def step(mesh: Mesh, c: Constants, state: State, sppt: Factors, spdt: Factors) -> State:
    """Advance the state by one time step. Mixing is slow, so it is computed once for the three stages.

    `sppt` multiplies the mixing and the rain processes, and `spdt` the advection and buoyancy.
    """
    mixing = [_mixing(mesh, c, q) + kept for q, kept in zip(state, c.unmixing, strict=False)]
    mixing = [rate * sppt.get(name, 1) for name, rate in zip(_TENDENCIES, mixing, strict=True)]

    def stage(now: State, share: Array) -> tuple[State, None]:
        rates = zip(_TENDENCIES, _dynamics(mesh, c, now), mixing, state, strict=False)
        w, v, u, theta, water, rain = (
            old + share * c.dt * (rate * spdt.get(name, 1) + mixed) for name, rate, mixed, old in rates
        )
        winds, potential = _project(mesh, c, [w, v, u])
        return now._replace(**winds, theta=theta, water=water, rain=rain, pressure=c.rho[0] * potential[0] / c.dt), None

    now, _ = lax.scan(jax.checkpoint(stage, prevent_cse=False), state, jnp.array([1 / 3, 1 / 2, 1], state.w.dtype))
    return _physics(mesh, c, now, sppt)


def begin(mesh: Mesh, c: Constants, fields: dict[str, Array], residuals: dict[str, Array]) -> State:
    """Build a `State` whose winds are free of divergence.

    `fields` are at the cell centres, from the top down. `residuals` is what those miss of the winds on the faces.
    """
    f = {name: values[::-1] for name, values in fields.items()}
    winds = [mesh.outwards(_MEAN, f[name], axis) + residuals[name][::-1] for axis, name in enumerate("wvu")]
    theta = (f["t"] - WARMING * f["qc"]) / c.exner - c.theta[0]
    flat, (balanced, _) = jnp.zeros_like(theta[0]), _project(mesh, c, winds)
    return State(**balanced, theta=theta, water=f["q"] + f["qc"], rain=f["qr"], precip=flat, pressure=flat)


def end(mesh: Mesh, c: Constants, state: State) -> tuple[dict[str, Array], dict[str, Array]]:
    """Return the fields and residuals of a `State`: the inverse of `begin`, with surface pressure and rainfall."""
    liquid_t = (state.theta + c.theta[0]) * c.exner
    cloud = microphysics.cloud_water(liquid_t, state.water, c.pressure)
    winds = {name: mesh.inwards(_MEAN, state[axis], axis) for axis, name in enumerate("wvu")}
    residuals = {name: (state[axis] - mesh.outwards(_MEAN, winds[name], axis))[::-1] for axis, name in enumerate("wvu")}
    volumes = winds | {"t": liquid_t + WARMING * cloud, "q": state.water - cloud, "qc": cloud, "qr": state.rain}
    surface = {"ps": c.surface_pressure + state.pressure - state.pressure.mean(), "precip": state.precip}
    return {name: values[::-1] for name, values in volumes.items()} | surface, residuals


def _dynamics(mesh: Mesh, c: Constants, s: State) -> list[Array]:
    carriers = [c.rho_faces * s.w, s.v, s.u]
    rates = [_advection(mesh, c, s[own], [mesh.outwards(_MEAN, each, own) for each in carriers]) for own in (Z, Y, X)]
    rates += [_advection(mesh, c, scalar, carriers) for scalar in (s.theta, s.water, s.rain)]

    cloud = microphysics.cloud_water((s.theta + c.theta[0]) * c.exner, s.water, c.pressure)
    warmth = (s.theta - (c.theta - c.theta[0]) + WARMING / c.exner * cloud) * (1 / c.theta)
    buoyancy = GRAVITY * (warmth + (1 / EPSILON - 1) * (s.water - cloud - c.q) - cloud - s.rain)
    rates[Z] += product(Z, buoyancy, mesh.matrix(_MEAN, buoyancy, Z))
    for axis in (Y, X) if mesh.sides == "open" else ():
        rates[axis] = _radiate(mesh, s[axis], rates[axis], axis, c.spacing[axis])
    return rates


def _advection(mesh: Mesh, c: Constants, q: Array, carriers: list[Array]) -> Array:
    """The vertical carrier is rho w, and the others are winds."""
    rates = []
    for axis, carrier in enumerate(carriers):
        order = _THIRD_ORDER if axis == Z else _FIFTH_ORDER
        centred, upwind = along(axis, q, *(mesh.matrix(weights, q, axis) for weights in order))
        flux = carrier * (centred - carrier * lax.rsqrt(carrier**2 + _CALM**2) * upwind)
        rates.append(mesh.inwards(_DIFFERENCE, flux, axis) * (-1 / c.spacing[axis]))
    return rates[Z] * (1 / (c.rho if len(q) == mesh.cells[Z] else c.rho_faces)) + rates[Y] + rates[X]


def _mixing(mesh: Mesh, c: Constants, q: Array) -> Array:
    matrices = [np.diff(mesh.matrix(_DIFFERENCE, q, axis), axis=0) for axis in (Y, X)]
    across = sum(along(axis, q, matrix)[0] * c.spacing[axis] ** -2 for axis, matrix in enumerate(matrices, Y))
    return c.diffusivity * (across + product(Z, q, c.vertical_laplacians[len(q) - mesh.cells[Z]]))


def _radiate(mesh: Mesh, wind: Array, rate: Array, axis: int, spacing: Array) -> Array:
    """On an open side, the wind across it moves outwards like a gravity wave (Klemp and Wilhelmson 1978)."""
    ends = mesh.ends(axis)
    (inwards,) = along(axis, wind, abs(ends).reshape(-1, 1) * np.diff(mesh.matrix(_DIFFERENCE, wind, axis), axis=0))
    return rate * (1 - abs(ends)) + microphysics.ramp(WAVE_SPEED + wind * ends, 5.0) * inwards * (1 / spacing)


def _project(mesh: Mesh, c: Constants, winds: list[Array]) -> tuple[dict[str, Array], Array]:
    """Subtract the gradient of the potential that solves div(rho grad phi) = div(rho u), in its eigenvectors."""
    w, v, u = (mesh.closed(wind, axis) for axis, wind in enumerate(winds))
    upwards, north, east = (mesh.inwards(_DIFFERENCE, each, axis) for axis, each in enumerate((c.rho_faces * w, v, u)))
    divergence = upwards * (1 / (c.rho * c.spacing[Z])) + north * (1 / c.spacing[Y]) + east * (1 / c.spacing[X])
    modes = _transform(divergence, c.to_modes)
    if mesh.sides == "open":  # as much air must leave as enters; the last mode is the mean
        outflow = modes[-1, -1, -1]
        modes, v, u = (each - outflow * outlet for each, outlet in zip((modes, v, u), c.outlets, strict=True))
    potential = _transform(modes * c.inverse_laplacian, c.from_modes)
    balanced = {
        name: wind - mesh.outwards(_DIFFERENCE, potential, axis) * (1 / c.spacing[axis])
        for axis, (name, wind) in enumerate(zip("wvu", (w, v, u), strict=True))
    }
    return balanced, potential


def _transform(values: Array, matrices: tuple[Array, ...]) -> Array:
    for axis, matrix in enumerate(matrices):
        values = product(axis, values, matrix.T)
    return values


def _physics(mesh: Mesh, c: Constants, s: State, sppt: Factors) -> State:
    """Rain, and a layer below the lid that absorbs waves."""
    liquid_t, filled = (s.theta + c.theta[0]) * c.exner, microphysics.shortfall(s.rain)
    formed, speed = microphysics.rain_processes(liquid_t, s.water, s.rain + filled, c.pressure, c.rho, c.dt)
    formed = lax.optimization_barrier(formed)
    rain = s.rain + formed * sppt.get("q", 1) + filled
    falling = c.rho * c.dt * speed * rain
    rain += product(Z, falling, np.eye(len(rain), k=1) - np.eye(len(rain))) * (1 / (c.rho * c.spacing[Z]))
    theta = s.theta + WARMING / c.exner * (formed * sppt.get("t", 1) + filled)

    def absorb(values: Array) -> Array:
        return values - c.absorption * (values - values.mean(axis=(Y, X), keepdims=True))

    courant = jnp.abs(s.w) * (c.dt / c.spacing[Z])
    w = s.w * (1 - c.absorption_faces) / (1 + microphysics.ramp(courant - _MAX_COURANT - 0.1, 0.1))
    water = s.water - formed * sppt.get("q", 1) - filled
    return State(w, absorb(s.v), absorb(s.u), absorb(theta), water, rain, s.precip + falling[0], s.pressure)
