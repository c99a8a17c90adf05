"""What the stages of an analysis pass to each other: in memory for a small one, and else in the folder `tiles`."""

import shutil
from collections.abc import Collection
from typing import Protocol

import xarray as xr

from cycleda.base.netcdf import Selection
from cycleda.stages.analysis.inputs import AnalysisInputs
from cycleda.store import provenance


class Scratch(Protocol):
    """Named Datasets."""

    in_memory: bool

    def has(self, *names: str) -> bool:
        """Say whether all of these are there, intact, and made from this analysis's inputs."""

    def write(self, name: str, content: xr.Dataset) -> None:
        """Keep a Dataset, which must not be changed afterwards."""

    def read(self, name: str, selection: Selection | None = None, names: Collection[str] | None = None) -> xr.Dataset:
        """Return some indices along some dimensions, of at least the variables `names` or of all. Do not change it."""


class MemoryScratch:
    """The scratch of an analysis that is one task."""

    in_memory = True

    def __init__(self) -> None:
        self._kept: dict[str, xr.Dataset] = {}

    def has(self, *names: str) -> bool:
        return self._kept.keys() >= set(names)

    def write(self, name: str, content: xr.Dataset) -> None:
        self._kept[name] = content

    def read(self, name: str, selection: Selection | None = None, names: Collection[str] | None = None) -> xr.Dataset:
        return self._kept[name].isel(selection, missing_dims="ignore") if selection else self._kept[name]


class FolderScratch:
    """The scratch of an analysis in several tasks, from which it also resumes."""

    in_memory = False

    def __init__(self, inputs: AnalysisInputs) -> None:
        self._inputs, self._folder = inputs, inputs.files.tiles

    def has(self, *names: str) -> bool:
        return all(self._inputs.is_current(self._folder / f"{name}.nc") for name in names)

    def write(self, name: str, content: xr.Dataset) -> None:
        self._inputs.write(self._folder / f"{name}.nc", content)

    def read(self, name: str, selection: Selection | None = None, names: Collection[str] | None = None) -> xr.Dataset:
        return provenance.read_part(self._folder / f"{name}.nc", selection or {}, names)


def remove_scratch(inputs: AnalysisInputs) -> None:
    """Remove the folder, with whatever an earlier attempt left there."""
    shutil.rmtree(inputs.files.tiles, ignore_errors=True)
