"""Datasets and tables as classic (64-bit offset) netCDF.

The classic format needs no lock between threads, gives the same bytes for the same numbers, and costs a tenth of a
millisecond to open. Going through xarray's own encoder would take longer than a toy model's whole cycle.
"""

from collections.abc import Collection, Mapping
from io import BytesIO
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from scipy.io import netcdf_file, netcdf_variable

from cycleda.base.files import write_atomically

Selection = Mapping[str, slice | int | NDArray[np.intp]]

TYPE_ATTRIBUTE = "cycleda_type"  # of a variable whose own type matters

_TIME_UNITS = "microseconds since 1970-01-01 00:00:00"
_LARGE_PIECE = 2**16  # bytes


class Reader(netcdf_file):
    """SciPy's reader of classic netCDF, made safe for global attributes of any name."""

    def _read_gatt_array(self) -> None:
        """SciPy makes each attribute a member of the object, where one called `variables` or `mode` breaks it."""
        get_attributes(self).update(self._read_att_array())


def get_attributes(owner: netcdf_file | netcdf_variable) -> dict[str, Any]:
    """Return the live attributes of one of SciPy's netCDF files or variables.

    This function and `Reader` are the only users of SciPy's private names. SciPy has no public way to list attributes,
    and setting one that is called `variables`, `mode` or `data` in the public way breaks the object.
    """
    return owner._attributes


def encode(dataset: xr.Dataset) -> bytes:
    """Return the bytes of a netCDF file that holds a dataset of numbers, text and times.

    Equal datasets give equal bytes. Integers and truth values are stored as int32 if they fit and otherwise as
    float64, text as UTF-8, and times as microseconds. An int8 or int16 with `TYPE_ATTRIBUTE` keeps its type.
    """
    return b"".join(encode_pieces(dataset))


def encode_pieces(dataset: xr.Dataset) -> list[bytes]:
    """Return the bytes of `encode` in pieces, the header first, which spares a large dataset two copies."""
    buffer = _Pieces()
    file = netcdf_file(buffer, "w", version=2)
    get_attributes(file).update(_encode_attributes(dataset.attrs))
    auxiliary = sorted(str(name) for name in dataset.coords if name not in dataset.dims)
    if auxiliary:
        get_attributes(file)["coordinates"] = " ".join(auxiliary)
    for dimension, size in sorted(dataset.sizes.items(), key=lambda item: (item[1] > 0, item[0])):
        file.createDimension(dimension, size or None)
    for name, variable in sorted(dataset.variables.items(), key=lambda item: str(item[0])):
        values, dimensions, attributes = variable.values, variable.dims, dict(variable.attrs)
        if values.dtype.kind in "OUT":
            values, dimensions = _encode_texts(values), (*dimensions, f"{name}_length")
            file.createDimension(dimensions[-1], values.shape[-1])
            attributes["_Encoding"] = "utf-8"
        elif values.dtype.kind == "M":
            values = (values - np.datetime64(0, "us")) / np.timedelta64(1, "us")
            attributes["units"] = _TIME_UNITS
        elif values.dtype.kind in "iub" and not (TYPE_ATTRIBUTE in attributes and values.dtype.kind == "i"):
            values = values.astype(np.int32 if np.all(np.abs(values) < 2**31) else float)
        stored = file.createVariable(name, values.dtype, dimensions)
        get_attributes(stored).update(_encode_attributes(attributes))
        if values.size:
            stored.data[...] = values
        else:  # with no record at all, scipy writes offsets that the netCDF library refuses
            stored[:1] = np.zeros((1, *values.shape[1:]), values.dtype)
    file.flush()
    buffer.closed = True  # otherwise netcdf_file writes everything again when it is collected
    if not all(dataset.sizes.values()):
        buffer.by_offset[4] = bytes(4)  # the count of records
    runs = groupby((piece for _, piece in sorted(buffer.by_offset.items())), lambda piece: len(piece) > _LARGE_PIECE)
    return [piece for large, run in runs for piece in (run if large else [b"".join(run)])]


class _Pieces:
    """A file that keeps what is written to it without copying. SciPy overwrites only whole pieces."""

    def __init__(self) -> None:
        self.by_offset: dict[int, bytes] = {}
        self.closed, self._offset = False, 0

    def write(self, piece: bytes) -> None:
        if piece:
            self.by_offset[self._offset] = piece
            self._offset += len(piece)

    def tell(self) -> int:
        return self._offset

    def seek(self, offset: int) -> None:
        self._offset = offset


def decode(content: bytes) -> xr.Dataset:
    """Return the dataset, in memory, from bytes that `encode` made."""
    with Reader(BytesIO(content), mmap=False) as file:
        return _decode_dataset(file, {}, None)


def read_part(path: Path, selection: Selection, names: Collection[str] | None = None) -> xr.Dataset:
    """Read part of a file that `encode` made, without reading the rest.

    Args:
        path: The file.
        selection: The indices to keep along some dimensions. An integer drops its dimension.
        names: The variables to read, by default all.
    """
    with Reader(path, mmap=True) as file:
        return _decode_dataset(file, selection, names)


def _decode_dataset(file: netcdf_file, selection: Selection, names: Collection[str] | None) -> xr.Dataset:
    variables = {name: _decode_variable(file.variables[name], selection) for name in names or file.variables}
    attributes = _decode_attributes(get_attributes(file))
    auxiliary = attributes.pop("coordinates", "").split()
    coordinates = {name: variables.pop(name) for name in auxiliary if name in variables}
    return xr.Dataset(variables, coordinates, attributes)


def table_to_dataset(table: pd.DataFrame) -> xr.Dataset:
    """Turn a table into a dataset along the dimension `row`, with the order of its columns as an attribute."""
    columns = {name: xr.Variable("row", _to_numpy(column), fastpath=True) for name, column in table.items()}
    return xr.Dataset(columns, attrs={"columns": "\n".join(table.columns)})


def dataset_to_table(dataset: xr.Dataset) -> pd.DataFrame:
    """Undo `table_to_dataset`. Times come back in UTC, to the microsecond."""
    columns: dict[str, Any] = {}
    for name in dataset.attrs["columns"].split("\n"):
        values = dataset.variables[name].values
        if values.dtype.kind == "M":
            columns[name] = pd.DatetimeIndex(values, tz="UTC").as_unit("us").array
        else:
            columns[name] = pd.array(values, dtype="str") if values.dtype.kind == "O" else values
    return pd.DataFrame(columns, copy=False)


def write_table(path: Path, table: pd.DataFrame) -> None:
    """Write a table as a netCDF file that is whole or absent."""
    write_atomically(Path(path), encode(table_to_dataset(table)))


def read_table(path: Path) -> pd.DataFrame:
    """Read a table that `write_table` wrote."""
    return dataset_to_table(decode(Path(path).read_bytes()))


def _to_numpy(column: pd.Series) -> NDArray[Any]:
    if isinstance(column.dtype, pd.StringDtype):  # equal texts share one object
        codes, texts = column.array.factorize(use_na_sentinel=False)
        return texts.to_numpy()[codes]
    return column.to_numpy("datetime64[us]") if column.dtype.kind == "M" else column.to_numpy()


def _encode_texts(texts: NDArray[Any]) -> NDArray[np.bytes_]:
    codes, distinct = pd.factorize(texts.ravel())
    encoded = np.array([*(str(text).encode() for text in distinct), b""], dtype=bytes)  # a missing text has code -1
    return encoded[codes].view("S1").reshape(*texts.shape, encoded.itemsize)


def _decode_texts(characters: NDArray[np.bytes_]) -> NDArray[Any]:
    joined = np.ascontiguousarray(characters).view(f"S{characters.shape[-1]}")[..., 0]
    codes, distinct = pd.factorize(joined.ravel().astype(object))
    return np.array([text.decode() for text in distinct], dtype=object)[codes].reshape(joined.shape)


def _decode_variable(stored: Any, selection: Selection) -> xr.Variable:
    values, dimensions, attributes = stored.data, stored.dimensions, _decode_attributes(get_attributes(stored))
    if selection and dimensions:
        values = np.asarray(values[tuple(selection.get(name, slice(None)) for name in dimensions)])
        dimensions = tuple(name for name in dimensions if not isinstance(selection.get(name), int))
    values = values.astype(values.dtype.newbyteorder("="))
    if attributes.pop("_Encoding", None):
        values, dimensions = _decode_texts(values), dimensions[:-1]
    elif attributes.get("units") == _TIME_UNITS:
        del attributes["units"]
        values = values.astype("timedelta64[us]") + np.datetime64(0, "us")
    return xr.Variable(dimensions, values, attributes, fastpath=values.ndim > 0)


def _encode_attributes(attributes: dict[Any, Any]) -> dict[str, Any]:
    def encode_value(value: Any) -> Any:
        if isinstance(value, str):
            return value.encode()
        return np.float64(value) if isinstance(value, float) else value

    return {name: encode_value(value) for name, value in attributes.items()}


def _decode_attributes(attributes: dict[str, Any]) -> dict[str, Any]:
    return {name: value.decode() if isinstance(value, bytes) else value for name, value in attributes.items()}
