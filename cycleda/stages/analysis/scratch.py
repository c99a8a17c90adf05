"""What the stages of an analysis pass to each other: in memory for a small one, and else in the folder `tiles`."""

import json
import shutil
from collections.abc import Collection
from pathlib import Path
from typing import Protocol

import numpy as np
import xarray as xr

from cycleda.base.files import write_atomically
from cycleda.base.netcdf import Selection
from cycleda.stages.analysis.inputs import AnalysisInputs
from cycleda.store import provenance
from cycleda.store.provenance import DamagedFile

MIN_RAW_BYTES = 2**20
_RAW = "cycleda_raw"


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
    """The scratch of an analysis in several tasks, from which it also resumes.

    A Dataset is NAME.nc, an output like any other, in which each large field is a placeholder. Their values lie in
    NAME.raw as they lay in memory, since encoding and hashing whole ensembles would take a tenth of the analysis. That
    file is synced before the other is written, and is checked by its size alone.
    """

    in_memory = False

    def __init__(self, inputs: AnalysisInputs) -> None:
        self._inputs, self._folder = inputs, inputs.files.tiles

    def has(self, *names: str) -> bool:
        try:
            return all(
                self._inputs.is_current(self._folder / f"{name}.nc") and self.read(name) is not None for name in names
            )
        except DamagedFile:
            return False

    def write(self, name: str, content: xr.Dataset) -> None:
        path, placeholders, arrays = self._folder / f"{name}.nc", {}, list[memoryview]()
        for key, field in content.data_vars.variables.items():
            if field.dtype.kind == "f" and field.nbytes >= MIN_RAW_BYTES:
                place = [sum(array.nbytes for array in arrays), field.dtype.str, dict(field.sizes)]
                placeholders[key] = xr.Variable((), 0.0, field.attrs | {_RAW: json.dumps(place)})
                arrays.append(np.ascontiguousarray(field.values).data)
        if arrays:
            path.unlink(missing_ok=True)  # it must never describe other values than those beside it
            write_atomically(path.with_suffix(".raw"), *arrays)
        self._inputs.write(path, content.assign(placeholders) if arrays else content)

    def read(self, name: str, selection: Selection | None = None, names: Collection[str] | None = None) -> xr.Dataset:
        path = self._folder / f"{name}.nc"
        stored = provenance.read_part(path, selection or {}, names)
        fields = {
            key: _map_field(path.with_suffix(".raw"), field).isel(selection, missing_dims="ignore")
            for key, field in stored.data_vars.variables.items()
            if _RAW in field.attrs
        }
        return stored.assign(fields) if fields else stored


def _map_field(path: Path, placeholder: xr.Variable) -> xr.Variable:
    attributes = dict(placeholder.attrs)
    offset, dtype, sizes = json.loads(attributes.pop(_RAW))
    try:
        values = np.memmap(path, dtype, "r", offset, tuple(sizes.values()))
    except (FileNotFoundError, ValueError):
        raise DamagedFile(f"{path} is missing or cut off. Run the same command again to remake it.") from None
    return xr.Variable(tuple(sizes), np.asarray(values), attributes)


def remove_scratch(inputs: AnalysisInputs) -> None:
    """Remove the folder, with whatever an earlier attempt left there."""
    shutil.rmtree(inputs.files.tiles, ignore_errors=True)
