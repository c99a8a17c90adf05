"""From a model's levels to the layers of a scene, with air added above the top, and back for the derivatives."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from cycleda.grids.base import Floats
from cycleda.grids.levels import Levels
from cycleda.observations.operators.profiles import LAPSE_EXPONENT
from cycleda.observations.satellite.sensor import Response

MAX_THICKNESS, MAX_ADDED_THICKNESS = 0.25, 0.5  # in ln p
TOP_PA = 5.0
_STANDARD_PS, _STRATOSPHERIC_Q = 1e5, 3e-6
# hPa -> K: the mean of 80 diverse ECMWF profiles (Matricardi 2008).
_MEAN_PROFILE = {0.01: 196, 0.1: 235, 0.3: 259, 1: 260, 2: 249, 5: 232, 10: 221, 20: 214, 50: 208, 100: 206, 200: 216}


@dataclass(frozen=True)
class Layering:
    """The layers over a model's levels. Every one of their quantities is linear in the model's column.

    Between levels, t and q are linear in ln p. Below the lowest, t follows the standard lapse rate down to the skin.
    Above the top, T(p) = T_mean(p) + (T_top - T_mean(p_top)) sqrt(p / p_top), and the air is dry.

    Attributes:
        bounds: The layers' bounds, as p = a + b ps.
        added: How many layers lie above the top level.
        t_weights: [layer, level].
        t_offset: K, [layer].
        q_weights: [layer, level].
        skin_factor: The skin's temperature over the lowest level's.
    """

    bounds: Levels
    added: int
    t_weights: Floats
    t_offset: Floats
    q_weights: Floats
    skin_factor: float

    @classmethod
    def of(cls, levels: Levels) -> "Layering":
        """Cut a model's column into layers that are thin enough to be taken as isothermal."""
        a, b = levels.a.astype(float), levels.b.astype(float)
        at_levels = np.log(a + b * _STANDARD_PS)
        if at_levels[-1] < np.log(_STANDARD_PS) - 1e-6:
            a, b = np.append(a, 0), np.append(b, 1)
        nodes = a + b * _STANDARD_PS
        above = _subdivide(min(TOP_PA, nodes[0] / 2), nodes[0], MAX_ADDED_THICKNESS)
        inside = np.concatenate([*(_subdivide(*pair, MAX_THICKNESS) for pair in pairwise(nodes)), nodes[-1:]])
        bounds = Levels(*(np.append(x[0] * above / nodes[0], np.interp(inside, nodes, x)) for x in (a, b)))
        middle = np.convolve(np.log(np.append(above, inside)), [0.5, 0.5], "valid")
        weights = np.transpose([np.interp(middle, at_levels, unit) for unit in np.eye(len(at_levels))])
        warming = np.exp(LAPSE_EXPONENT * np.maximum(middle - at_levels[-1], 0))
        fading = np.exp(np.minimum(middle - at_levels[0], 0) / 2)
        is_added = middle < at_levels[0]
        offset = is_added * (_read_mean_profile(middle) - fading * _read_mean_profile(at_levels[0]))
        skin = float(np.exp(LAPSE_EXPONENT * (np.log(nodes[-1]) - at_levels[-1])))
        return cls(
            bounds, len(above), weights * (warming * fading)[:, None], offset, weights * ~is_added[:, None], skin
        )

    def to_layers(self, ps: Floats, t: Floats, q: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """Return a scene's first four parts, from ps as [profile], and t and q as [profile, level]."""
        humidity = _combine(self.q_weights, q)
        humidity[:, : self.added] = _STRATOSPHERIC_Q
        air = self.t_offset + _combine(self.t_weights, t)
        return self.bounds.pressure(ps).T, air, humidity, self.skin_factor * t[:, -1]

    def to_levels(self, response: Response) -> dict[str, Floats]:
        """Return the derivatives by ps as [profile], and by t and q as [level, profile]."""
        by_t = np.einsum("pk,kl->lp", response.t, self.t_weights)
        by_t[-1] += self.skin_factor * response.skin_temperature
        by_q = np.einsum("pk,kl->lp", response.q, self.q_weights)
        return {"t": by_t, "q": by_q, "ps": np.sum(response.pressure_bounds * self.bounds.b, axis=-1)}


def _subdivide(top: float, bottom: float, thickness: float) -> Floats:
    return np.geomspace(top, bottom, int(np.ceil(np.log(bottom / top) / thickness)), endpoint=False)


def _read_mean_profile(ln_p: Floats) -> Floats:
    return np.interp(ln_p, np.log(100 * np.array(list(_MEAN_PROFILE))), list(_MEAN_PROFILE.values()))


def _combine(weights: Floats, columns: Floats) -> Floats:
    """columns @ weights.T, where a layer has at most two levels. BLAS would round differently in each batch's size."""
    first, second = np.argsort(-weights, axis=1, kind="stable")[:, :2].T
    layer = np.arange(len(weights))
    return columns[:, first] * weights[layer, first] + columns[:, second] * weights[layer, second]
