"""Compare all that two folders of runs have stored: netCDF files, cycle records and tables of scores."""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

PATTERNS = ("*.nc", "cycle.json", "scores.csv")
TIMINGS = ("seconds", "stages")  # keys of cycle.json
SEAL = "cycleda_seal"
HASHES = (SEAL, "hands_on", "follows")  # in the names of what changes with the last bit of anything upstream


@dataclass(frozen=True)
class Difference:
    """One variable, attribute or key that differs.

    Attributes:
        file: Its file, relative to the folders.
        what: Its name, and how it differs.
        relative: For numbers, max |a - b| / max |a|. It is infinite where a value is finite on one side only, and
            None where the difference has no size.
    """

    file: str
    what: str
    relative: float | None = None


@dataclass(frozen=True)
class Comparison:
    """How many files two folders hold, how many of them are identical, and how the others differ.

    A file is identical if its bytes are, and a cycle.json if all but its timings are.
    """

    files: int
    identical: int
    differences: list[Difference]

    @property
    def largest_relative(self) -> float:
        """The largest relative difference of any numbers, or 0."""
        return max((difference.relative or 0.0 for difference in self.differences), default=0.0)

    @property
    def sizeless(self) -> list[Difference]:
        """The differences that rounding cannot explain, such as a lost file. Hashes and added attributes may differ."""
        allowed = re.compile("|".join([*HASHES, "^attribute .* is new$"]))
        return [one for one in self.differences if one.relative is None and not allowed.search(one.what)]


def compare_folders(reference: Path, other: Path) -> Comparison:
    """Compare every stored value under two folders. Links are inputs, and are left out.

    A seal changes with anything upstream of its file, so the seals that differ are listed last.
    """
    expected, found = _list_files(reference), _list_files(other)
    differences = [Difference(name, "the file is missing") for name in sorted(expected - found)]
    differences += [Difference(name, "the file is new") for name in sorted(found - expected)]
    identical = 0
    for name in sorted(expected & found):
        first, second = reference / name, other / name
        if first.read_bytes() == second.read_bytes():
            identical += 1
        elif first.suffix == ".nc":
            differences += _compare_entries(name, _read_netcdf(first), _read_netcdf(second))
        elif first.suffix == ".json":
            differences += (in_record := list(_compare_entries(name, _read_record(first), _read_record(second))))
            identical += not in_record
        else:
            differences += _compare_entries(name, _read_csv(first), _read_csv(second))
    return Comparison(len(expected | found), identical, sorted(differences, key=lambda one: SEAL in one.what))


def _list_files(folder: Path) -> set[str]:
    paths = (path for pattern in PATTERNS for path in folder.rglob(pattern))
    return {str(path.relative_to(folder)) for path in paths if not path.is_symlink()}


def _read_netcdf(path: Path) -> dict[str, Any]:
    dataset = xr.load_dataset(path, decode_cf=False)
    entries = {f"attribute {key}": value for key, value in dataset.attrs.items()}
    for name, variable in dataset.variables.items():
        entries |= {str(name): variable.values, f"layout of {name}": f"{variable.dtype} {variable.dims}"}
        entries |= {f"attribute {name}:{key}": value for key, value in variable.attrs.items()}
    return entries


def _read_csv(path: Path) -> dict[str, Any]:
    table = pd.read_csv(path)
    return {name: column.to_numpy(str if column.dtype.kind == "O" else None) for name, column in table.items()}


def _read_record(path: Path) -> dict[str, Any]:
    return dict(_flatten({key: value for key, value in json.loads(path.read_bytes()).items() if key not in TIMINGS}))


def _flatten(value: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    if value and isinstance(value, dict | list):
        for name, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _flatten(item, f"{key}.{name}".lstrip("."))
    else:
        yield key, value


def _compare_entries(file: str, expected: dict[str, Any], found: dict[str, Any]) -> Iterator[Difference]:
    for name in expected | found:
        if name not in expected or name not in found:
            yield Difference(file, f"{name} is {'missing' if name in expected else 'new'}")
            continue
        first, second = np.asarray(expected[name]), np.asarray(found[name])
        numeric = first.dtype.kind in "iuf" and second.dtype.kind in "iuf"
        if np.array_equal(first, second, equal_nan=numeric):
            continue
        what = f"{name} differs" if first.ndim or second.ndim else f"{name} was {first} and is {second}"
        yield Difference(file, what, _relative(first, second) if numeric and first.shape == second.shape else None)


def _relative(first: np.ndarray, second: np.ndarray) -> float:
    finite = np.isfinite(first) & np.isfinite(second)
    if not np.array_equal(first[~finite], second[~finite], equal_nan=True):
        return np.inf
    first, second = first[finite].astype(float), second[finite].astype(float)
    return float(np.abs(first - second).max() / (np.abs(first).max() or np.abs(second).max()))
