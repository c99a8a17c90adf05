"""The interface of a satellite's instrument, and the registry of those that are known."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cycleda.base.registry import Registry
from cycleda.grids.base import Floats


class Scene(NamedTuple):
    """Clear atmospheres as a sensor views them. Layers run from the top down, and other arrays are [profile].

    Attributes:
        pressure_bounds: Pa, as [profile, layer + 1].
        t: K, as [profile, layer].
        q: Specific humidity in kg/kg, likewise.
        skin_temperature: K.
        zenith: The satellite's zenith angle in degrees.
        open_sea: Where the surface is sea, free of land and ice.
        satellite: The WMO's number of the satellite.
    """

    pressure_bounds: Floats
    t: Floats
    q: Floats
    skin_temperature: Floats
    zenith: Floats
    open_sea: NDArray[np.bool_]
    satellite: Floats


class Response(NamedTuple):
    """How one channel sees a `Scene`.

    Attributes:
        transmittance: From each bound to space along the view, as [profile, layer + 1].
        pressure_bounds: The derivative of the brightness temperature by that part of the scene, in its shape.
        t: Likewise.
        q: Likewise.
        skin_temperature: Likewise.
    """

    transmittance: Floats
    pressure_bounds: Floats
    t: Floats
    q: Floats
    skin_temperature: Floats


@dataclass(frozen=True, eq=False)
class Sensor(ABC):
    """A scanning instrument and its radiative transfer. Register an instance in the group `cycleda.sensors`.

    The name of the entry point is the `sensor` of its rows. They then get cycleda's screening, thinning, bias
    correction and localization.

    Attributes:
        code: Its number in the WMO's code table 002019, by which BUFR files name it.
        errors: Channel -> the standard deviation in K of a departure's error, for every channel that it has.
        used: The channels that are assimilated by default.
        passive: Those that are only monitored by default.
        scan_positions: The number of spots in a scan, which are counted from 1.
        scan_edge: How many of them are rejected at each end.
        max_scan_angle: Degrees from nadir to the outermost spot.
    """

    code: int
    errors: Mapping[int, float]
    used: tuple[int, ...]
    passive: tuple[int, ...]
    scan_positions: int
    scan_edge: int
    max_scan_angle: float

    @abstractmethod
    def simulate(self, channel: int, scene: Scene) -> Floats:
        """Compute a channel's brightness temperatures in K, as [profile]."""

    @abstractmethod
    def differentiate(self, channel: int, scene: Scene) -> Response:
        """Compute a channel's transmittances, and the derivatives of `simulate`."""

    def detect_weather(
        self, observed: Mapping[int, Floats], zenith: Floats, open_sea: NDArray[np.bool_]
    ) -> dict[str, tuple[NDArray[np.bool_], list[int]]]:
        """Find cloud and rain from the observations alone. By default there is none.

        Args:
            observed: Channel -> K as [spot], with NaN where it is missing.
            zenith: Degrees, [spot].
            open_sea: Which spots lie over sea that is free of land and ice.

        Returns:
            For `rain` and `cloud`, the spots that have it and the channels that it spoils.
        """
        return {}

    def scan_offset(self, scan_position: Floats) -> Floats:
        """Map scan positions to the range from -1 to 1."""
        return 2 * (scan_position - 1) / (self.scan_positions - 1) - 1


SENSORS: Registry[Sensor] = Registry(
    "cycleda.sensors",
    "sensor",
    {name: f"cycleda.observations.satellite.instruments:{name.upper()}" for name in ("amsua", "mhs", "atms")},
)
