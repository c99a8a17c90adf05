"""A radar's scan, gate by gate."""

from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np
from numpy.typing import NDArray

from cycleda.grids.base import Floats

NO_ECHO = -np.inf
_SAME_CONE_DEGREES = 0.15


@dataclass(frozen=True)
class Sweep:
    """One quantity on one cone: reflectivity, velocity or correlation."""

    quantity: str
    elevation: float
    azimuth: Floats
    """Degrees, ascending."""
    range: Floats
    """Metres along the beam, ascending."""
    values: Floats
    """[ray, gate], with NaN for "missing". Reflectivity may be NO_ECHO."""
    nyquist: float = np.nan
    unfolded: bool = False
    tells_no_echo: bool = True
    """If not, its file has one mark for both "no echo" and "missing"."""

    def without(self, gates: NDArray[np.bool_]) -> "Sweep":
        """Return a copy in which these gates [ray, gate] are "missing"."""
        return replace(self, values=np.where(gates, np.nan, self.values))

    def within(self, near_m: float, far_m: float) -> "Sweep":
        """Return a copy with only the gates between these ranges."""
        gates = slice(*np.searchsorted(self.range, [near_m, far_m]))
        return replace(self, range=self.range[gates], values=self.values[:, gates])

    def joins_next(self) -> NDArray[np.bool_]:
        """Whether each ray lies beside the next. The last is followed by the first, but not in a sector scan."""
        steps = np.diff(self.azimuth, append=self.azimuth[0] + 360)
        return steps < 2.5 * np.median(steps)

    def on_gates_of(self, other: "Sweep") -> Floats:
        """The nearest value to each of another sweep's gates. NaN where this one did not look."""
        around = np.concatenate([self.azimuth[-1:] - 360, self.azimuth, self.azimuth[:1] + 360])
        (ray, seen), (gate, reached) = _find_nearest(around, other.azimuth), _find_nearest(self.range, other.range)
        return np.where(np.outer(seen, reached), self.values[np.ix_((ray - 1) % len(self.azimuth), gate)], np.nan)


@dataclass(frozen=True)
class Volume:
    """The sweeps of one scan by one radar."""

    name: str
    time: datetime
    site: tuple[float, float, float]
    """Latitude, longitude and the antenna's height. NaN if the file does not say."""
    sweeps: tuple[Sweep, ...]
    fields: tuple[str, ...] = ()
    """What its files hold, by their own names."""

    @property
    def size(self) -> int:
        """In bytes."""
        return sum(sweep.values.nbytes for sweep in self.sweeps)

    def of(self, quantity: str) -> list[Sweep]:
        """Return the sweeps of one quantity."""
        return [sweep for sweep in self.sweeps if sweep.quantity == quantity]


def sample_cone(sweep: Sweep, others: list[Sweep]) -> Floats:
    """Return what the nearest of some sweeps has at this one's gates [ray, gate], or NaN if none is on its cone."""
    nearest = min(others, key=lambda other: abs(other.elevation - sweep.elevation), default=None)
    if nearest is None or abs(nearest.elevation - sweep.elevation) > _SAME_CONE_DEGREES:
        return np.full(sweep.values.shape, np.nan, np.float32)
    return nearest.on_gates_of(sweep)


def _find_nearest(axis: Floats, wanted: Floats) -> tuple[NDArray[np.intp], NDArray[np.bool_]]:
    index = np.searchsorted((axis[1:] + axis[:-1]) / 2, wanted)
    return index, np.abs(axis[index] - wanted) <= np.median(np.diff(axis))
