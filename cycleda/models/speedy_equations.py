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
    spectral: Any
    physics: Any
    rain: jax.Array


class Equations:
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
        # The ground that the dynamics feel. jcm's `phis0` is far smoother, and does not match the surface pressure.
        self.orography = np.asarray(self._grid.to_nodal(self._model.dycore._truncated_orography)).T

    def begin(self, arrays: dict[str, jax.Array]) -> State:
        u, v, t, q, ps = (_turned(arrays[name]) for name in ("u", "v", "t", "q", "ps"))
        spectral = self._model.initial_state(PhysicsState(u, v, t, q, jnp.zeros_like(t), ps / REFERENCE_PRESSURE))
        # jcm's own conversion clips the winds on the way, which loses 0.26 m/s in each round trip.
        vorticity, divergence = uv_nodal_to_vor_div_modal(self._grid, u, v, clip=False)
        spectral = self._grid.clip_wavenumbers(spectral.replace(vorticity=vorticity, divergence=divergence))
        return State(spectral, self._first_carry, jnp.zeros_like(ps))

    def step(
        self, state: State, clock: jax.Array, parameters: dict[str, jax.Array], sppt: jax.Array, spdt: jax.Array
    ) -> State:
        """Lim et al.'s equations 1 and 2, on T and q. `clock` is the days and seconds since 1970 and the step."""
        dycore, physics_factor = self._model.dycore, 1 + _turned(sppt)
        now = jax_datetime.Datetime(jax_datetime.Timedelta(days=clock[0], seconds=clock[1]))
        tendency, carry = compute_physics_step_gridpoint(
            dycore.to_physics_state(state.spectral),
            self._forcing.select(DateData(now, clock[2], self._seconds)),
            self._terrain,
            state.physics,
            physics=self._physics(parameters),
            time_step=self._seconds,
        )
        tendency = tendency.copy(
            temperature=tendency.temperature * physics_factor,
            specific_humidity=tendency.specific_humidity * physics_factor,
        )
        after = self._grid.clip_wavenumbers(dycore.step(state.spectral, tendency))
        before = dycore._apply_physics_tendency(state.spectral, tendency)

        def perturbed(old: jax.Array, new: jax.Array) -> jax.Array:
            change = self._grid.to_nodal(new - self._grid.clip_wavenumbers(old))
            return new + self._grid.clip_wavenumbers(self._grid.to_modal(_turned(spdt) * change))

        after = after.replace(
            temperature_variation=perturbed(before.temperature_variation, after.temperature_variation),
            tracers={HUMIDITY: perturbed(before.tracers[HUMIDITY], after.tracers[HUMIDITY])},
        )
        grams_per_second = (carry["_convection"].precnv + carry["_condensation"].precls) * physics_factor[-1]
        return State(after, carry, state.rain + grams_per_second * self._seconds / 1000)

    def end(self, state: State) -> dict[str, jax.Array]:
        on_grid = self._model.dycore.to_physics_state(state.spectral)
        u, v = vor_div_to_uv_nodal(self._grid, state.spectral.vorticity, state.spectral.divergence, clip=False)
        ps = on_grid.normalized_surface_pressure * REFERENCE_PRESSURE
        arrays = {"u": u, "v": v, "t": on_grid.temperature, "q": on_grid.specific_humidity, "ps": ps}
        return {name: _turned(values) for name, values in (arrays | {"precip": state.rain}).items()}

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


def _turned(array: jax.Array) -> jax.Array:
    return jnp.swapaxes(array, -1, -2)
