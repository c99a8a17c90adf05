from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from cycleda.base.files import write_atomically
from cycleda.observations.table import empty_table, make_table
from cycleda.store import provenance

TIME, INPUTS = datetime(2020, 1, 1, tzinfo=UTC), provenance.fingerprint("inputs")
TABLE = make_table(time=["1991-08-19T12:00:30", None], station=["0076", 'Añó, "x"'], variable="t", value=[1.5, np.nan])


@pytest.mark.parametrize("table", [TABLE, empty_table()])
def test_a_table_comes_back_whole_and_the_netcdf_library_agrees(tmp_path, table):
    provenance.write(tmp_path / "a.nc", INPUTS, table, TIME)
    pd.testing.assert_frame_equal(provenance.read_table(tmp_path / "a.nc"), table)
    theirs = xr.load_dataset(tmp_path / "a.nc", engine="netcdf4")
    assert list(theirs["station"].values) == list(table["station"])
    np.testing.assert_array_equal(theirs["time"], table["time"].to_numpy("datetime64[ns]"))
    assert theirs.attrs["valid_time"] == "2020-01-01T00:00:00Z"


def test_no_cut_and_no_changed_byte_goes_unnoticed(tmp_path):
    path = tmp_path / "a.nc"
    provenance.write(path, INPUTS, xr.Dataset({"x": ("point", [1.0, 2.0])}), TIME)
    whole = path.read_bytes()
    assert provenance.is_current(path, INPUTS) and not provenance.is_current(path, provenance.fingerprint("others"))
    for place in range(len(whole)):
        for harmed in (whole[:place], whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :]):
            path.write_bytes(harmed)
            assert not provenance.is_current(path, INPUTS)
            with pytest.raises(provenance.DamagedFile, match=r"a\.nc"):
                provenance.read(path)


def test_a_write_that_fails_keeps_the_old_file_and_leaves_nothing_else(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    write_atomically(tmp_path / "a", b"old")
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match=r"No space left on device: '.*/a'"):
        write_atomically(tmp_path / "a", b"new")
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {"a": b"old"}
