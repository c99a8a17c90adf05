"""How a method reads an ensemble that may not fit in memory."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Protocol

import xarray as xr

from cycleda.analysis.state_layout import mean_state


class EnsembleSource(Protocol):
    """The background ensemble, read one member at a time. Several threads may read at once."""

    @property
    def size(self) -> int:
        """The number of members."""

    @property
    def slots(self) -> Sequence[datetime]:
        """The times through the window at which the members were kept. Empty unless the method needs `time_slots`."""

    def read(self, member: int, slot: int | None = None) -> xr.Dataset:
        """Read the state variables of one member, which must not be changed.

        Args:
            member: Its index, from 0.
            slot: An index into `slots`, or None for the time of the analysis.
        """

    def mean(self, slot: int | None = None) -> xr.Dataset:
        """Return the members' mean in double precision, at a slot or at the time of the analysis."""


@dataclass(frozen=True)
class InMemoryEnsemble:
    """An `EnsembleSource` over Datasets whose first dimension is `member`."""

    ensemble: xr.Dataset
    slots: Sequence[datetime] = ()
    at_slots: Sequence[xr.Dataset] = ()

    @property
    def size(self) -> int:
        return self.ensemble.sizes["member"]

    def read(self, member: int, slot: int | None = None) -> xr.Dataset:
        return self._at(slot).isel(member=member)

    def mean(self, slot: int | None = None) -> xr.Dataset:
        return mean_state(self._at(slot))

    def _at(self, slot: int | None) -> xr.Dataset:
        return self.ensemble if slot is None else self.at_slots[slot]
