"""These fail when SciPy or xarray changes a private name that base/netcdf.py or gridded/lazy.py relies on."""

import netCDF4
import numpy as np
import xarray as xr

from cycleda.base import netcdf
from cycleda.gridded.lazy import make_lazy_array
from cycleda.gridded.pieces import Piece


def test_scipy_writes_and_reads_attributes_that_share_names_with_its_members():
    of_file, of_variable = {"variables": "u v", "mode": "fast"}, {"data": "made up"}
    content = netcdf.encode(xr.Dataset({"t": ("x", [1.0, 2.0], of_variable)}, attrs=of_file))
    with netCDF4.Dataset("memory", memory=content + bytes(4096)) as file:
        assert (file.__dict__, file["t"].__dict__) == (of_file, of_variable)
    plain = netcdf.decode(netcdf.encode(xr.Dataset({"t": ("x", [1.0, 2.0], {"units": "K"})}, attrs=of_file)))
    assert (plain.attrs, plain["t"].attrs, plain["t"].values.tolist()) == (of_file, {"units": "K"}, [1, 2])


def test_xarray_reads_only_the_selected_slabs_and_caches_them_and_allows_assignment():
    levels_read = []

    def read(level):
        levels_read.append(level)
        return np.full((2, 2), level)

    piece = Piece("t", read, None, None, None)
    variable = xr.Variable(("z", "y", "x"), make_lazy_array({(z,): (piece, z) for z in range(3)}, (3, 2, 2)))
    slab = variable[1]
    assert levels_read == []
    assert slab.values.sum() == slab.values.sum() == 4 and levels_read == [1]
    variable[0, 0, 0] = 7
    assert variable.values[:, 0, 0].tolist() == [7, 1, 2]
