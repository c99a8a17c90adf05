"""The absorption of microwaves by clear air, line by line, after Recommendation ITU-R P.676-12, Annex 1."""

import numpy as np

from cycleda.grids.base import Floats
from cycleda.observations.satellite import lines

# In GHz^2. The Recommendation has 2.25e-6, which imitates the Zeeman effect. This value leaves that out, as CRTM does.
_MIN_SQUARED_WIDTH = 1e-9
_NEPERS_PER_METRE = 0.1820 * np.log(10) / 10 / 1000


def compute_absorption(ghz: Floats, pressure: Floats, t: Floats, vapour_pressure: Floats) -> Floats:
    """Sum the lines of oxygen and water vapour, and the continuum of dry air.

        alpha = 0.1820 f (sum_i S_i F_i + N) dB/km

    Args:
        ghz: The frequencies, [frequency].
        pressure: The total pressure in Pa, of any shape.
        t: The temperature in K, which broadcasts against it.
        vapour_pressure: In Pa, likewise.

    Returns:
        The absorption coefficient in nepers per metre, as [..., frequency].
    """
    p, e, theta = (
        x[..., None] for x in np.broadcast_arrays((pressure - vapour_pressure) / 100, vapour_pressure / 100, 300 / t)
    )
    oxygen, vapour = _describe_oxygen_lines(p, e, theta), _describe_vapour_lines(p, e, theta)
    debye = 5.6e-4 * (p + e) * theta**0.8
    pressure_induced = 1.4e-12 * p * theta**1.5 / (1 + 1.9e-5 * ghz**1.5)
    continuum = ghz * p * theta**2 * (6.14e-5 / (debye * (1 + (ghz / debye) ** 2)) + pressure_induced)
    resonant = np.stack([_sum_lines(f, *oxygen) + _sum_lines(f, *vapour) for f in ghz], axis=-1)
    return _NEPERS_PER_METRE * ghz * (resonant + continuum)


def _describe_oxygen_lines(p: Floats, e: Floats, theta: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    centre, a1, a2, a3, a4, a5, a6 = np.array(lines.OXYGEN).T
    strength = 1e-7 * a1 * p * theta**3 * np.exp(a2 * (1 - theta))
    width = 1e-4 * a3 * (p * theta ** (0.8 - a4) + 1.1 * e * theta)
    overlap = 1e-4 * (a5 + a6 * theta) * (p + e) * theta**0.8
    return centre, strength, np.sqrt(width**2 + _MIN_SQUARED_WIDTH), overlap


def _describe_vapour_lines(p: Floats, e: Floats, theta: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    centre, b1, b2, b3, b4, b5, b6 = np.array(lines.WATER_VAPOUR).T
    strength = 0.1 * b1 * e * theta**3.5 * np.exp(b2 * (1 - theta))
    width = 1e-4 * b3 * (p * theta**b4 + b5 * e * theta**b6)
    with_doppler = 0.535 * width + np.sqrt(0.217 * width**2 + 2.1316e-12 * centre**2 / theta)
    return centre, strength, with_doppler, np.zeros(len(centre))


def _sum_lines(ghz: float, centre: Floats, strength: Floats, width: Floats, overlap: Floats) -> Floats:
    near, far = ((width - overlap * gap) / (gap**2 + width**2) for gap in (centre - ghz, centre + ghz))
    return np.sum(strength * (ghz / centre) * (near + far), axis=-1)
