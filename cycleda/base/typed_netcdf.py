"""Datasets as netCDF in which every number keeps its type, for files that go back to the user's model.

SciPy's writer lacks the unsigned and 64-bit integers of CDF-5. The netCDF library has them, but may be used from only
one thread at a time. The format is that of the netCDF User's Guide, under "File Format Specifications".
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

TYPE_CODES = {name: code for code, name in enumerate("i1 S1 i2 i4 f4 f8 u1 u2 u4 i8 u8".split(), 1)}  # noqa: SIM905
_MAX_CLASSIC_CODE, _MAX_CLASSIC_BYTES = 6, 2**31 - 4
_DIMENSIONS, _VARIABLES, _ATTRIBUTES = 10, 11, 12


def encode_pieces(dataset: xr.Dataset) -> list[bytes]:
    """Return the bytes of a netCDF file in pieces, the header first. Equal datasets give equal bytes.

    The file is classic (64-bit offset), unless a variable's type or size needs CDF-5. Text becomes UTF-8 characters.
    A dimension of length 1 in the dataset's encoding `unlimited_dims` stays unlimited, if it always comes first.
    """
    variables = {str(name): _to_storable(str(name), each) for name, each in dataset.variables.items()}
    sizes = {str(dim): size for each in variables.values() for dim, size in each.sizes.items()}
    unlimited = [dim for dim in sorted(dataset.encoding.get("unlimited_dims", ())) if sizes.get(dim) == 1]
    record = next((dim for dim in unlimited if all(dim not in each.dims[1:] for each in variables.values())), None)
    variables = dict(sorted(variables.items(), key=lambda item: record in item[1].dims))
    is_wide = any(
        _type_code(each.dtype) > _MAX_CLASSIC_CODE or each.nbytes > _MAX_CLASSIC_BYTES for each in variables.values()
    )
    header = _Header(8 if is_wide else 4)
    head = b"CDF" + bytes([5 if is_wide else 2]) + header.count(record is not None)
    head += header.list(_DIMENSIONS, [header.name(dim) + header.count(n * (dim != record)) for dim, n in sizes.items()])
    head += header.attributes(dataset.attrs)
    contents = [_to_padded_bytes(each.values) for each in variables.values()]
    entries = [
        header.name(name)
        + b"".join(map(header.count, [each.ndim, *(list(sizes).index(str(dim)) for dim in each.dims)]))
        + header.attributes(each.attrs)
        + _type_code(each.dtype).to_bytes(4)
        + header.count(len(content))
        for (name, each), content in zip(variables.items(), contents, strict=True)
    ]
    start = len(head) + len(header.list(_VARIABLES, entries)) + 8 * len(entries)
    starts = np.cumsum([start, *map(len, contents)]).tolist()
    entries = [entry + start.to_bytes(8) for entry, start in zip(entries, starts, strict=False)]
    return [head + header.list(_VARIABLES, entries), *contents]


def narrow_integers(values: NDArray[Any]) -> NDArray[Any]:
    """Give integers of a type that classic netCDF lacks as int32 if they fit, and otherwise as float64."""
    if values.dtype.kind not in "iu" or _type_code(values.dtype) <= _MAX_CLASSIC_CODE:
        return values
    return values.astype(np.int32 if np.array_equal(values.astype(np.int32), values) else float)


def _type_code(dtype: np.dtype) -> int:
    return TYPE_CODES[dtype.str[1:]]


def _to_storable(name: str, variable: xr.Variable) -> xr.Variable:
    if variable.dtype.kind not in "OUT":
        return variable
    texts = np.array([str(text).encode() for text in variable.values.ravel()], bytes)
    characters = texts.view("S1").reshape(*variable.shape, texts.itemsize)
    attributes = {key: value for key, value in variable.attrs.items() if key != "_FillValue"}
    return xr.Variable((*variable.dims, f"{name}_length"), characters, attributes | {"_Encoding": "utf-8"})


def _to_padded_bytes(values: NDArray[Any]) -> bytes:
    content = values.astype(values.dtype.newbyteorder(">"), order="C").tobytes()
    return content + bytes(-len(content) % 4)


class _Header:
    """The parts of a header, whose counts have 4 bytes in a classic file and 8 in CDF-5."""

    def __init__(self, count_bytes: int) -> None:
        self._count_bytes = count_bytes

    def count(self, number: int) -> bytes:
        return int(number).to_bytes(self._count_bytes)

    def name(self, text: str) -> bytes:
        return self._array(np.frombuffer(text.encode(), "S1"))

    def list(self, tag: int, items: Sequence[bytes]) -> bytes:
        return (tag if items else 0).to_bytes(4) + self.count(len(items)) + b"".join(items)

    def attributes(self, given: Mapping[Any, Any]) -> bytes:
        return self.list(_ATTRIBUTES, [self.name(name) + self._attribute(value) for name, value in given.items()])

    def _attribute(self, value: Any) -> bytes:
        values = np.atleast_1d(value)
        if isinstance(value, bytes):
            values = np.frombuffer(value, "S1")
        elif values.dtype.kind not in "iuf":
            values = np.frombuffer(" ".join(map(str, values)).encode(), "S1")
        elif self._count_bytes == 4:
            values = narrow_integers(values)
        return _type_code(values.dtype).to_bytes(4) + self._array(values)

    def _array(self, values: NDArray[Any]) -> bytes:
        return self.count(values.size) + _to_padded_bytes(values)
