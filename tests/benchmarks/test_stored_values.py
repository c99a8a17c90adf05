"""The comparison behind `make bench-released` notices every kind of difference, and only those."""

import json

import numpy as np
import pytest
import xarray as xr

from benchmarks.stored_values import compare_folders


def store(folder, values=(1.0, -4.0, np.nan), units="K", seal="a", file="mean.nc", **record):
    folder.mkdir()
    dataset = xr.Dataset({"t": ("x", np.array(values), {"units": units})}, attrs={"cycleda_seal": seal})
    dataset.to_netcdf(folder / file, engine="scipy")
    (folder / "cycle.json").write_text(json.dumps({"seconds": 1, "stages": {}, "flags": {"ok": 8}} | record))
    return folder


def test_timings_are_no_difference(tmp_path):
    comparison = compare_folders(store(tmp_path / "a"), store(tmp_path / "b", seconds=2, stages={"forecast": 1}))
    assert (comparison.files, comparison.identical, comparison.differences) == (2, 2, [])


@pytest.mark.parametrize(
    ("change", "messages", "relative"),
    [
        ({"values": (1.5, -4.0, np.nan), "seal": "b"}, ["t differs", "attribute cycleda_seal was a and is b"], 0.125),
        ({"values": (1.0, -4.0, 0.0)}, ["t differs"], np.inf),
        ({"values": (1.0, -4.0)}, ["t differs"], 0),
        ({"values": np.float32([1, -4, np.nan])}, ["layout of t was float64"], 0),
        ({"units": "C"}, ["attribute t:units was K and is C"], 0),
        ({"file": "other.nc"}, ["the file is missing", "the file is new"], 0),
        ({"flags": {"ok": 6}}, ["flags.ok was 8 and is 6"], 0.25),
        ({"flags": {"good": 8}}, ["flags.ok is missing", "flags.good is new"], 0),
    ],
)
def test_a_difference_is_named_and_measured(tmp_path, change, messages, relative):
    comparison = compare_folders(store(tmp_path / "a"), store(tmp_path / "b", **change))
    for difference, message in zip(comparison.differences, messages, strict=True):
        assert difference.what.startswith(message)
    assert (comparison.identical, comparison.largest_relative) == (1, relative)
    assert bool(comparison.sizeless) == (relative == 0 and "flags.ok was" not in messages[0])
