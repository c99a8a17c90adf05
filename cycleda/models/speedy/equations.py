"""SPEEDY as three pure JAX functions: into spectral space, one perturbed step, and back to the grid.

Outside, arrays are ([level], latitude, longitude). jcm has the last two axes the other way round.
"""

from dataclasses import replace
from importlib.resources import files
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax_datetime
import jcm
import numpy as np
from dinosaur.spherical_harmonic import uv_nodal_to_vor_div_modal, vor_div_to_uv_nodal
from jcm.date import DateData
from jcm.forcing import ForcingData
from jcm.physics.speedy.params import Parameters
from jcm.physics.speedy.speedy_coords import get_speedy_coords
from jcm.physics.speedy.speedy_terms import speedy_physics
from jcm.physics_interface import PhysicsState, compute_physics_step_gridpoint
from jcm.terrain import TerrainData

from cycleda.perturbations.limiter import limit_humidity

REFERENCE_PRESSURE = 1e5
HUMIDITY = "specific_humidity"

# Our name for a setting, and where jcm keeps it.
PARAMETERS = {
    "convection_hours": ("convection", "trcnv"),
    "condensation_hours": ("condensation", "trlsc"),
    "entrainment": ("convection", "entmax"),
    "cloud_albedo": ("shortwave_radiation", "albcl"),
    "land_drag": ("surface_flux", "cdl"),
    "sea_drag": ("surface_flux", "cds"),
    "sea_heat_exchange": ("surface_flux", "chs"),
}


class State(NamedTuple):
    """The state between steps: jcm's spectral state, what its physics carries, and the accumulated rain in mm."""

    spectral: Any
    physics: Any
    rain: jax.Array


class Equations:
    """SPEEDY on eight sigma levels, with jcm's orography and monthly surface climatology."""

    def __init__(self, truncation: int, step_seconds: int) -> None:
        self._seconds = step_seconds
        self._coords = get_speedy_coords(layers=8, spectral_truncation=truncation)
        self._grid = self._coords.horizontal
        boundaries = files("jcm") / "data/bc/t30/clim"
        self._terrain = TerrainData.from_file(str(boundaries / "terrain.nc"), self._coords)
        self._forcing = ForcingData.from_file(str(boundaries / "forcing.nc"), self._coords, align_mode="wrap_year")
        self._model = jcm.Model(
            coords=self._coords, terrain=self._terrain, physics=speedy_physics(), time_step=step_seconds / 60
        )
        self._first_carry = self._model.initial_physics_carry()
        self.sigma = np.round(np.asarray(self._coords.vertical.centers, dtype=float), 6)
        self._thickness = np.asarray(self._coords.vertical.layer_thickness, np.float32)[:, None, None]
        # The ground that the dynamics feel. jcm's `phis0` is far smoother, and does not match the surface pressure.
        self.orography = np.asarray(self._grid.to_nodal(self._model.dycore._truncated_orography)).T

    def begin(self, arrays: dict[str, jax.Array]) -> State:
        """Transform u, v, t, q and ps from the grid into spectral space, with no rain yet."""
        u, v, t, q, ps = (_swap_horizontal_axes(arrays[name]) for name in ("u", "v", "t", "q", "ps"))
        spectral = self._model.initial_state(PhysicsState(u, v, t, q, jnp.zeros_like(t), ps / REFERENCE_PRESSURE))
        # jcm's own conversion clips the winds on the way, which loses 0.26 m/s in each round trip.
        vorticity, divergence = uv_nodal_to_vor_div_modal(self._grid, u, v, clip=False)
        spectral = self._grid.clip_wavenumbers(spectral.replace(vorticity=vorticity, divergence=divergence))
        return State(spectral, self._first_carry, jnp.zeros_like(ps))

    def step(
        self,
        state: State,
        clock: jax.Array,
        parameters: dict[str, jax.Array],
        chosen: jax.Array,
        sppt: jax.Array,
        spdt: jax.Array,
    ) -> State:
        """Advance one time step with SPPT and SPDT: Lim et al.'s (2020) equations 1 and 2, with the physics first.

        Args:
            state: The state before the step.
            clock: The days and seconds since 1970, and the number of the step.
            parameters: A value for each of `PARAMETERS`.
            chosen: [2, 4]: for SPPT and for SPDT, whether each of t, q, u and v is perturbed. What is not chosen is not
                computed.
            sppt: mu r for the physics tendencies, in jcm's order of axes [level, longitude, latitude].
            spdt: The same for the dynamics tendencies.
        """
        dycore = self._model.dycore
        now = jax_datetime.Datetime(jax_datetime.Timedelta(days=clock[0], seconds=clock[1]))
        air = dycore.to_physics_state(state.spectral)
        tendency, carry = compute_physics_step_gridpoint(
            air,
            self._forcing.select(DateData(now, clock[2], self._seconds)),
            self._terrain,
            state.physics,
            physics=self._physics(parameters),
            time_step=self._seconds,
        )
        rain = (carry["_convection"].precnv + carry["_condensation"].precls) * self._seconds / 1000
        tendency, rain = jax.lax.cond(
            chosen[0].any(), lambda: self._sppt(air, tendency, rain, sppt, chosen[0]), lambda: (tendency, rain)
        )
        before = dycore._apply_physics_tendency(state.spectral, tendency)
        moved = self._grid.clip_wavenumbers(dycore.step(state.spectral, tendency))
        r, (t, q, u, v) = spdt, chosen[1]
        mass = jax.lax.cond(t | q, lambda: self._spdt_mass(air, tendency, before, moved, r * t, r * q), lambda: moved)
        after = jax.lax.cond(u | v, lambda: self._spdt_wind(before, mass, r * u, r * v), lambda: mass)
        return State(after, carry, state.rain + rain)

    def end(self, state: State) -> dict[str, jax.Array]:
        """Transform the state back to u, v, t, q, ps and `precip` on the grid."""
        on_grid = self._model.dycore.to_physics_state(state.spectral)
        u, v = vor_div_to_uv_nodal(self._grid, state.spectral.vorticity, state.spectral.divergence, clip=False)
        ps = on_grid.normalized_surface_pressure * REFERENCE_PRESSURE
        arrays = {"u": u, "v": v, "t": on_grid.temperature, "q": on_grid.specific_humidity, "ps": ps}
        return {
            name: _swap_horizontal_axes(values)
            for name, values in (arrays | {"precip": jnp.maximum(state.rain, 0)}).items()
        }

    def _sppt(self, air: Any, tendency: Any, rain: jax.Array, r: jax.Array, chosen: jax.Array) -> tuple[Any, jax.Array]:
        """Rain changes by the same share as the water that the physics takes out of the column."""
        t, q, u, v = (r * on for on in chosen)
        warming, moistening = (self._seconds * rate for rate in (tendency.temperature, tendency.specific_humidity))
        dt, dq = self._limit_humidity(air, warming, moistening, t * warming, q * moistening)
        drying = (moistening < 0) * self._thickness
        share = (drying * dq).sum(axis=0) / jnp.minimum((drying * moistening).sum(axis=0), -1e-20)
        perturbed = tendency.copy(
            temperature=tendency.temperature + dt / self._seconds,
            specific_humidity=tendency.specific_humidity + dq / self._seconds,
            u_wind=tendency.u_wind * (1 + u),
            v_wind=tendency.v_wind * (1 + v),
        )
        return perturbed, rain * (1 + share)

    def _spdt_mass(self, air: Any, tendency: Any, before: Any, after: Any, t: jax.Array, q: jax.Array) -> Any:
        old, new = (jnp.stack([x.temperature_variation, x.tracers[HUMIDITY]]) for x in (before, after))
        warming, moistening = self._grid.to_nodal(new - self._grid.clip_wavenumbers(old))
        changes = self._limit_humidity(
            air,
            self._seconds * tendency.temperature + warming,
            self._seconds * tendency.specific_humidity + moistening,
            t * warming,
            q * moistening,
        )
        temperature, humidity = new + self._grid.clip_wavenumbers(self._grid.to_modal(jnp.stack(changes)))
        return after.replace(temperature_variation=temperature, tracers={HUMIDITY: humidity})

    def _spdt_wind(self, before: Any, after: Any, u: jax.Array, v: jax.Array) -> Any:
        grid, clip = self._grid, self._grid.clip_wavenumbers
        vor, div = after.vorticity - clip(before.vorticity), after.divergence - clip(before.divergence)
        east, north = vor_div_to_uv_nodal(grid, vor, div, clip=False)
        vor, div = clip(uv_nodal_to_vor_div_modal(grid, u * east, v * north, clip=False))
        return after.replace(vorticity=after.vorticity + vor, divergence=after.divergence + div)

    def _limit_humidity(
        self, air: Any, warming: jax.Array, moistening: jax.Array, dt: jax.Array, dq: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        pressure = REFERENCE_PRESSURE * self.sigma[:, None, None].astype(np.float32) * air.normalized_surface_pressure
        changes = limit_humidity(air.temperature + warming, air.specific_humidity + moistening, pressure, dt, dq)
        return jax.lax.optimization_barrier(changes)  # or XLA computes them again for each use

    def _physics(self, values: dict[str, jax.Array]) -> Any:
        """The parameters are traced, so one compilation serves the members and a twin's nature run."""
        with jax.ensure_compile_time_eval():
            parameters = Parameters.default()
            for name, (group, key) in PARAMETERS.items():
                changed = replace(getattr(parameters, group), **{key: values[name]})
                parameters = replace(parameters, **{group: changed})
            physics = speedy_physics(parameters, checkpoint_terms=False)
            physics.cache_coords(self._coords)
        return physics


def _swap_horizontal_axes(array: jax.Array) -> jax.Array:
    return jnp.swapaxes(array, -1, -2)
