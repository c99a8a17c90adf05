"""A cross-track microwave sounder, described by its table of channels."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import product
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cycleda.grids.base import EARTH_RADIUS_KM, Floats
from cycleda.observations.satellite.sensor import Response, Scene, Sensor
from cycleda.observations.satellite.surface import compute_sea_emissivity

if TYPE_CHECKING:
    from cycleda.observations.satellite.transfer import Spectrum

ORBIT_KM = 830.0
LAND_EMISSIVITY = 0.9  # also of coasts and ice
SEA_WIND = 7.0  # m/s
MAX_CLOUD_WATER = 0.2  # kg/m^2
MAX_SEA_SCATTERING, MAX_SCATTERING = 15.0, 3.0  # K
_CLOUD_TOP_HPA, _RAIN_TOP_HPA = 300.0, 150.0  # channels that peak higher do not see them
_NODES_PER_BAND = 2
_ZENITHS, _SEA_TEMPERATURES = np.arange(0, 80.5, 0.5), np.array([273.0, 288.0, 303.0])


class MicrowaveChannel(NamedTuple):
    """One channel of a microwave sounder.

    Attributes:
        ghz: The centre frequency.
        offsets: In GHz. Each splits every passband in two, so (a, b) gives four at ghz +- a +- b.
        width_mhz: The width of one passband.
        polarization: V or H, at nadir.
        peak_hpa: Where its weighting function usually peaks, which tells whether cloud and rain spoil it.
    """

    ghz: float
    offsets: tuple[float, ...]
    width_mhz: float
    polarization: str
    peak_hpa: float

    def sample(self) -> tuple[Floats, Floats]:
        """Return the Gauss-Legendre frequencies of its passbands in GHz, and their weights, which add up to 1."""
        nodes, weights = np.polynomial.legendre.leggauss(_NODES_PER_BAND)
        centres = np.array([self.ghz + sum(shifts) for shifts in product(*((-x, x) for x in self.offsets))])
        ghz = np.add.outer(centres, nodes * self.width_mhz / 2e3).ravel()
        return ghz, np.tile(weights / 2 / len(centres), len(centres))


@dataclass(frozen=True, eq=False)
class MicrowaveSensor(Sensor):
    """A sensor that uses cycleda's own clear-sky radiative transfer.

    Attributes:
        channels: Its channels by their numbers, in order.
    """

    channels: Mapping[int, MicrowaveChannel]

    def simulate(self, channel: int, scene: Scene) -> Floats:
        from cycleda.observations.satellite.transfer import simulate_spectrum

        spectrum, (emissivity, _) = _tabulate(self.channels[channel]), _find_emissivity(self.channels[channel], scene)
        return np.sum(simulate_spectrum(spectrum, scene, emissivity) * spectrum.weights, axis=-1)

    def differentiate(self, channel: int, scene: Scene) -> Response:
        from cycleda.observations.satellite.transfer import differentiate_channel

        chosen = self.channels[channel]
        return differentiate_channel(_tabulate(chosen), scene, *_find_emissivity(chosen, scene))

    def simulate_all(self, scene: Scene, emissivity: Floats) -> Floats:
        """Compute every channel at once, over a surface with emissivities [profile], in K as [profile, channel]."""
        from cycleda.observations.satellite.transfer import simulate_spectrum

        spectrum, starts = self._whole_spectrum
        return np.add.reduceat(simulate_spectrum(spectrum, scene, emissivity) * spectrum.weights, starts, axis=-1)

    @np.errstate(invalid="ignore", divide="ignore")
    def detect_weather(
        self, observed: Mapping[int, Floats], zenith: Floats, open_sea: NDArray[np.bool_]
    ) -> dict[str, tuple[NDArray[np.bool_], list[int]]]:
        """Use the cloud water of Grody et al. (2001) over sea, and the scattering that cools the higher frequencies."""

        def read_window(low: float, high: float) -> Floats:
            numbers = (n for n, channel in self.channels.items() if low < channel.ghz < high and n in observed)
            return next((observed[n] for n in numbers), np.full(len(zenith), np.nan))

        def list_channels_below(hpa: float) -> list[int]:
            return [number for number, channel in self.channels.items() if channel.peak_hpa >= hpa]

        t23, t31, t89, t160 = (read_window(*band) for band in ((23, 25), (30, 33), (85, 92), (148, 168)))
        mu = np.cos(np.radians(zenith))
        water = mu * (8.240 - (2.622 - 1.846 * mu) * mu + 0.754 * np.log(285 - t23) - 2.265 * np.log(285 - t31))
        over_sea = -113.2 + (2.41 - 0.0049 * t23) * t23 + 0.454 * t31 - t89 > MAX_SEA_SCATTERING
        rain = np.where(open_sea, over_sea, t23 - t89 >= MAX_SCATTERING) | (t89 - t160 >= MAX_SCATTERING)
        cloud = open_sea & ((water > MAX_CLOUD_WATER) | (np.fmax(t23, t31) > 284))
        return {
            "rain": (rain, list_channels_below(_RAIN_TOP_HPA)),
            "cloud": (cloud, list_channels_below(_CLOUD_TOP_HPA)),
        }

    @cached_property
    def _whole_spectrum(self) -> tuple["Spectrum", NDArray[np.intp]]:
        from cycleda.observations.satellite.transfer import Spectrum

        parts = [_tabulate(channel) for channel in self.channels.values()]
        joined = Spectrum._make(np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True))
        return joined, np.cumsum([0, *(len(part.ghz) for part in parts[:-1])])


@cache
def _tabulate(channel: MicrowaveChannel) -> "Spectrum":
    from cycleda.observations.satellite.transfer import tabulate_spectrum  # numba is slow to import

    return tabulate_spectrum(*channel.sample())


def _find_emissivity(channel: MicrowaveChannel, scene: Scene) -> tuple[Floats, Floats]:
    """The emissivity, and its derivative by the skin's temperature."""
    a, b, c = (np.interp(scene.zenith, _ZENITHS, row) for row in _fit_sea_emissivity(channel))
    t, sea = scene.skin_temperature, scene.open_sea
    return np.where(sea, (a * t + b) * t + c, LAND_EMISSIVITY), np.where(sea, 2 * a * t + b, 0)


@cache
def _fit_sea_emissivity(channel: MicrowaveChannel) -> Floats:
    """A parabola in temperature at each zenith angle. The polarization turns with the scan angle."""
    vertical, horizontal = compute_sea_emissivity(channel.ghz, _SEA_TEMPERATURES[:, None], _ZENITHS, SEA_WIND)
    own, other = (vertical, horizontal) if channel.polarization == "V" else (horizontal, vertical)
    turned = (np.sin(np.radians(_ZENITHS)) * EARTH_RADIUS_KM / (EARTH_RADIUS_KM + ORBIT_KM)) ** 2
    return np.polyfit(_SEA_TEMPERATURES, own + turned * (other - own), 2)
