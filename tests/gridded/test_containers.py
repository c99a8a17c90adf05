"""Zips, wgrib2's files, valid ranges, damaged netCDF-4, and the limits on them."""

import tempfile
import zipfile

import netCDF4
import numpy as np
import pytest
import xarray as xr

from cycleda import open_fields
from cycleda.base.errors import InputError
from cycleda.base.isolation import SharedWorker
from cycleda.gridded import member_files, netcdf_files, netcdf_probe, zip_files

AXES = {"time": [np.datetime64("2024-05-06T00", "ns")], "lat": [41.0, 40], "lon": [0.0, 1, 2]}


def field(values, units, **attributes):
    return tuple(AXES), np.broadcast_to(values, (1, 2, 3)), {"units": units} | attributes


def write_zip(path, files):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=9) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return path


def test_the_files_of_a_zip_are_one_dataset_and_leave_nothing(tmp_path, monkeypatch):
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    parts = {"instant.nc": {"t2m": field(280.0, "K")}, "more/accum.nc": {"tp": field(0.002, "m")}}
    files = {name: bytes(xr.Dataset(part, AXES).to_netcdf(engine="scipy")) for name, part in parts.items()}
    with open_fields(write_zip(tmp_path / "era5.nc", files | {"provenance.json": "{}"})) as fields:
        assert [fields.t2m.mean(), fields.precip.mean()] == [280, 2]
        assert fields.attrs["left_out"] == "provenance.json (a file without fields)"
    assert not list(scratch.iterdir())


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: dict.fromkeys(map(str, range(zip_files.MAX_FILES + 1)), ""), "over 1,000 files"),
        (lambda: {"a.nc": bytes(zip_files.FREE_EXPANSION_BYTES + 1)}, "expands over 200 times"),
        (lambda: {"a.txt": "words"}, "holds nothing that cycleda can use: a.txt"),
    ],
)
def test_a_zip_beyond_the_limits_is_refused(tmp_path, make, cause):
    with pytest.raises(InputError, match=cause):
        open_fields(write_zip(tmp_path / "a.zip", make()))


def test_wgrib2_s_names_give_quantity_and_level(tmp_path, command):
    given = {
        "TMP_850mb": field(270.0, "K"),
        "TMP_0D4mb": field(250.0, "K"),
        "TMP_2maboveground": field(280.0, "K"),
        "TMP_80maboveground": field(279.0, "K"),
        "TMP_surface": field(281.0, "K"),
        "HGT_surface": field(12.0, "gpm"),
        "RH_850mb": field(50.0, "percent"),
        "UGRD_10maboveground": field(3.0, "m/s"),
        "MSLET_meansealevel": field(101100.0, "Pa"),
        "PRMSL_meansealevel": field(101000.0, "Pa"),
        "CAPE_surface": field(0.0, "J/kg"),
    }
    xr.Dataset(given, AXES).to_netcdf(path := tmp_path / "gfs.nc")
    with open_fields(path) as fields:
        assert fields.t[0, :, 0, 0].to_series().to_dict() == {40: 250, 85000: 270}
        means = {name: float(fields[name].mean()) for name in fields if name != "t"}
    assert means == {"rh": 0.5, "u10": 3, "t2m": 280, "mslp": 101000, "tskin": 281, "orography": 12}
    note = command("fields", path).err
    assert "7 of 10 variables" in note and all(name in note for name in ("TMP_80m", "MSLET", "CAPE"))


@pytest.mark.parametrize(
    ("stored", "attributes"),
    [
        (np.array([-999, 280, 350], "f4"), {"valid_range": np.array([150, 350], "f4")}),
        (np.array([999, 280, 350], "f8"), {"valid_max": 350}),
        (np.array([-999.9, 280, 350], "f4"), {"missing_value": -999.9}),
        (np.array([-1, 800, 1500], "i2"), {"scale_factor": 0.1, "add_offset": 200.0, "valid_min": np.int16(0)}),
        (np.array([-600, 800, 1500], "i2"), {"scale_factor": 0.1, "add_offset": 200.0, "valid_range": [150.0, 350]}),
        (
            np.array([-1, 140, -81], "i2").astype("i1"),
            {"scale_factor": 2.0, "_Unsigned": "true", "valid_max": np.int8(-2)},
        ),
    ],
)
def test_values_outside_the_valid_range_are_missing(tmp_path, stored, attributes):
    xr.Dataset(coords=AXES).to_netcdf(path := tmp_path / "f.nc")
    with netCDF4.Dataset(path, "a") as file:
        file.createVariable("t2m", stored.dtype, tuple(AXES))[:] = np.broadcast_to(stored, (1, 2, 3))
        file["t2m"].setncatts(attributes | {"units": "K"})
    with open_fields(path) as fields:
        np.testing.assert_allclose(fields.t2m[0, 0], [np.nan, 280, 350])


@pytest.mark.parametrize("fault", ["os.abort()", "while True: pass"])
def test_a_library_that_crashes_or_hangs_costs_only_that_file(tmp_path, monkeypatch, fault):
    (tmp_path / "probe.py").write_text(f"import os\ndef serve(path):\n    {fault}\n    yield ''\n")
    xr.Dataset({"t2m": field(280.0, "K")}, AXES).to_netcdf(path := tmp_path / "f.nc", engine="netcdf4")
    with monkeypatch.context() as patch:
        patch.setattr(netcdf_files, "_PROBE", SharedWorker(tmp_path / "probe.py"))
        patch.setattr(netcdf_files, "MAX_PROBE_SECONDS", 0.1)
        for read in (open_fields, member_files.read_times):
            with pytest.raises(InputError, match=r"f\.nc.*crashed or hung"):
                read(path)
    open_fields(path).close()


def test_an_endless_axis_is_refused(tmp_path):
    with netCDF4.Dataset(tmp_path / "f.nc", "w") as file:
        file.createDimension("lon", netcdf_probe.MAX_DIMENSION + 1)
        file.createVariable("lon", "f8", "lon")
    with pytest.raises(InputError, match="over 10,000,000 values"):
        open_fields(tmp_path / "f.nc")
