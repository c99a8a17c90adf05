"""The background ensemble of one analysis, read by member, time slot and band of rows."""

from collections.abc import Sequence
from datetime import datetime
from functools import cached_property

import numpy as np
import xarray as xr

from cycleda.analysis.letkf import lattice
from cycleda.analysis.letkf.lattice import Band
from cycleda.base.netcdf import Selection
from cycleda.grids import grid_of
from cycleda.grids.fields import member_mean, stack_members, state_names
from cycleda.grids.surface import average_surface_offsets, list_surface_offsets
from cycleda.stages.analysis.inputs import AnalysisInputs
from cycleda.stages.analysis.scratch import Scratch
from cycleda.store import provenance


class StoredEnsemble:
    """The `EnsembleSource` of the pipeline.

    Every member is first read whole by `load`, which checks it. Later reads take only the rows that they need: from the
    run's own file, or else from a copy in the scratch, since the user's files may be compressed or laid out otherwise.

    Args:
        inputs: Name the members.
        scratch: Holds those copies, and the means.
        tiles: Into how many bands the grid is cut, up to one for each row.
    """

    def __init__(self, inputs: AnalysisInputs, scratch: Scratch, tiles: int) -> None:
        self._inputs, self._scratch, self._tiles, self._numbers = inputs, scratch, tiles, list(inputs.backgrounds)
        self._in_place = inputs.reads_parts and not scratch.in_memory
        self.size = len(self._numbers)
        self.slots: Sequence[datetime] = inputs.slots if inputs.settings.needs.time_slots else ()

    def load(self, number: int, slot: int | None = None) -> xr.Dataset:
        """Read and check a member, by its number, and keep a copy if later reads need one."""
        state = self._inputs.read_member(number) if slot is None else self._inputs.read_slot(number, slot)
        if not self._in_place and (slot is None or self.slots):
            self._scratch.write(_copy_name(number, slot), state if slot is None else _state_only(state))
        return state

    def is_loaded(self, number: int) -> bool:
        """Say whether the copies of a member that later reads need are there."""
        return self._in_place or self._scratch.has(*(_copy_name(number, slot) for slot in self.times))

    @property
    def times(self) -> list[int | None]:
        """None for the time of the analysis, and each slot that the method reads."""
        return [None, *range(len(self.slots))]

    @property
    def template(self) -> xr.Dataset:
        """The first member's state variables, which show the grid, the levels and the types."""
        return self._first[0]

    @cached_property
    def _first(self) -> tuple[xr.Dataset, list[str]]:
        member = self.whole(self._numbers[0])
        return _state_only(member), list_surface_offsets(member)

    @cached_property
    def bands(self) -> list[Band]:
        """The rows of each tile."""
        grid = grid_of(self.template)
        return lattice.split_rows(grid.dims[0], grid.shape[0], self._tiles)

    def whole(self, number: int) -> xr.Dataset:
        """Return a member that was loaded, by its number, with all that it carries."""
        return self._read(number, None, {}, None)

    def read(self, member: int, slot: int | None = None) -> xr.Dataset:
        return self._read(self._numbers[member], slot, {}, list(map(str, self.template.variables)))

    def read_rows(self, rows: Selection, slot: int | None = None) -> xr.Dataset:
        """Return all the members on some rows, as [member, level, *horizontal]."""
        if self._scratch.in_memory and slot is None:  # the one tile has every row
            return self._stacked
        names, like = state_names(self.template), self.template.isel(rows)
        values = {name: np.empty((self.size, *like[name].shape), like[name].dtype) for name in names}
        for index, number in enumerate(self._numbers):
            member = self._read(number, slot, rows, names)
            for name in names:
                values[name][index] = member.variables[name].values
        return xr.Dataset({n: (("member", *like[n].dims), values[n], like[n].attrs) for n in names}, like.coords)

    def keep_mean(self, band: Band, slot: int | None, members: xr.Dataset) -> None:
        """Store the mean of one band's members, for `mean`."""
        variables = {name: members.variables[name] for name in state_names(members)}
        means = {name: (one.dims[1:], member_mean(one.values), one.attrs) for name, one in variables.items()}
        self._scratch.write(self.mean_name(band, slot), xr.Dataset(means))

    def mean_name(self, band: Band, slot: int | None) -> str:
        """Name what `keep_mean` stores."""
        return f"mean_{band}" + ("" if slot is None else f"_slot_{slot}")

    def mean(self, slot: int | None = None) -> xr.Dataset:
        return self._mean_now if slot is None else self._read_mean(slot)

    def join(self, parts: Sequence[xr.Dataset]) -> xr.Dataset:
        """Join the variables of each band's Dataset into fields with the members' coordinates and surface offsets."""
        axis, names = self.bands[0].axis, list(parts[0].data_vars)
        if len(parts) == 1:
            return xr.Dataset({name: parts[0].variables[name] for name in names} | self._offsets, self.template.coords)
        joined = {name: xr.Variable.concat([part.variables[name] for part in parts], axis) for name in names}
        return xr.Dataset(joined | self._offsets, self.template.coords)

    @cached_property
    def _offsets(self) -> dict[str, xr.Variable]:
        if not (names := self._first[1]):
            return {}
        some = names if self._in_place else None  # a user's files need not all have them, and their copies are mapped
        return average_surface_offsets(self._read(number, None, {}, some) for number in self._numbers)

    @cached_property
    def _mean_now(self) -> xr.Dataset:
        return self._read_mean(None)

    def _read_mean(self, slot: int | None) -> xr.Dataset:
        return self.join([self._scratch.read(self.mean_name(band, slot)) for band in self.bands])

    @cached_property
    def _stacked(self) -> xr.Dataset:
        return stack_members([self.whole(number) for number in self._numbers])

    def _read(self, number: int, slot: int | None, rows: Selection, names: list[str] | None) -> xr.Dataset:
        if not self._in_place:
            return self._scratch.read(_copy_name(number, slot), rows, names)
        if slot is None:
            return provenance.read_part(self._inputs.backgrounds[number], rows, names)
        return provenance.read_part(self._inputs.files.window(number), {"time": slot, **rows}, names)


def _state_only(member: xr.Dataset) -> xr.Dataset:
    return member.drop_vars(set(member.data_vars) - set(state_names(member)))


def _copy_name(number: int, slot: int | None) -> str:
    return f"background_{number}" + ("" if slot is None else f"_slot_{slot}")
