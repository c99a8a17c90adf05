"""The operators of values at a radar's gates, and their own quality control."""

from abc import abstractmethod

import numpy as np
import pandas as pd
import xarray as xr

from cycleda.grids.base import Floats
from cycleda.observations.operators.base import COMPLEX_STEP, ObservationOperator
from cycleda.observations.operators.profiles import Profiles
from cycleda.observations.qc.flags import BACKGROUND, REASONS
from cycleda.observations.radar import physics, retrieval
from cycleda.observations.rows import Mask
from cycleda.observations.settings import ObservationSettings
from cycleda.observations.table import BEAM, RADAR

RETRIEVED, UNNEEDED = "retrieved", "unneeded"
FLAGS = {
    RETRIEVED: "it is a reflectivity, and the water that it implies stands in its place",
    UNNEEDED: "it is 'no echo' where the background has no rain, or in-cloud humidity that would dry it",
    BACKGROUND: REASONS[BACKGROUND],
}


class GateOperator(ObservationOperator):
    """A value that depends on the air at one point, so that only the two levels around it are read.

    In the Jacobian a gate keeps its place between them, although hydrostatic levels move with the temperature.
    """

    optional_fields: tuple[str, ...] = ()
    """What it reads beyond `fields`, as far as the model has them."""

    @abstractmethod
    def simulate_point(self, at: Profiles, point: dict[str, Floats]) -> Floats:
        """Compute H(x) from the fields at the gates, which may be complex."""

    def simulate(self, at: Profiles) -> Floats:
        return self.simulate_point(at, at.read_points(*self.fields, *self.optional_fields))

    def jacobian(self, at: Profiles) -> dict[str, Floats]:
        point = at.read_points(*self.fields, *self.optional_fields)
        (upper, share), gate, slopes = at.layer, np.arange(len(at.latitude)), {}
        for name, values in point.items():
            stepped = point | {name: values.astype(complex) + 1j * COMPLEX_STEP}
            slopes[name] = slope = self.simulate_point(at, stepped).imag / COMPLEX_STEP
            if name != "ps":
                slopes[name] = np.zeros((len(at.levels.b), len(gate)))
                slopes[name][upper, gate], slopes[name][upper + 1, gate] = (1 - share) * slope, share * slope
        return slopes

    def can_simulate(self, at: Profiles) -> Mask:
        return super().can_simulate(at) & ~(at.height < at.columns["orography"])

    def check(self, table: pd.DataFrame, equivalents: Floats, settings: ObservationSettings) -> dict[str, Mask]:
        return {
            RETRIEVED: retrieval.is_source(table, settings),
            UNNEEDED: retrieval.find_unneeded(table, equivalents, settings),
        }


class MixingRatio(GateOperator):
    """Rain, snow, graupel or vapour at a gate, as retrieved from reflectivity."""

    def simulate_point(self, at: Profiles, point: dict[str, Floats]) -> Floats:
        return point[self.fields[0]]


class RadialVelocity(GateOperator):
    """The scatterers' motion along the beam, (u, v, w - Vt) . beam. A model without w or rain lacks those terms.

    A radar's values are held to a fixed limit on their departures, in place of the background check.
    """

    optional_fields = ("w", "qr", "t", "q", "ps")

    def simulate_point(self, at: Profiles, point: dict[str, Floats]) -> Floats:
        east, north, up = (at.metadata[name] for name in BEAM)
        velocity = east * point["u"] + north * point["v"]
        if "w" in point:
            velocity = velocity + up * point["w"]
        if "qr" in point:
            velocity = velocity - up * physics.fall_speed(point["qr"], _density(at, point), np.exp(at.log_sigma))
        return velocity

    def check(self, table: pd.DataFrame, equivalents: Floats, settings: ObservationSettings) -> dict[str, Mask]:
        departure, limit = table["value"].to_numpy() - equivalents.mean(axis=0), settings.radar.velocity_departure
        return {BACKGROUND: (np.abs(departure) > (limit or np.inf)) & (table["platform"] == RADAR).to_numpy()}


class Reflectivity(GateOperator):
    """The dBZ of the model's precipitation. By default the water retrieved from it is assimilated in its place."""

    optional_fields = ("qs", "qg", "t", "q", "ps")

    def simulate_point(self, at: Profiles, point: dict[str, Floats]) -> Floats:
        water = {name: point[name] for name in physics.SPECIES if name in point}
        return physics.reflectivity(water, point["t"], _density(at, point))

    def derive(self, table: pd.DataFrame, state: xr.Dataset | None, settings: ObservationSettings) -> pd.DataFrame:
        table = retrieval.add_placeholders(table, settings)
        return table if state is None else retrieval.retrieve_hydrometeors(table, state, settings)


def _density(at: Profiles, point: dict[str, Floats]) -> Floats:
    return physics.density(point["t"], point["q"], point["ps"] * np.exp(at.log_sigma))
